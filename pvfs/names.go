package pvfs

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

func (b *Backend) create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, bool, error) {
	dir, err := b.enter(at)
	if err != nil {
		return zoidfs.Attr{}, false, err
	}
	defer b.release(dir)
	for {
		fd, err := b.createNew(ctx, dir, at.Name, how)
		if err == nil {
			attr, err := b.created(ctx, dir, at.Name, fd, how.Token)
			return attr, err == nil, err
		}
		if how.Exclusive || !errors.Is(err, unix.EEXIST) {
			return zoidfs.Attr{}, false, err
		}
		b.refreshName(dir, at.Name)
		attr, err := b.look(dir, at.Name, scrutiny{fresh: true})
		if errors.Is(err, unix.ENOENT) {
			continue // removed since
		}
		if err == nil && !attr.IsSymlink() {
			err = attr.CheckRegular()
		}
		if err != nil {
			return zoidfs.Attr{}, false, err
		}
		return attr, false, nil
	}
}

// createNew returns a descriptor for reading and writing. Where it can, it stores the
// token before the file has a name, so that no crash leaves the one without the other.
func (b *Backend) createNew(ctx context.Context, dir *descriptor, name string, how zoidfs.Create) (fd int, err error) {
	mode := b.creationMode(dir, how)
	if how.Token != 0 && b.isLocal(dir) {
		if fd, err = openat(dir.fd, ".", unix.O_TMPFILE|unix.O_RDWR, mode); err == nil {
			b.stamp(fd, how.Token)
			if err = mutate(ctx, func() error { return link(fd, dir.fd, name) }); err != nil {
				closeFD(fd)
			}
			return fd, err
		}
	}
	err = mutate(ctx, func() (err error) {
		fd, err = unix.Openat(dir.fd, name, unix.O_CREAT|unix.O_EXCL|unix.O_RDWR|unix.O_CLOEXEC, mode)
		return err
	})
	if err == nil {
		b.stamp(fd, how.Token)
	}
	return fd, err
}

func link(fd, dir int, name string) error {
	return unix.Linkat(unix.AT_FDCWD, procPath(fd), dir, name, unix.AT_SYMLINK_FOLLOW)
}

// created learns the new file that fd is open on, and keeps fd for its writes.
func (b *Backend) created(ctx context.Context, dir *descriptor, name string, fd int, token uint32) (zoidfs.Attr, error) {
	attr, err := b.identify(fd, "", 0)
	if err != nil {
		closeFD(fd)
		return zoidfs.Attr{}, err
	}
	b.stampSeconds(ctx, fd, &attr, token)
	b.checkLinkCount(dir, name, &attr)
	b.names.Learn(zoidfs.Name{Dir: dir.handle, Name: name}, &attr)
	b.release(b.adopt(&descriptor{
		descriptorKey: descriptorKey{attr.Handle, forWrite}, fd: fd, format: unix.S_IFREG, onRootFS: dir.onRootFS,
		opener: uidOf(b.openerOf(zoidfs.UserOf(ctx), dir)), fromCreate: true,
	}))
	return attr, nil
}

// make runs a system call that makes a name in a directory.
func (b *Backend) make(ctx context.Context, at zoidfs.Name, token uint32, call func(dir *descriptor) error) (zoidfs.Attr, error) {
	dir, err := b.enter(at)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	defer b.release(dir)
	return asCaller(ctx, b, func() (zoidfs.Attr, error) {
		if err := mutate(ctx, func() error { return call(dir) }); err != nil {
			return zoidfs.Attr{}, err
		}
		if token == 0 {
			return b.look(dir, at.Name, scrutiny{})
		}
		fd, err := openat(dir.fd, at.Name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_DIRECTORY, 0)
		if err != nil {
			return zoidfs.Attr{}, err
		}
		defer closeFD(fd)
		b.stamp(fd, token)
		attr, err := b.identify(fd, "", 0)
		if err == nil {
			b.stampSeconds(ctx, fd, &attr, token)
			b.names.Learn(at, &attr)
		}
		return attr, err
	})
}

// Mkdir implements [zoidfs.FS].
func (b *Backend) Mkdir(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	return b.make(ctx, at, how.Token, func(dir *descriptor) error { return unix.Mkdirat(dir.fd, at.Name, b.creationMode(dir, how)) })
}

// Symlink implements [zoidfs.FS].
func (b *Backend) Symlink(ctx context.Context, at zoidfs.Name, target string) (zoidfs.Attr, error) {
	if err := zoidfs.CheckTarget(target); err != nil {
		return zoidfs.Attr{}, err
	}
	return b.make(ctx, at, 0, func(dir *descriptor) error { return unix.Symlinkat(target, dir.fd, at.Name) })
}

// Link implements [zoidfs.FS].
func (b *Backend) Link(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	d, err := b.acquire(h, forPath)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	defer b.release(d)
	return b.make(ctx, at, 0, func(dir *descriptor) error { return link(d.fd, dir.fd, at.Name) })
}

func (b *Backend) remove(ctx context.Context, at zoidfs.Name, isDir bool) (zoidfs.Unlinked, error) {
	dir, err := b.enterToUnlink(at)
	if err != nil {
		return zoidfs.Unlinked{}, err
	}
	defer b.release(dir)
	victim, err := b.identify(dir.fd, at.Name, 0)
	if err != nil {
		return zoidfs.Unlinked{}, err
	}
	flags := 0
	if isDir {
		flags = unix.AT_REMOVEDIR
	}
	return b.unlink(ctx, at, &victim, func() error { return unix.Unlinkat(dir.fd, at.Name, flags) })
}

// unlink runs a system call that takes a name from victim.
func (b *Backend) unlink(ctx context.Context, at zoidfs.Name, victim *zoidfs.Attr, call func() error) (zoidfs.Unlinked, error) {
	// Network file systems keep an open file under a hidden name, which would
	// then stop its directory from being removed.
	b.evict(victim.Handle, func(d *descriptor) bool { return d.refs == 0 && !d.unsynced() })
	if err := mutate(ctx, call); err != nil {
		return zoidfs.Unlinked{}, err
	}
	u := zoidfs.Unlinked{Handle: victim.Handle, Gone: victim.IsDir() || victim.Nlink <= 1}
	// A file with unstable bytes is open, so there the answer can be certain
	// even if its links changed at the last moment.
	if d := b.cached(u.Handle, forWrite); d != nil {
		attr, err := b.attr(d, unix.AT_STATX_FORCE_SYNC)
		u.Gone = err == nil && (attr.Nlink == 0 || u.Gone && b.linksUncounted.Load()) || errors.Is(err, unix.ESTALE)
		b.release(d)
	}
	u.Gone = u.Gone && !b.IsHeld(u.Handle)
	b.names.Unlink(at, u)
	if u.Gone {
		b.evict(u.Handle, func(*descriptor) bool { return true })
	}
	return u, nil
}

func (b *Backend) rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) (zoidfs.Handle, zoidfs.Unlinked, error) {
	fail := func(err error) (zoidfs.Handle, zoidfs.Unlinked, error) {
		return zoidfs.Handle{}, zoidfs.Unlinked{}, err
	}
	if flags&^zoidfs.NoReplace != 0 {
		return fail(zoidfs.Errorf(unix.EINVAL, "unknown rename flags %#x", flags))
	}
	fromDir, err := b.enterToUnlink(from)
	if err != nil {
		return fail(err)
	}
	defer b.release(fromDir)
	toDir, err := b.enter(to)
	if err != nil {
		return fail(err)
	}
	defer b.release(toDir)
	moved, err := b.look(fromDir, from.Name, scrutiny{})
	if err != nil {
		return fail(err)
	}
	// While it is open, calls on the file need not catch it between two names.
	if d, err := b.acquire(moved.Handle, forPath); err == nil {
		defer b.release(d)
	}
	rename := func() error {
		if flags == zoidfs.NoReplace {
			return unix.Renameat2(fromDir.fd, from.Name, toDir.fd, to.Name, unix.RENAME_NOREPLACE)
		}
		return unix.Renameat(fromDir.fd, from.Name, toDir.fd, to.Name)
	}
	var replaced zoidfs.Unlinked
	switch victim, absent := b.identify(toDir.fd, to.Name, 0); {
	case absent != nil:
		err = mutate(ctx, rename)
	case victim.Handle == moved.Handle: // two names of one file: nothing happens
		return moved.Handle, replaced, mutate(ctx, rename)
	default:
		replaced, err = b.unlink(ctx, to, &victim, rename)
	}
	if err != nil {
		return fail(err)
	}
	b.names.Move(moved.Handle, from, to)
	if !b.kind.Local && from.Dir != to.Dir { // while the file is open, a new identity can be recognised
		_, _ = b.identify(toDir.fd, to.Name, 0)
	}
	return moved.Handle, replaced, nil
}

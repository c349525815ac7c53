package pvfs

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// A scrutiny says what look finds out beyond what a plain stat would.
type scrutiny struct {
	// fresh asks the file server about all but a directory. The file system's client might answer from memory,
	// about a file that another node has written or replaced.
	fresh bool
	// acl, if set, selects the files for which Attr.NoACL is worked out.
	acl func(*zoidfs.Attr) bool
}

// look returns the attributes at a name in dir, and learns the handle.
func (b *Backend) look(dir *descriptor, name string, how scrutiny) (zoidfs.Attr, error) {
	if b.protectionOf(dir, name) == hidden {
		return zoidfs.Attr{}, unix.ENOENT
	}
	if attr, ok := b.lookAtOpenDir(dir, name, how); ok {
		return attr, nil
	}
	// Each use of the name can be a request to the file server, so all else goes through one descriptor.
	fd, err := openat(dir.fd, name, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	defer closeFD(fd)
	var st unix.Statx_t
	flags := 0
	if how.fresh && !b.isLocal(dir) && (statx(fd, unix.AT_STATX_DONT_SYNC, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFDIR) {
		flags = unix.AT_STATX_FORCE_SYNC
	}
	h, err := b.handleOf(fd, flags, &st)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	attr := b.attrOf(b.lastingHandle(h), &st)
	if how.acl != nil && !attr.IsSymlink() && how.acl(&attr) {
		attr.NoACL = b.hasNoACL(fd, deviceOf(&st) == b.rootDev)
	}
	b.checkLinkCount(dir, name, &attr)
	if attr.IsDir() && b.kind.Local && deviceOf(&st) == b.rootDev {
		b.dirs.Add(zoidfs.Name{Dir: dir.handle, Name: name}, attr.Handle)
	}
	b.names.Learn(zoidfs.Name{Dir: dir.handle, Name: name}, &attr)
	return attr, nil
}

// lookAtOpenDir is look in one system call, for a local directory that is open here, as those on busy paths are.
// While it is open no other file can get its inode number, so that number proves it the same.
func (b *Backend) lookAtOpenDir(dir *descriptor, name string, how scrutiny) (attr zoidfs.Attr, ok bool) {
	at := zoidfs.Name{Dir: dir.handle, Name: name}
	h, known := b.dirs.Get(at)
	if !known {
		return attr, false
	}
	open := b.cached(h, forPath)
	if open == nil {
		return attr, false
	}
	defer b.release(open)
	var st unix.Statx_t
	err := unix.Statx(dir.fd, name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT, unix.STATX_BASIC_STATS, &st)
	if err != nil || st.Ino != inodeOf(h) || deviceOf(&st) != b.rootDev || st.Mode&unix.S_IFMT != unix.S_IFDIR {
		return attr, false
	}
	attr = b.attrOf(h, &st)
	attr.NoACL = how.acl != nil && how.acl(&attr) && b.hasNoACL(open.fd, true)
	b.names.Learn(at, &attr)
	return attr, true
}

func (b *Backend) lookup(ctx context.Context, from zoidfs.Handle, names []string) ([]zoidfs.Attr, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	how := scrutiny{fresh: true, acl: func(attr *zoidfs.Attr) bool { return needsACL(ctx, attr) }}
	attrs := make([]zoidfs.Attr, 0, len(names))
	for _, name := range names {
		dir, err := b.acquire(from, forPath)
		if errors.Is(err, unix.ESTALE) && len(attrs) > 0 {
			err = unix.ENOENT // it was there a moment ago
		}
		if err != nil {
			return nil, err
		}
		b.refreshName(dir, name)
		attr, err := b.look(dir, name, how)
		if errors.Is(err, unix.ESTALE) { // the client had the name of a file that is gone, and knows that now
			attr, err = b.look(dir, name, how)
		}
		b.release(dir)
		if err != nil {
			return nil, err
		}
		attrs, from = append(attrs, attr), attr.Handle
		if attr.IsSymlink() {
			break
		}
	}
	return attrs, nil
}

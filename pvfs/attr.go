package pvfs

import (
	"cmp"
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

func (b *Backend) stat(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if err := ctx.Err(); err != nil {
		return zoidfs.Attr{}, err
	}
	flags := 0
	if check&zoidfs.Revalidate != 0 {
		flags = unix.AT_STATX_FORCE_SYNC
	}
	d, err := b.acquire(h, forPath)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	defer b.release(d)
	var access uint32
	if check&zoidfs.MayRead != 0 {
		access |= unix.R_OK
	}
	if check&zoidfs.MayWrite != 0 {
		access |= unix.W_OK
	}
	if access != 0 && d.format != unix.S_IFLNK {
		if err := b.allows(d, access); err != nil {
			return zoidfs.Attr{}, err
		}
	}
	attr, err := b.attr(d, flags)
	if err == nil && attr.IsDir() && needsACL(ctx, &attr) { // for other files the kernel checks permissions just after a lookup
		attr.NoACL = b.hasNoACL(d.fd, d.onRootFS)
	}
	return attr, err
}

// allows asks the kernel about this thread's user. Before Linux 5.8 only an open can do that: the
// library's stand-in looks at the mode, and knows nothing of access control lists.
func (b *Backend) allows(d *descriptor, access uint32) error {
	err := retry(func() error { return unix.Faccessat2(unix.AT_FDCWD, procPath(d.fd), access, unix.AT_EACCESS) })
	if !errors.Is(err, unix.ENOSYS) && !errors.Is(err, unix.EPERM) { // which is how some sandboxes say it
		return err
	}
	// Where a close releases the process's locks, the stand-in has to do.
	if b.kind.ProcessLocks || d.format != unix.S_IFREG && (d.format != unix.S_IFDIR || access != unix.R_OK) {
		return retry(func() error { return unix.Faccessat(unix.AT_FDCWD, procPath(d.fd), access, unix.AT_EACCESS) })
	}
	flags := map[uint32]int{unix.R_OK: unix.O_RDONLY, unix.W_OK: unix.O_WRONLY, unix.R_OK | unix.W_OK: unix.O_RDWR}[access]
	fd, err := openat(unix.AT_FDCWD, procPath(d.fd), flags, 0)
	if err == nil {
		closeFD(fd)
	}
	return err
}

func (b *Backend) attr(d *descriptor, flags int) (zoidfs.Attr, error) {
	var st unix.Statx_t
	switch err := b.statFile(d.fd, flags, &st); {
	case err == nil:
		attr := b.attrOf(d.handle, &st)
		attr.Ino = cmp.Or(attr.Ino, st.Ino) // the root's handle holds none
		return attr, nil
	case errors.Is(err, unix.ENOENT): // removed through another client of the file system
		return zoidfs.Attr{}, unix.ESTALE
	default:
		return zoidfs.Attr{}, err
	}
}

func (b *Backend) setAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (zoidfs.Attr, error) {
	d, err := b.acquire(h, forPath)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	defer b.release(d)
	// The owner comes first, since changing it clears the set-id bits.
	for _, step := range [...]func(context.Context, *descriptor, zoidfs.SetAttr) error{setOwner, b.setMode, b.setTimes} {
		if err := step(ctx, d, set); err != nil {
			return zoidfs.Attr{}, err
		}
	}
	return b.attr(d, 0)
}

func setOwner(ctx context.Context, d *descriptor, set zoidfs.SetAttr) error {
	uid, gid := -1, -1
	if set.Fields&zoidfs.SetUID != 0 {
		uid = int(set.UID)
	}
	if set.Fields&zoidfs.SetGID != 0 {
		gid = int(set.GID)
	}
	if uid == -1 && gid == -1 {
		return nil
	}
	return mutate(ctx, func() error { return unix.Fchownat(d.fd, "", uid, gid, unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW) })
}

func (b *Backend) setMode(ctx context.Context, d *descriptor, set zoidfs.SetAttr) error {
	if set.Fields&zoidfs.SetMode == 0 {
		return nil
	}
	if d.format == unix.S_IFLNK {
		return unix.EOPNOTSUPP
	}
	b.modeMu.Lock()
	defer b.modeMu.Unlock()
	return mutate(ctx, func() error { return unix.Chmod(procPath(d.fd), set.Mode&0o7777) })
}

func (b *Backend) setTimes(ctx context.Context, d *descriptor, set zoidfs.SetAttr) error {
	if set.Fields&(zoidfs.SetAtime|zoidfs.SetMtime) == 0 {
		return nil
	}
	if !b.isLocal(d) {
		b.syncWrites(d.handle) // the file system's own write-back would move mtime
	}
	atime, mtime := timespec(set.Fields&zoidfs.SetAtime != 0, set.Atime), timespec(set.Fields&zoidfs.SetMtime != 0, set.Mtime)
	return mutate(ctx, func() error { return b.utimes(d.fd, atime, mtime) })
}

// utimes sets the times of the file that fd is open on.
func (b *Backend) utimes(fd int, atime, mtime unix.Timespec) error {
	times := []unix.Timespec{atime, mtime}
	if b.kind.SetsBothTimes {
		var st unix.Statx_t
		if err := statx(fd, unix.AT_STATX_FORCE_SYNC, &st); err != nil {
			return err
		}
		for i, present := range [...]unix.StatxTimestamp{st.Atime, st.Mtime} {
			if times[i].Nsec == unix.UTIME_OMIT {
				times[i] = timespec(true, timeOf(present))
			}
		}
	}
	return retry(func() error { return unix.UtimesNanoAt(unix.AT_FDCWD, procPath(fd), times, 0) })
}

func timespec(selected bool, t time.Time) unix.Timespec {
	switch {
	case !selected:
		return unix.Timespec{Nsec: unix.UTIME_OMIT}
	case t.IsZero():
		return unix.Timespec{Nsec: unix.UTIME_NOW}
	}
	return unix.Timespec{Sec: t.Unix(), Nsec: int64(t.Nanosecond())}
}

// Readlink implements [zoidfs.FS].
func (b *Backend) Readlink(_ context.Context, h zoidfs.Handle) (string, error) {
	d, err := b.acquire(h, forPath)
	if err != nil {
		return "", err
	}
	defer b.release(d)
	if d.format != unix.S_IFLNK {
		return "", zoidfs.Errorf(unix.EINVAL, "not a symbolic link")
	}
	var target [zoidfs.MaxTarget]byte
	var n int
	if err := retry(func() (err error) {
		n, err = unix.Readlinkat(d.fd, "", target[:])
		return err
	}); err != nil {
		return "", err
	}
	return string(target[:n]), nil
}

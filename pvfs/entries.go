package pvfs

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// CreateTemp implements [zoidfs.TempCreator].
func (b *Backend) CreateTemp(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	dir, err := b.enter(at)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	defer b.release(dir)
	return asCaller(ctx, b, func() (zoidfs.Attr, error) {
		fd, err := openat(dir.fd, ".", unix.O_TMPFILE|unix.O_RDWR, b.creationMode(dir, how))
		if errors.Is(err, unix.EISDIR) { // a kernel that does not know the flag
			err = unix.EOPNOTSUPP
		}
		if err != nil {
			return zoidfs.Attr{}, err
		}
		if err := mutate(ctx, func() error { return link(fd, dir.fd, at.Name) }); err != nil {
			closeFD(fd)
			return zoidfs.Attr{}, err
		}
		return b.created(ctx, dir, at.Name, fd, 0)
	})
}

// Mknod implements [zoidfs.NodeMaker].
func (b *Backend) Mknod(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	format := how.Mode & unix.S_IFMT
	if format != unix.S_IFIFO && format != unix.S_IFSOCK {
		return zoidfs.Attr{}, unix.EPERM
	}
	return b.make(ctx, at, 0, func(dir *descriptor) error {
		return unix.Mknodat(dir.fd, at.Name, format|b.creationMode(dir, how), 0)
	})
}

// Exchange implements [zoidfs.Exchanger].
func (b *Backend) Exchange(ctx context.Context, one, other zoidfs.Name) error {
	names := [...]zoidfs.Name{one, other}
	var dirs [len(names)]*descriptor
	for i, at := range names {
		dir, err := b.enterToUnlink(at)
		if err != nil {
			return err
		}
		defer b.release(dir)
		dirs[i] = dir
	}
	return b.as(zoidfs.UserOf(ctx), func() error {
		for i, at := range names {
			attr, err := b.look(dirs[i], at.Name, scrutiny{})
			if err != nil {
				return err
			}
			// While it is open, calls on the file need not catch it between two names.
			if d, err := b.acquire(attr.Handle, forPath); err == nil {
				defer b.release(d)
			}
		}
		err := mutate(ctx, func() error {
			return unix.Renameat2(dirs[0].fd, one.Name, dirs[1].fd, other.Name, unix.RENAME_EXCHANGE)
		})
		for i, at := range names {
			_, _ = b.look(dirs[i], at.Name, scrutiny{}) // to learn where each file is now
		}
		return err
	})
}

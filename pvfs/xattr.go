package pvfs

import (
	"context"
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/zoidfs"
)

var _ zoidfs.XAttrer = (*Backend)(nil)

// onPath runs a system call on a path that leads to h, as the user in ctx.
func (b *Backend) onPath(ctx context.Context, h zoidfs.Handle, call func(path string) error) error {
	d, err := b.acquire(h, forPath)
	if err != nil {
		return err
	}
	defer b.release(d)
	err = b.as(zoidfs.UserOf(ctx), func() error { return call(procPath(d.fd)) })
	if errors.Is(err, unix.ENOENT) { // removed through another client of the file system
		return unix.ESTALE
	}
	return err
}

// readXAttrs runs getxattr or listxattr, and returns what it has put into its buffer.
func (b *Backend) readXAttrs(ctx context.Context, h zoidfs.Handle, call func(path string, buf []byte) (int, error)) ([]byte, error) {
	buf := bufpool.Get(zoidfs.MaxXAttr)
	defer bufpool.Put(buf)
	var n int
	err := b.onPath(ctx, h, func(path string) error {
		return retry(func() (err error) {
			// The kernel allocates and clears as much as it is offered, and most values are small.
			if n, err = call(path, buf.Bytes[:1024]); errors.Is(err, unix.ERANGE) {
				n, err = call(path, buf.Bytes)
			}
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	return slices.Clone(buf.Bytes[:n]), nil
}

// GetXAttr implements [zoidfs.XAttrer].
func (b *Backend) GetXAttr(ctx context.Context, h zoidfs.Handle, name string) ([]byte, error) {
	if err := zoidfs.CheckXAttr(name, nil); err != nil {
		return nil, err
	}
	return b.readXAttrs(ctx, h, func(path string, buf []byte) (int, error) { return unix.Getxattr(path, name, buf) })
}

// ListXAttrs implements [zoidfs.XAttrer].
func (b *Backend) ListXAttrs(ctx context.Context, h zoidfs.Handle) ([]string, error) {
	list, err := b.readXAttrs(ctx, h, unix.Listxattr)
	return strings.FieldsFunc(string(list), func(r rune) bool { return r == 0 }), err
}

// SetXAttr implements [zoidfs.XAttrer].
func (b *Backend) SetXAttr(ctx context.Context, h zoidfs.Handle, name string, value []byte, flags zoidfs.XAttrFlags) error {
	if err := zoidfs.CheckXAttr(name, value); err != nil {
		return err
	}
	// The flags have the values of Linux, which refuses any other.
	return b.changeXAttr(ctx, h, name, func(path string) error { return unix.Setxattr(path, name, value, int(flags)) })
}

// RemoveXAttr implements [zoidfs.XAttrer].
func (b *Backend) RemoveXAttr(ctx context.Context, h zoidfs.Handle, name string) error {
	if err := zoidfs.CheckXAttr(name, nil); err != nil {
		return err
	}
	return b.changeXAttr(ctx, h, name, func(path string) error { return unix.Removexattr(path, name) })
}

func (b *Backend) changeXAttr(ctx context.Context, h zoidfs.Handle, name string, call func(path string) error) error {
	changesMode := strings.HasPrefix(name, "system.") // as every kind of access control list does
	if changesMode {
		defer b.letRun(h)
	}
	return b.onPath(ctx, h, func(path string) error {
		if changesMode {
			b.modeMu.Lock()
			defer b.modeMu.Unlock()
		}
		return mutate(ctx, func() error { return call(path) })
	})
}

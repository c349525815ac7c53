package client

import (
	"bytes"
	"cmp"
	"context"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/zoidfs"
)

// Open opens a file or directory for reading.
func (c *Client) Open(ctx context.Context, name string) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDONLY, 0)
}

// Create opens an empty file for reading and writing, making or truncating it.
func (c *Client) Create(ctx context.Context, name string) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
}

// OpenFile opens a file with the flags of [os.OpenFile]. A new file gets the
// permissions perm, less the umask. With os.O_APPEND, each write of up to 1 MiB
// lands whole at the end, whatever other nodes do, and is stable on return.
//
// The context governs only the opening; see [File.WithContext].
func (c *Client) OpenFile(ctx context.Context, name string, flag int, perm fs.FileMode) (*File, error) {
	f := &File{ctx: context.Background(), state: &state{client: c, name: name, flag: flag}}
	err := again(func() (err error) {
		f.file, f.isDir, err = c.open(ctx, name, flag, perm)
		return err
	})
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return f, nil
}

func (c *Client) open(ctx context.Context, path string, flag int, perm fs.FileMode) (f *stack.File, isDir bool, err error) {
	var attr zoidfs.Attr
	var created bool
	if flag&os.O_CREATE != 0 {
		attr, created, err = c.create(ctx, path, zoidfs.Create{Mode: creationMode(perm), Exclusive: flag&os.O_EXCL != 0})
	} else {
		attr, err = c.walk(ctx, path, true)
	}
	if err != nil {
		return nil, false, err
	}
	if created {
		f, err = c.stack().Adopt(ctx, attr.Handle)
		return f, false, err
	}
	check := stack.Access(flag)
	if !attr.IsDir() || check&zoidfs.MayWrite != 0 {
		if err := attr.CheckRegular(); err != nil {
			return nil, false, err
		}
	}
	if f, _, err = c.stack().Open(ctx, attr.Handle, check); err == nil && flag&os.O_TRUNC != 0 {
		if err = f.Resize(ctx, 0); err != nil {
			f.Release()
		}
	}
	return f, attr.IsDir(), err
}

// create makes or finds a regular file, through a symbolic link if there is one.
func (c *Client) create(ctx context.Context, path string, how zoidfs.Create) (zoidfs.Attr, bool, error) {
	isDir := syscall.EISDIR
	if how.Exclusive {
		isDir = syscall.EEXIST
	}
	for links := 0; ; {
		at, err := c.place(ctx, path, isDir)
		if err == nil && strings.HasSuffix(path, "/") {
			err = syscall.EISDIR
		}
		if err != nil {
			return zoidfs.Attr{}, false, err
		}
		attr, created, err := c.stack().FS().Create(ctx, at, how)
		if err != nil || !attr.IsSymlink() {
			return attr, created, err
		}
		target, err := c.follow(ctx, &attr, &links)
		if err != nil {
			return zoidfs.Attr{}, false, err
		}
		dir, _ := splitLast(path)
		path = dir + target
	}
}

// ReadFile returns a file's bytes.
func (c *Client) ReadFile(ctx context.Context, name string) ([]byte, error) {
	f, err := c.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	all := bytes.NewBuffer([]byte{})
	_, err = f.WithContext(ctx).WriteTo(all)
	return all.Bytes(), cmp.Or(err, f.Close())
}

// WriteFile makes data the bytes of a file, and closes it. A new file gets the
// permissions perm, less the umask.
func (c *Client) WriteFile(ctx context.Context, name string, data []byte, perm fs.FileMode) error {
	f, err := c.OpenFile(ctx, name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, perm)
	if err != nil {
		return err
	}
	f = f.WithContext(ctx)
	_, err = f.Write(data)
	return cmp.Or(err, f.Close())
}

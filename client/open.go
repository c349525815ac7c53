package client

import (
	"bytes"
	"cmp"
	"context"
	"io/fs"
	"os"

	"github.com/iofwd/iofwd/client/internal/paths"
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
// With O_TMPFILE, name is a directory, in which a file without a name is made; see [File.Link].
//
// The context governs only the opening; see [File.WithContext].
func (c *Client) OpenFile(ctx context.Context, name string, flag int, perm fs.FileMode) (*File, error) {
	file, isDir, err := paths.Open(ctx, c.stack(), name, flag, paths.Creation(perm))
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return &File{context.Background(), &state{client: c, file: file, name: name, flag: flag, isDir: isDir}}, nil
}

// ReadFile returns a file's bytes.
func (c *Client) ReadFile(ctx context.Context, name string) (data []byte, err error) {
	err = paths.Again(func() (err error) {
		data, err = c.readFile(ctx, name)
		return err
	})
	return data, err
}

func (c *Client) readFile(ctx context.Context, name string) ([]byte, error) {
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
	return paths.Again(func() error { return c.writeFile(ctx, name, data, perm) })
}

func (c *Client) writeFile(ctx context.Context, name string, data []byte, perm fs.FileMode) error {
	f, err := c.OpenFile(ctx, name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, perm)
	if err != nil {
		return err
	}
	f = f.WithContext(ctx)
	_, err = f.Write(data)
	return cmp.Or(err, f.Close())
}

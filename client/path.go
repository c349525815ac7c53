package client

import (
	"context"
	"io/fs"

	"github.com/iofwd/iofwd/client/internal/paths"
	"github.com/iofwd/iofwd/zoidfs"
)

// onPath runs do on the file at a path.
func (c *Client) onPath(ctx context.Context, op, path string, follow bool, do func(*zoidfs.Attr) error) error {
	return pathError(op, path, paths.Again(func() error {
		attr, err := paths.Walk(ctx, c.stack(), path, follow)
		if err != nil {
			return err
		}
		return do(&attr)
	}))
}

// onEntry runs do on the directory entry that a path names.
func (c *Client) onEntry(ctx context.Context, path string, noEntry error, do func(zoidfs.Name) error) error {
	return paths.Again(func() error {
		at, err := paths.Place(ctx, c.stack(), path, noEntry)
		if err != nil {
			return err
		}
		return do(at)
	})
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}

package client

import (
	"context"

	"github.com/iofwd/iofwd/zoidfs"
)

// The name of an extended attribute includes its namespace, as in "user.origin". These calls follow symbolic
// links. They fail with EOPNOTSUPP where the back end or the I/O node has no such attributes.

// GetXAttr returns the value of one of a file's extended attributes, or fails with ENODATA.
func (c *Client) GetXAttr(ctx context.Context, name, attribute string) (value []byte, err error) {
	err = c.onPath(ctx, "getxattr", name, true, func(attr *zoidfs.Attr) (err error) {
		value, err = zoidfs.GetXAttr(ctx, c.stack().FS(), attr.Handle, attribute)
		return err
	})
	return value, err
}

// ListXAttrs returns the names of a file's extended attributes.
func (c *Client) ListXAttrs(ctx context.Context, name string) (attributes []string, err error) {
	err = c.onPath(ctx, "listxattr", name, true, func(attr *zoidfs.Attr) (err error) {
		attributes, err = zoidfs.ListXAttrs(ctx, c.stack().FS(), attr.Handle)
		return err
	})
	return attributes, err
}

// SetXAttr stores an extended attribute of a file.
func (c *Client) SetXAttr(ctx context.Context, name, attribute string, value []byte, flags zoidfs.XAttrFlags) error {
	return c.onPath(ctx, "setxattr", name, true, func(attr *zoidfs.Attr) error {
		return zoidfs.SetXAttr(ctx, c.stack().FS(), attr.Handle, attribute, value, flags)
	})
}

// RemoveXAttr removes one of a file's extended attributes.
func (c *Client) RemoveXAttr(ctx context.Context, name, attribute string) error {
	return c.onPath(ctx, "removexattr", name, true, func(attr *zoidfs.Attr) error {
		return zoidfs.RemoveXAttr(ctx, c.stack().FS(), attr.Handle, attribute)
	})
}

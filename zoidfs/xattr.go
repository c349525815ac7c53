package zoidfs

import (
	"context"
	"strings"
	"syscall"
)

// MaxXAttr bounds the bytes in the value of an extended attribute, and in a file's list of their names.
const MaxXAttr = 64 << 10

// The extended attributes that hold POSIX access control lists, in the format of Linux.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
)

// XAttrFlags modify [XAttrer.SetXAttr].
type XAttrFlags uint8

const (
	// XAttrCreate makes the call fail with EEXIST if the attribute is there.
	XAttrCreate XAttrFlags = 1 << iota
	// XAttrReplace makes it fail with ENODATA if the attribute is not.
	XAttrReplace
)

// XAttrer is implemented by an FS whose files have extended attributes. A name includes its namespace, as in
// "user.origin". A missing attribute gives ENODATA, and one that the back end cannot keep EOPNOTSUPP.
type XAttrer interface {
	// GetXAttr returns the value of an attribute.
	GetXAttr(ctx context.Context, h Handle, name string) ([]byte, error)

	// ListXAttrs returns the names of a file's attributes.
	ListXAttrs(ctx context.Context, h Handle) ([]string, error)

	// SetXAttr stores a value. It comes after all writes that have returned, since an access control list
	// can take away the right to make them. Setting such a list changes the file's mode too.
	SetXAttr(ctx context.Context, h Handle, name string, value []byte, flags XAttrFlags) error

	// RemoveXAttr removes an attribute. It too comes after all writes that have returned.
	RemoveXAttr(ctx context.Context, h Handle, name string) error
}

// CheckXAttr accepts the names and values that an [XAttrer] does.
func CheckXAttr(name string, value []byte) error {
	switch {
	case name == "" || len(name) > MaxName:
		return Errorf(syscall.ERANGE, "the name of an extended attribute has 1 to %d bytes, not %d", MaxName, len(name))
	case strings.Contains(name, "\x00"):
		return Errorf(syscall.EINVAL, "%q is not the name of an extended attribute", name)
	case len(value) > MaxXAttr:
		return Errorf(syscall.E2BIG, "a value of %d bytes is larger than the limit of %d", len(value), MaxXAttr)
	}
	return nil
}

// GetXAttr uses fsys's own method, and fails with EOPNOTSUPP if it or its I/O node has none.
func GetXAttr(ctx context.Context, fsys FS, h Handle, name string) (value []byte, err error) {
	err = optional(fsys, syscall.EOPNOTSUPP, func(x XAttrer) (err error) {
		value, err = x.GetXAttr(ctx, h, name)
		return err
	})
	return value, err
}

// ListXAttrs uses fsys's own method, and fails with EOPNOTSUPP if it or its I/O node has none.
func ListXAttrs(ctx context.Context, fsys FS, h Handle) (names []string, err error) {
	err = optional(fsys, syscall.EOPNOTSUPP, func(x XAttrer) (err error) {
		names, err = x.ListXAttrs(ctx, h)
		return err
	})
	return names, err
}

// SetXAttr uses fsys's own method, and fails with EOPNOTSUPP if it or its I/O node has none.
func SetXAttr(ctx context.Context, fsys FS, h Handle, name string, value []byte, flags XAttrFlags) error {
	return optional(fsys, syscall.EOPNOTSUPP, func(x XAttrer) error { return x.SetXAttr(ctx, h, name, value, flags) })
}

// RemoveXAttr uses fsys's own method, and fails with EOPNOTSUPP if it or its I/O node has none.
func RemoveXAttr(ctx context.Context, fsys FS, h Handle, name string) error {
	return optional(fsys, syscall.EOPNOTSUPP, func(x XAttrer) error { return x.RemoveXAttr(ctx, h, name) })
}

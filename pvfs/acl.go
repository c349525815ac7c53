package pvfs

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// findACL returns nil if the file that fd is open on has that access control list.
func findACL(fd int, list string) error {
	return retry(func() error {
		_, err := unix.Getxattr(procPath(fd), list, nil)
		return err
	})
}

// hasNoACL returns what [zoidfs.Attr.NoACL] says, for the file that fd is open on.
func (b *Backend) hasNoACL(fd int, onRootFS bool) bool {
	if b.lacksACLs && onRootFS {
		return true
	}
	err := findACL(fd, zoidfs.AccessACL)
	return errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EOPNOTSUPP)
}

// needsACL reports whether the caller's kernel is likely to ask for a file's list. It does so before it lets
// anyone but the owner use a file whose mode gives the group any right.
func needsACL(ctx context.Context, attr *zoidfs.Attr) bool {
	u := zoidfs.UserOf(ctx)
	// Calls without a user may be those of a client's root, who owns few of the directories above its files.
	isOwner := u != nil && u.UID == attr.UID || u == nil && !attr.IsDir() && int(attr.UID) == os.Geteuid()
	return !isOwner && attr.Mode&0o070 != 0
}

// creationMode returns the permissions with which to make a file in dir. The file system applies a
// default access control list by itself, and then the caller's umask must not count.
func (b *Backend) creationMode(dir *descriptor, how zoidfs.Create) uint32 {
	mayHaveACL := !b.lacksACLs || !dir.onRootFS
	if how.Masked != 0 && mayHaveACL && findACL(dir.fd, zoidfs.DefaultACL) == nil {
		return how.Mode&0o7777 | how.Masked&0o777
	}
	return how.Mode & 0o7777
}

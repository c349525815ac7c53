package mount

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/zoidfs"
)

// isSecurityLabel picks the extended attributes that the mount does not carry. The kernel asks for one of
// them before writes, and ls for another of each file. They would have no effect here anyway: the mount is
// nosuid, and has one label for all files.
func isSecurityLabel(name string) bool { return strings.HasPrefix(name, "security.") }

// hasACLs reports whether the I/O node and its back end keep POSIX access control lists.
func hasACLs(ctx context.Context, fsys zoidfs.FS) bool {
	_, err := zoidfs.GetXAttr(ctx, fsys, zoidfs.Root(), zoidfs.AccessACL)
	return !errors.Is(err, syscall.EOPNOTSUPP)
}

// examine runs a call that reads the extended attributes of the request's file.
func (fs *fileSystem) examine(cancel <-chan struct{}, in *fuse.InHeader, do func(context.Context, zoidfs.Handle) error) error {
	n := fs.node(in.NodeId)
	return patiently(cancel, &in.Caller, func(ctx context.Context) error {
		if err := fs.orphans.wait(ctx, n.handle); err != nil {
			return err
		}
		ctx = fs.as(ctx, &in.Caller)
		return fs.onFile(ctx, in, n, func(h zoidfs.Handle) error { return do(ctx, h) })
	})
}

// fill answers a request for a value or a list. One without room asks only for the size.
func fill(room, value []byte) (uint32, fuse.Status) {
	if copy(room, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}

func (fs *fileSystem) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, room []byte) (uint32, fuse.Status) {
	if isSecurityLabel(name) {
		return 0, fuse.ENOTSUP
	}
	var value []byte
	get := func() error {
		return fs.examine(cancel, in, func(ctx context.Context, h zoidfs.Handle) (err error) {
			value, err = zoidfs.GetXAttr(ctx, fs.fs, h, name)
			return err
		})
	}
	if name != zoidfs.AccessACL || !fs.checksACLs {
		if err := fs.retries.expect(in, get()); err != nil {
			return 0, fs.status("getxattr", in.NodeId, err)
		}
		return fill(room, value)
	}

	// The kernel asks for this one when it checks permissions, and for the mount's top it does so every time.
	n := fs.node(in.NodeId)
	if known := n.acl.Load(); known != nil {
		value = *known
	} else {
		asked := time.Now()
		// An error would have it refuse all use of the file. A call on one that is gone fails by itself.
		if err := get(); err != nil && !slices.Contains([]syscall.Errno{syscall.ENODATA, syscall.EOPNOTSUPP, syscall.ESTALE}, zoidfs.Errno(err)) {
			return 0, fs.status("getxattr", in.NodeId, err)
		}
		if !n.hasChangedSince(asked) {
			n.acl.Store(&value)
		}
	}
	if len(value) == 0 {
		return 0, fuse.ENODATA
	}
	return fill(room, value)
}

func (fs *fileSystem) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, room []byte) (uint32, fuse.Status) {
	var names []string
	err := fs.examine(cancel, in, func(ctx context.Context, h zoidfs.Handle) (err error) {
		names, err = zoidfs.ListXAttrs(ctx, fs.fs, h)
		return err
	})
	if err = fs.retries.expect(in, err); err != nil {
		return 0, fs.status("listxattr", in.NodeId, err)
	}
	var list []byte
	for _, name := range slices.DeleteFunc(names, isSecurityLabel) {
		list = append(append(list, name...), 0)
	}
	return fill(room, list)
}

func (fs *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	value, flags := slices.Clone(value), zoidfs.XAttrFlags(in.Flags) // they have the values of Linux
	return fs.changeXAttr("setxattr", in.InHeader, name, func(ctx context.Context, h zoidfs.Handle) error {
		return zoidfs.SetXAttr(ctx, fs.fs, h, name, value, flags)
	})
}

func (fs *fileSystem) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.changeXAttr("removexattr", *in, name, func(ctx context.Context, h zoidfs.Handle) error {
		return zoidfs.RemoveXAttr(ctx, fs.fs, h, name)
	})
}

func (fs *fileSystem) changeXAttr(call string, in fuse.InHeader, name string, do func(context.Context, zoidfs.Handle) error) fuse.Status {
	if isSecurityLabel(name) {
		return fuse.ENOTSUP
	}
	n := fs.node(in.NodeId)
	err := fs.change(&in.Caller, task{files: []zoidfs.Handle{n.handle}, do: func(ctx context.Context) error {
		if err := fs.checkBeforeChange(ctx, &in.Caller, n, false); err != nil {
			return err
		}
		defer n.acl.Store(nil)
		return fs.onFile(ctx, &in, n, func(h zoidfs.Handle) error { return do(ctx, h) })
	}})
	return fs.status(call, in.NodeId, fs.retries.expect(&in, err))
}

// creation returns how to make a file, given the mode and the umask of a request. The kernel leaves the
// umask to the mount, since a default access control list overrides it.
func creation(mode, umask uint32) zoidfs.Create {
	return zoidfs.Create{Mode: mode & 0o7777}.WithUmask(umask)
}

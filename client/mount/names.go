package mount

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// Calls that change names or attributes run to their end, whatever signal their
// caller gets.

func (fs *fileSystem) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return fs.status("lookup", in.NodeId, patiently(cancel, &in.Caller, func(ctx context.Context) error {
		ctx = fs.as(ctx, &in.Caller)
		for tries := 0; ; tries++ {
			attrs, err := fs.fs.Lookup(ctx, fs.node(in.NodeId).handle, name)
			if err != nil {
				return err
			}
			var target string
			if fs.retries.includes(&in.Caller) {
				if target, err = fs.hold(ctx, &attrs[0]); errors.Is(err, syscall.ESTALE) && tries < 16 {
					continue
				}
			}
			if n := fs.enter(in.NodeId, &attrs[0], out); target != "" {
				n.target.Store(&target)
			}
			return nil
		}
	}))
}

func (fs *fileSystem) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.node(in.NodeId)
	var check zoidfs.Check
	if in.Flags()&fuse.FUSE_GETATTR_FH != 0 { // as before a read from the kernel's pages
		if f := fs.file(in.Fh()); f != nil && f.takeDoubt() {
			check = zoidfs.Revalidate
		}
	}
	return fs.status("getattr", in.NodeId, patiently(cancel, &in.Caller, func(ctx context.Context) error {
		ctx = fs.as(ctx, &in.Caller)
		attr, err := fs.fs.GetAttr(ctx, n.handle, check)
		if err == nil {
			if check != 0 {
				fs.dropOldPages(n, &attr)
			}
			out.SetTimeout(n.attrTime())
			fs.describe(n, &attr, &out.Attr)
		} else if told := n.lastTold(); errors.Is(err, syscall.ESTALE) && !told.IsRegular() {
			out.Attr, err = told, nil // a removed directory may still be open, or somebody's working one
			out.Nlink = 0
		}
		return fs.retries.expect(&in.Caller, err)
	}))
}

func (fs *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	ctx, n, set := fs.of(&in.InHeader), fs.node(in.NodeId), changesOf(in)
	var attr zoidfs.Attr
	var err error
	size, resizing := in.GetSize()
	if resizing {
		if id, ok := in.GetFh(); ok {
			err = fs.file(id).Resize(ctx, int64(size))
		} else { // as for O_TRUNC
			err = fs.fs.Resize(ctx, n.handle, int64(size))
			n.unclaimed.Store(true)
		}
		if set.Mtime.IsZero() { // that has set it to the present
			set.Fields &^= zoidfs.SetMtime
		}
	}
	if err == nil && set.Fields != 0 {
		attr, err = fs.fs.SetAttr(ctx, n.handle, set)
	}
	// Before a user changes another's file, the kernel clears its set-id bits in that user's name. The back
	// end refuses that, but does the same by itself.
	old := n.lastTold().Mode
	clearing := errors.Is(err, syscall.EPERM) && set.Fields == zoidfs.SetMode && old&0o6000 != 0 && set.Mode&^old == 0 && (old^set.Mode)&0o1777 == 0
	if clearing || err == nil && set.Fields == 0 {
		attr, err = fs.fs.GetAttr(ctx, n.handle, 0)
	}
	if err != nil {
		return fs.status("setattr", in.NodeId, err)
	}
	if out.SetTimeout(n.attrTime()); resizing {
		n.acceptSize(attr.Size) // the kernel writes no page during a truncate, so it could not drop one
		fs.tell(n, &attr, &out.Attr)
	} else {
		fs.describe(n, &attr, &out.Attr)
	}
	return fuse.OK
}

func changesOf(in *fuse.SetAttrIn) zoidfs.SetAttr {
	set := zoidfs.SetAttr{Mode: in.Mode & 0o7777, UID: in.Uid, GID: in.Gid}
	for valid, field := range map[uint32]zoidfs.Fields{
		fuse.FATTR_MODE: zoidfs.SetMode, fuse.FATTR_UID: zoidfs.SetUID, fuse.FATTR_GID: zoidfs.SetGID,
		fuse.FATTR_ATIME: zoidfs.SetAtime, fuse.FATTR_MTIME: zoidfs.SetMtime,
	} {
		if in.Valid&valid != 0 {
			set.Fields |= field
		}
	}
	if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_ATIME_NOW) == fuse.FATTR_ATIME {
		set.Atime = time.Unix(int64(in.Atime), int64(in.Atimensec))
	}
	if in.Valid&(fuse.FATTR_MTIME|fuse.FATTR_MTIME_NOW) == fuse.FATTR_MTIME {
		set.Mtime = time.Unix(int64(in.Mtime), int64(in.Mtimensec))
	}
	return set
}

// create makes a regular file for the caller, or finds one.
func (fs *fileSystem) create(in *fuse.InHeader, name string, mode uint32, exclusive bool) (zoidfs.Attr, bool, error) {
	return fs.fs.Create(fs.of(in), fs.name(in.NodeId, name), zoidfs.Create{Mode: mode & 0o7777, Exclusive: exclusive})
}

func (fs *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	if in.Mode&syscall.S_IFMT != syscall.S_IFREG {
		return fuse.EPERM // as mknod(2) has it for a type that the file system lacks
	}
	attr, _, err := fs.create(&in.InHeader, name, in.Mode, true)
	if err == nil {
		fs.enter(in.NodeId, &attr, out)
	}
	return fs.status("mknod", in.NodeId, err)
}

func (fs *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	attr, err := fs.fs.Mkdir(fs.of(&in.InHeader), fs.name(in.NodeId, name), zoidfs.Create{Mode: in.Mode & 0o7777})
	if err == nil {
		fs.enter(in.NodeId, &attr, out)
	}
	return fs.status("mkdir", in.NodeId, err)
}

func (fs *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	attr, err := fs.fs.Symlink(fs.of(in), fs.name(in.NodeId, name), target)
	if err == nil {
		fs.enter(in.NodeId, &attr, out)
	}
	return fs.status("symlink", in.NodeId, err)
}

func (fs *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	attr, err := fs.fs.Link(fs.of(&in.InHeader), fs.node(in.Oldnodeid).handle, fs.name(in.NodeId, name))
	if err == nil {
		fs.enter(in.NodeId, &attr, out)
	}
	return fs.status("link", in.NodeId, err)
}

func (fs *fileSystem) Readlink(cancel <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	n := fs.node(in.NodeId)
	if known := n.target.Load(); known != nil {
		return []byte(*known), fuse.OK
	}
	var target string
	err := patiently(cancel, &in.Caller, func(ctx context.Context) (err error) {
		ctx = fs.as(ctx, &in.Caller)
		target, err = fs.fs.Readlink(ctx, n.handle)
		return fs.retries.expect(&in.Caller, err)
	})
	return []byte(target), fs.status("readlink", in.NodeId, err)
}

func (fs *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.status("unlink", in.NodeId, fs.accept(func() error {
		return fs.stack.Remove(fs.of(in), fs.name(in.NodeId, name), false)
	}))
}

func (fs *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.status("rmdir", in.NodeId, fs.stack.Remove(fs.of(in), fs.name(in.NodeId, name), true))
}

func (fs *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	var flags zoidfs.RenameFlags
	switch in.Flags {
	case 0:
	case unix.RENAME_NOREPLACE:
		flags = zoidfs.NoReplace
	default:
		return fuse.EINVAL
	}
	return fs.status("rename", in.NodeId, fs.accept(func() error {
		return fs.stack.Rename(fs.of(&in.InHeader), fs.name(in.NodeId, from), fs.name(in.Newdir, to), flags)
	}))
}

func (fs *fileSystem) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	fs.noteStatFS(in.Pid)
	return fs.status("statfs", fuse.FUSE_ROOT_ID, patiently(cancel, &in.Caller, func(ctx context.Context) error {
		ctx = fs.as(ctx, &in.Caller)
		const unit = 4096
		st, err := fs.fs.StatFS(ctx, zoidfs.Root())
		*out = fuse.StatfsOut{
			Blocks: st.Bytes / unit, Bfree: st.FreeBytes / unit, Bavail: st.AvailBytes / unit,
			Files: st.Files, Ffree: st.FreeFiles, Bsize: unit, Frsize: unit, NameLen: zoidfs.MaxName,
		}
		return err
	}))
}

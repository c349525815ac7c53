package mount

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/zoidfs"
)

func (fs *fileSystem) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.node(in.NodeId)
	if fs.attrFromMemory(&in.Caller, n, out) {
		return fuse.OK
	}
	*out = fuse.AttrOut{}
	var grant uint64
	ranked := n.ranks.Load() > 0
	if ranked {
		if n.isStillCreating(&in.Caller) {
			out.Attr = n.lastTold()
			return fuse.OK
		}
		grant, _ = fs.stack.Caching(n.handle)
	}
	var check zoidfs.Check
	if in.Flags()&fuse.FUSE_GETATTR_FH != 0 { // as before a read from the kernel's pages
		if f := fs.file(in.Fh()); f != nil && f.takeDoubt() {
			check = zoidfs.Revalidate
		}
	}
	var attr zoidfs.Attr
	err := patiently(cancel, &in.Caller, func(ctx context.Context) error {
		ctx = fs.as(ctx, &in.Caller)
		if err := fs.collect(ctx, &in.Caller, n); err != nil {
			return err
		}
		return fs.insist(n, func() (err error) {
			attr, err = fs.fs.GetAttr(ctx, n.handle, check)
			return err
		})
	})
	if (err == nil || errors.Is(err, syscall.ESTALE)) && fs.refusesByOldPath(cancel, in, n, &attr) {
		return fs.status("getattr", in.NodeId, fs.retries.expect(&in.InHeader, syscall.ESTALE))
	}
	if err == nil && check != 0 {
		err = fs.withPagesOf(&in.Caller, n, func() { fs.dropOldPages(n, &attr) })
	}
	if err == nil && ranked {
		err = fs.checkPages(&in.Caller, n, &attr, grant)
	}
	if err == nil {
		err = fs.describe(&in.Caller, n, &attr, &out.Attr)
		out.SetTimeout(fs.attrTime(n))
	}
	if !errors.Is(err, syscall.ESTALE) {
		return fs.status("getattr", in.NodeId, err)
	}
	out.Attr = n.lastTold()
	if second, ok := fs.retries.of(&in.Caller); ok && second.found == n.id {
		return fuse.OK // these are what the caller's lookup has just found
	}
	if !out.IsRegular() { // a removed directory may still be open, or somebody's working one
		out.Nlink = 0
		return fuse.OK
	}
	return fs.status("getattr", in.NodeId, fs.retries.expect(&in.InHeader, err))
}

func (fs *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	n, req := fs.node(in.NodeId), *in
	n.unreadSince.Store(nil)
	var f *openFile
	if id, ok := in.GetFh(); ok {
		f = fs.file(id)
	}
	var attr zoidfs.Attr
	err := fs.change(&in.Caller, task{files: []zoidfs.Handle{n.handle}, do: func(ctx context.Context) error {
		if _, resizing := req.GetSize(); f == nil {
			if err := fs.checkBeforeChange(ctx, &req.Caller, n, resizing); err != nil {
				return err
			}
		}
		return fs.onFile(ctx, &req.InHeader, n, func(h zoidfs.Handle) (err error) {
			attr, err = fs.setAttr(ctx, &req, n, f, h)
			return err
		})
	}})
	switch _, resizing := in.GetSize(); {
	case err != nil:
	case attr.Handle != n.handle: // its successor was changed
		out.Attr = n.lastTold()
	case resizing:
		n.acceptSize(attr.Size) // the kernel writes no page during a truncate, so it could not drop one
		fs.tell(n, &attr, &out.Attr)
		out.SetTimeout(fs.attrTime(n))
	default:
		err = fs.describe(&in.Caller, n, &attr, &out.Attr)
		out.SetTimeout(fs.attrTime(n))
	}
	return fs.status("setattr", in.NodeId, fs.retries.expect(&in.InHeader, err))
}

// setAttr changes h, which is n or its successor. If the request names an open file, that is f.
func (fs *fileSystem) setAttr(ctx context.Context, in *fuse.SetAttrIn, n *node, f *openFile, h zoidfs.Handle) (attr zoidfs.Attr, err error) {
	set := changesOf(in)
	if size, resizing := in.GetSize(); resizing {
		if f != nil && h == n.handle {
			err = f.Resize(ctx, int64(size))
		} else { // as for O_TRUNC
			done := fs.beforeTruncate(in.Pid, h)
			err = fs.fs.Resize(ctx, h, int64(size))
			done()
			n.unclaimed.Store(true)
		}
		if set.Mtime.IsZero() { // that has set it to the present
			set.Fields &^= zoidfs.SetMtime
		}
	}
	if err == nil && set.Fields != 0 {
		attr, err = fs.fs.SetAttr(ctx, h, set)
	}
	// Before a user changes another's file, the kernel clears its set-id bits in that user's name. The back
	// end refuses that, but does the same by itself.
	old := n.lastTold().Mode
	clearing := errors.Is(err, syscall.EPERM) && set.Fields == zoidfs.SetMode && old&0o6000 != 0 && set.Mode&^old == 0 && (old^set.Mode)&0o1777 == 0
	if clearing || err == nil && set.Fields == 0 {
		return fs.fs.GetAttr(ctx, h, 0)
	}
	return attr, err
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

func (fs *fileSystem) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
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

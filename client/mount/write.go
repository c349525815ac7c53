package mount

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/zoidfs"
)

func (fs *fileSystem) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	f := fs.file(in.Fh)
	var err error
	switch {
	case in.WriteFlags&fuse.WRITE_CACHE != 0:
		if err = fs.accept(func() error { return f.writePages(data, int64(in.Offset)) }); err == nil {
			err = fs.commitPages(f)
		}
	case f.isPlainWrite(in) && !fs.mayWriteThrough(f.node):
		err = patiently(cancel, &in.Caller, func(ctx context.Context) error {
			if err := fs.orphans.wait(ctx, f.node.handle); err != nil {
				return err
			}
			return fs.write(ctx, f, in, data)
		})
	default:
		err = fs.writeWhole(f, *in, data)
	}
	// Storing a write is a call of its own, which can be given up without harm.
	synchronous := f.strict || in.Flags&syscall.O_DSYNC != 0 && !f.paged // for a paged one the kernel sends a sync
	if err == nil && synchronous && in.WriteFlags&fuse.WRITE_CACHE == 0 {
		err = patiently(cancel, &in.Caller, f.Sync)
	}
	if err != nil {
		return 0, fs.status("write", in.NodeId, err)
	}
	return uint32(len(data)), fuse.OK
}

// isPlainWrite reports whether a write only puts bytes at an offset, so that it can be repeated or given up.
func (f *openFile) isPlainWrite(in *fuse.WriteIn) bool {
	pages := f.node.pagesNow()
	return in.Flags&syscall.O_APPEND == 0 && !f.node.hasSetID() && (f.paged || !pages.inUse())
}

// writeWhole makes a write that is done exactly once and to its end, even if its caller is killed.
func (fs *fileSystem) writeWhole(f *openFile, in fuse.WriteIn, data []byte) error {
	own := bufpool.Get(len(data))
	copy(own.Bytes, data)
	return fs.await(in.Pid, task{files: []zoidfs.Handle{f.node.handle}, do: func(ctx context.Context) error {
		defer bufpool.Put(own)
		if err := fs.orphans.wait(ctx, f.node.handle); err != nil {
			return err
		}
		if f.node.hasSetID() {
			defer fs.kernel.dropAttributes(f.node) // the back end may clear the bits, whatever the kernel thinks
			if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
				fs.clearSetID(f.node)
			}
		}
		return fs.write(context.Background(), f, &in, own.Bytes)
	}})
}

func (fs *fileSystem) write(ctx context.Context, f *openFile, in *fuse.WriteIn, data []byte) error {
	end, pageWrites := int64(in.Offset)+int64(len(data)), f.node.patch.pageWrites.Load()
	err := fs.accept(func() (err error) {
		if in.Flags&syscall.O_APPEND != 0 { // the kernel's offset is only its guess at the end
			_, end, err = f.Append(ctx, data)
			return err
		}
		return f.WriteAt(ctx, data, int64(in.Offset))
	})
	if f.node.noteChange(); err != nil {
		return err
	}
	if !f.paged {
		err = fs.bypassed(f, data, end-int64(len(data)), int64(in.Offset), pageWrites)
	}
	f.node.withPages(func(p *pageState) { p.size, p.exist = max(p.size, end), p.exist || f.paged })
	return err
}

func (n *node) hasSetID() bool { return n.lastTold().Mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 }

// clearSetID does what a write by an ordinary user does. The back end does it too, at the
// write-back, so a refusal here is no harm.
func (fs *fileSystem) clearSetID(n *node) {
	mode := n.lastTold().Mode & 0o7777
	safe := mode &^ syscall.S_ISUID
	if mode&syscall.S_IXGRP != 0 {
		safe &^= syscall.S_ISGID
	}
	if safe == mode {
		return
	}
	if attr, err := fs.fs.SetAttr(context.Background(), n.handle, zoidfs.SetAttr{Fields: zoidfs.SetMode, Mode: safe}); err == nil {
		fs.tell(n, &attr, new(fuse.Attr))
	}
}

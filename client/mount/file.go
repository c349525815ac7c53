package mount

import (
	"cmp"
	"context"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/zoidfs"
)

// An openFile is one open file description.
type openFile struct {
	*stack.File
	node  *node
	flags uint32
	paged bool // its reads and writes go through the kernel's page cache

	opener uint32 // a thread
	opened time.Time
	strict atomic.Bool // see mpi.go

	doubtful atomic.Bool // see doubtPages
}

func (fs *fileSystem) file(id uint64) *openFile {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	return fs.files[id]
}

func (fs *fileSystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n := fs.node(in.NodeId)
	return fs.status("open", in.NodeId, patiently(cancel, &in.Caller, func(ctx context.Context) error {
		f, attr, err := fs.stack.Open(fs.as(ctx, &in.Caller), n.handle, int(in.Flags))
		if err == nil {
			fs.admit(&openFile{File: f, node: n, flags: in.Flags, opener: in.Pid}, &attr, out)
		}
		return fs.retries.expect(&in.Caller, err)
	}))
}

func (fs *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	ctx := fs.of(&in.InHeader)
	var f *stack.File
	attr, created, err := fs.create(&in.InHeader, name, in.Mode, in.Flags&syscall.O_EXCL != 0)
	switch {
	case err != nil:
	case created:
		f, err = fs.stack.Adopt(ctx, attr.Handle)
	// Another node was quicker. The kernel has checked no permission on that
	// file, so unless they are beyond doubt, ESTALE makes it start again.
	case attr.IsRegular() && (in.Uid == 0 || in.Uid == attr.UID && attr.Mode&0o600 == 0o600):
		f, attr, err = fs.stack.Open(ctx, attr.Handle, int(in.Flags))
	default:
		err = syscall.ESTALE
	}
	if err == nil {
		fs.admit(&openFile{File: f, node: fs.enter(in.NodeId, &attr, &out.EntryOut), flags: in.Flags, opener: in.Pid}, &attr, &out.OpenOut)
	}
	return fs.status("create", in.NodeId, err)
}

func (fs *fileSystem) admit(f *openFile, attr *zoidfs.Attr, out *fuse.OpenOut) {
	if f.opened = time.Now(); fs.strict || fs.ranks.hasAsked(f.opener) {
		f.beStrict()
		fs.kernel.dropAttributes(f.node)
	}
	out.OpenFlags = fs.choosePaging(f, attr)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.lastID++
	out.Fh, fs.files[fs.lastID] = fs.lastID, f
}

func (fs *fileSystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	f, p, offset := fs.file(in.Fh), buf[:in.Size], int64(in.Offset)
	if f.strict.Load() {
		f.Doubt()
	}
	err := patiently(cancel, &in.Caller, func(ctx context.Context) (err error) {
		if in.ReadFlags&fuse.READ_LOCKOWNER == 0 { // it is on no process's behalf
			n, err = fs.readPages(ctx, f, p, offset)
		} else {
			n, err = f.ReadAt(ctx, p, offset)
		}
		return err
	})
	if err != nil {
		return nil, fs.status("read", in.NodeId, err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (fs *fileSystem) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	f := fs.file(in.Fh)
	var err error
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		err = fs.accept(func() error { return f.writePages(data, int64(in.Offset)) })
	} else {
		err = fs.write(cancel, f, in, data)
	}
	if err != nil {
		return 0, fs.status("write", in.NodeId, err)
	}
	return uint32(len(data)), fuse.OK
}

func (fs *fileSystem) write(cancel <-chan struct{}, f *openFile, in *fuse.WriteIn, data []byte) (err error) {
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		fs.clearSetID(f.node)
	}
	end := int64(in.Offset) + int64(len(data))
	err = fs.accept(func() (err error) {
		if in.Flags&syscall.O_APPEND != 0 { // the kernel's offset is only its guess at the end
			_, end, err = f.Append(context.Background(), data)
			return err
		}
		return patiently(cancel, &in.Caller, func(ctx context.Context) error { return f.WriteAt(ctx, data, int64(in.Offset)) })
	})
	if err != nil {
		return err
	}
	if !f.paged {
		err = fs.bypassed(f, data, end-int64(len(data)), int64(in.Offset))
	}
	f.node.withPages(func(p *pageState) { p.size, p.exist = max(p.size, end), p.exist || f.paged })
	if err == nil && (f.strict.Load() || in.Flags&syscall.O_DSYNC != 0 && !f.paged) { // for a paged one the kernel sends a sync
		return f.Sync(context.Background())
	}
	return err
}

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
		fs.kernel.dropAttributes(n)
	}
}

// Fsync is also how MPI libraries ask to see what other nodes have synced. They may skip the one
// after the barrier, so the looking is left to the next read.
func (fs *fileSystem) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	f := fs.file(in.Fh)
	err := patiently(cancel, &in.Caller, f.Sync)
	f.Doubt()
	f.doubtPages()
	fs.kernel.dropAttributes(f.node)
	return fs.status("fsync", in.NodeId, err)
}

// Flush comes with every close of a descriptor.
func (fs *fileSystem) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	f := fs.file(in.Fh)
	if f.flags&syscall.O_ACCMODE != syscall.O_RDONLY && f.node.unclaimed.Swap(false) {
		f.Touch()
	}
	err := patiently(cancel, &in.Caller, f.Flush)
	// Closing any descriptor of a file releases the process's locks on it.
	return fs.status("close", in.NodeId, cmp.Or(err, fs.unlock(f, zoidfs.Lock{Owner: in.LockOwner})))
}

// Release comes some time after the last close.
func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	f := fs.file(in.Fh)
	f.node.withPages(func(p *pageState) { p.count(f, -1) })
	f.takeDoubt()
	f.Release()
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.files, in.Fh)
}

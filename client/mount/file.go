package mount

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"syscall"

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
	ranked bool   // a rank has opened it; see ranks.go
	strict bool   // each write is committed, and each read revalidates

	closed   atomic.Bool // see noteClose
	doubtful atomic.Bool // see doubtPages
}

func (fs *fileSystem) file(id uint64) *openFile {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	return fs.files[id]
}

func (fs *fileSystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n := fs.node(in.NodeId)
	f := &openFile{node: n, flags: in.Flags, opener: in.Pid}
	var attr zoidfs.Attr
	err := patiently(cancel, &in.Caller, func(ctx context.Context) (err error) {
		f.File, attr, err = fs.open(fs.as(ctx, &in.Caller), in, n)
		return err
	})
	switch p := n.pagesNow(); {
	case err != nil:
	case uint64(attr.Size) <= n.lastTold().Size && (!p.exist || attr.Version == p.version && attr.Size <= p.size):
		*out = fs.register(f, &attr)
	default: // the kernel's pages must be renewed, which can wait for the I/O node
		var reply fuse.OpenOut
		err = fs.await(in.Pid, task{
			do: func(context.Context) error {
				reply = fs.register(f, &attr)
				return nil
			},
			undo: func() { fs.release(reply.Fh) },
		})
		if err == nil {
			*out = reply
		}
	}
	return fs.status("open", in.NodeId, fs.retries.expect(&in.InHeader, err))
}

func (fs *fileSystem) open(ctx context.Context, in *fuse.OpenIn, n *node) (*stack.File, zoidfs.Attr, error) {
	if fs.checksKeptNames() && !fs.retries.hasJustFound(&in.Caller, n) {
		return fs.openAfterKept(ctx, n, int(in.Flags))
	}
	return fs.openAfterWalk(ctx, in, n)
}

func (fs *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.create(in, name, out, fs.createAndOpen)
}

func (fs *fileSystem) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return fs.create(in, "", out, func(ctx context.Context, in *fuse.CreateIn, at zoidfs.Name) (f *stack.File, attr zoidfs.Attr, err error) {
		err = fs.accept(func() (err error) {
			f, attr, err = fs.stack.CreateTemp(ctx, at.Dir, creation(in.Mode, in.Umask))
			return err
		})
		return f, attr, err
	})
}

// create answers a request that makes and opens a file.
func (fs *fileSystem) create(in *fuse.CreateIn, name string, out *fuse.CreateOut,
	open func(context.Context, *fuse.CreateIn, zoidfs.Name) (*stack.File, zoidfs.Attr, error),
) fuse.Status {
	dir, req := fs.node(in.NodeId), *in
	f := &openFile{flags: in.Flags, opener: in.Pid}
	var entry fuse.EntryOut
	var reply fuse.OpenOut
	err := fs.changeNames(&in.InHeader, false, task{
		do: func(ctx context.Context) (err error) {
			var attr zoidfs.Attr
			if f.File, attr, err = open(ctx, &req, dir.name(name)); err != nil {
				return err
			}
			if f.node, err = fs.enter(&req.Caller, dir, name, &attr, &entry); err != nil {
				f.Release()
				return err
			}
			if reply = fs.register(f, &attr); f.ranked {
				entry.SetAttrTimeout(0)
				f.node.creator.Store(req.Pid)
			}
			return nil
		},
		undo: func() {
			fs.release(reply.Fh)
			fs.Forget(entry.NodeId, 1)
		},
	}, dir.name(name))
	if err == nil {
		out.EntryOut, out.OpenOut = entry, reply
	}
	return fs.status("create", in.NodeId, err)
}

// createAndOpen opens a new file, or the one that another node has just put at the name.
func (fs *fileSystem) createAndOpen(ctx context.Context, in *fuse.CreateIn, at zoidfs.Name) (f *stack.File, attr zoidfs.Attr, err error) {
	how := creation(in.Mode, in.Umask)
	how.Exclusive = in.Flags&syscall.O_EXCL != 0
	for range maxSuccessors {
		f, attr, err = fs.stack.Create(ctx, at, how)
		switch {
		case mayHideAFile(err) && !fs.retries.hasJustLookedUp(&in.Caller, at):
			return nil, attr, syscall.ESTALE
		case err != nil || f != nil:
			return f, attr, err
		case !isUsersOwn(in.Uid, &attr):
			return nil, attr, syscall.ESTALE // which makes the kernel start again, and check
		}
		if f, attr, err = fs.openExisting(ctx, in, attr.Handle); !errors.Is(err, syscall.ESTALE) {
			break
		}
	}
	return f, attr, err
}

func (fs *fileSystem) openExisting(ctx context.Context, in *fuse.CreateIn, h zoidfs.Handle) (*stack.File, zoidfs.Attr, error) {
	if in.Flags&syscall.O_TRUNC != 0 {
		defer fs.beforeTruncate(in.Pid, h)()
	}
	return fs.stack.Open(ctx, h, int(in.Flags))
}

// mayHideAFile reports whether a create may have failed so only because it was not preceded by a lookup: a FIFO
// at the name can be opened, and an existing file gives EEXIST before it gives EACCES.
func mayHideAFile(err error) bool {
	return errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.EROFS)
}

// register gives a file that has just been opened its number, and returns the reply for the kernel.
func (fs *fileSystem) register(f *openFile, attr *zoidfs.Attr) (out fuse.OpenOut) {
	if fs.isRank(f.opener, f.flags) {
		fs.noteRank(f)
	}
	out.OpenFlags = fs.choosePaging(f, attr)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.lastID++
	out.Fh, fs.files[fs.lastID] = fs.lastID, f
	return out
}

func (fs *fileSystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	f, p, offset := fs.file(in.Fh), buf[:in.Size], int64(in.Offset)
	f.node.unreadSince.Store(nil)
	if f.strict {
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

// Fsync is also how MPI libraries ask to see what other nodes have synced. They may skip the one
// after the barrier, so the looking is left to the next read.
func (fs *fileSystem) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	f := fs.file(in.Fh)
	err := patiently(cancel, &in.Caller, func(ctx context.Context) error {
		return cmp.Or(fs.orphans.wait(ctx, f.node.handle), f.Sync(ctx))
	})
	f.Doubt()
	f.doubtPages()
	fs.kernel.dropAttributes(f.node)
	return fs.status("fsync", in.NodeId, err)
}

// Flush comes with every close of a descriptor.
func (fs *fileSystem) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	f := fs.file(in.Fh)
	f.noteClose()
	var err error
	if f.flags&syscall.O_ACCMODE == syscall.O_RDONLY { // it has nothing to store
		err = patiently(cancel, &in.Caller, f.Flush)
	} else {
		if f.node.unclaimed.Swap(false) {
			f.Touch()
		}
		err = fs.withGrace(in.Pid, f.Flush)
	}
	// Closing any descriptor of a file releases the process's locks on it.
	return fs.status("close", in.NodeId, cmp.Or(err, fs.unlock(in.Pid, f, zoidfs.Lock{Owner: in.LockOwner})))
}

// Release comes some time after the last close.
func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) { fs.release(in.Fh) }

func (fs *fileSystem) release(id uint64) {
	f := fs.file(id)
	f.node.withPages(func(p *pageState) { p.count(f, -1) })
	f.takeDoubt()
	if f.ranked {
		f.node.ranks.Add(-1)
	}
	f.node.unreadSince.Store(nil)
	if pending := fs.orphans.of(f.node.handle); len(pending) == 0 {
		f.Release()
	} else {
		go func() { // the kernel allows only so many unanswered releases
			// An orphan may still be writing through f, and may be waiting for one of f's locks.
			f.ReleaseLocks()
			_ = waitFor(context.Background(), pending) // fails only with its context
			f.Touch()                                  // no program will hear of a failure, so the next drain must
			f.Release()
		}()
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.files, id)
}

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

// forever is how long the kernel trusts what a static mount tells it. A refresh takes it back.
const forever = 10 * 365 * 24 * time.Hour

// A staticFS answers the kernel for a tree that does not change. The kernel keeps names, missing names,
// attributes, listings, links and pages, so a second use of a file asks the mount nothing. For that, it is told
// with ENOSYS to do without opens and closes.
type staticFS struct{ *fileSystem }

func (staticFS) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.ENOSYS }
func (staticFS) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status              { return fuse.ENOSYS }
func (staticFS) Fsync(<-chan struct{}, *fuse.FsyncIn) fuse.Status              { return fuse.ENOSYS }
func (staticFS) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status           { return fuse.ENOSYS }
func (staticFS) Release(<-chan struct{}, *fuse.ReleaseIn)                      {}

// Root can mount it again as writable. These calls name an open file, of which there is none.

func (staticFS) Write(<-chan struct{}, *fuse.WriteIn, []byte) (uint32, fuse.Status) {
	return 0, fuse.EROFS
}
func (staticFS) Fallocate(<-chan struct{}, *fuse.FallocateIn) fuse.Status { return fuse.EROFS }

func (staticFS) CopyFileRange(<-chan struct{}, *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	return 0, fuse.EROFS
}

func (s staticFS) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if s.skipsOpenDir {
		return fuse.ENOSYS
	}
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_CACHE_DIR
	return fuse.OK
}

// ask runs a call for a request whose answer the kernel will keep.
func (s staticFS) ask(cancel <-chan struct{}, caller *fuse.Caller, do func(context.Context) error) error {
	return patiently(cancel, caller, func(ctx context.Context) error {
		if err := s.refreshes.catchUp(ctx, s.stack); err != nil {
			return err
		}
		return do(s.as(ctx, caller))
	})
}

func (s staticFS) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	s.refreshes.answering.RLock()
	defer s.refreshes.answering.RUnlock()
	dir := s.node(in.NodeId)
	err := s.ask(cancel, &in.Caller, func(ctx context.Context) error { return s.lookup(ctx, &in.Caller, dir, name, false, out) })
	if !errors.Is(err, syscall.ENOENT) {
		return s.status("lookup", in.NodeId, s.trackIfStale(err, dir))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.retire(dir.name(name), time.Now())
	s.missing[dir.name(name)] = struct{}{}
	s.pruneIfFull()
	out.SetEntryTimeout(forever) // a reply without a node says that the name is missing
	return fuse.OK
}

func (s staticFS) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	s.refreshes.answering.RLock()
	defer s.refreshes.answering.RUnlock()
	if err := s.ask(cancel, &in.Caller, func(context.Context) error { return nil }); err != nil {
		return s.status("readdir", in.NodeId, err)
	}
	return s.fileSystem.ReadDirPlus(cancel, in, out)
}

// Read passes the mount's own cache by, since the kernel keeps the pages.
func (s staticFS) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int64
	err := s.ask(cancel, &in.Caller, func(ctx context.Context) (err error) {
		n, err = s.fs.Read(ctx, s.node(in.NodeId).handle, zoidfs.At(buf[:in.Size], int64(in.Offset)))
		return err
	})
	if err != nil {
		return nil, s.status("read", in.NodeId, err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (s staticFS) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return s.status("lseek", in.NodeId, s.ask(cancel, &in.Caller, func(ctx context.Context) error {
		found, err := zoidfs.FindHole(ctx, s.fs, s.node(in.NodeId).handle, int64(in.Offset), in.Whence == unix.SEEK_DATA)
		out.Offset = uint64(found)
		return err
	}))
}

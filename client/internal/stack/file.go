package stack

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client/internal/recovery"
	"github.com/iofwd/iofwd/zoidfs"
)

// A File is one opening of a file. It answers for the writes made through it:
// if one fails after it has returned, Sync and Flush say so.
type File struct {
	stack  *Stack
	handle zoidfs.Handle
	id     uint64 // tells its reads and its hold from those of other openings
	opened *opened

	// These are set if it was opened for one of many users.
	denied   zoidfs.Check
	distrust func()

	// See Mirror. The first write passes them on.
	mirrored  bool
	group     uint64
	mirroring sync.Once

	removeRank func() // set if a rank has opened it

	committing chan struct{} // holds a token during a commit

	doubts, answered atomic.Uint64 // calls of Doubt, and those that a revalidation has followed

	locked  atomic.Bool               // a lock has been taken through it
	flushed atomic.Pointer[time.Time] // the latest Flush, unless it is known not to have been the last close

	mu       sync.Mutex
	unstable zoidfs.Span
	changed  bool  // since the latest commit began
	touched  bool  // some of that change is not among the unstable writes, so no receipt can vouch for it
	failure  error // stays until Sync has returned it
}

// Access returns the permissions that the flags of open(2) ask for.
func Access(flags int) (check zoidfs.Check) {
	if flags&unix.O_PATH != 0 {
		return 0
	}
	if flags&syscall.O_ACCMODE != syscall.O_WRONLY {
		check |= zoidfs.MayRead
	}
	if flags&(syscall.O_ACCMODE|syscall.O_TRUNC) != 0 {
		check |= zoidfs.MayWrite
	}
	return check
}

// Open opens a file that exists, with the flags of open(2), and returns fresh
// attributes.
func (s *Stack) Open(ctx context.Context, h zoidfs.Handle, flags int) (*File, zoidfs.Attr, error) {
	f := s.newFile(h)
	wasOpen, err := s.register(ctx, f, flags&unix.O_PATH == 0)
	if err != nil {
		return nil, zoidfs.Attr{}, err
	}
	if !wasOpen { // the caller has just found it by name, and looking again costs less than a search
		ctx = recovery.WithoutSearch(ctx, h)
	}
	attr, err := s.fs.GetAttr(f.withHold(ctx), h, Access(flags)|zoidfs.Revalidate)
	if err == nil && attr.Nlink == 0 && !attr.IsDir() && !f.isShared() {
		err = syscall.ESTALE // removed on the back end, and nothing here keeps it
	}
	if err == nil {
		f.entrust(ctx, Access(flags), &attr.UID)
	}
	if err == nil && flags&syscall.O_TRUNC != 0 {
		attr.Size, attr.Version = 0, 0
		err = f.Resize(context.WithoutCancel(ctx), 0) // an open that was interrupted must have changed nothing
	}
	if err != nil {
		f.Release()
		return nil, zoidfs.Attr{}, err
	}
	return f, attr, nil
}

// Create is [zoidfs.FS.Create]. If it has made the file, it opens it too. Otherwise the File is nil.
func (s *Stack) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (*File, zoidfs.Attr, error) {
	f := s.newFile(zoidfs.Handle{})
	attr, created, err := s.fs.Create(f.withHold(ctx), at, how)
	if created {
		err = f.adopt(ctx, attr.Handle)
	}
	if !created || err != nil {
		f.letGo()
		return nil, attr, err
	}
	return f, attr, nil
}

// adopt makes f an opening of a file that the caller has just made.
func (f *File) adopt(ctx context.Context, h zoidfs.Handle) error {
	f.handle = h
	if _, err := f.stack.register(ctx, f, true); err != nil {
		return err
	}
	f.entrust(ctx, zoidfs.MayRead|zoidfs.MayWrite, nil)
	f.opened.history.created(f.stack.recovery)
	return nil
}

// entrust follows an open that the I/O node has allowed. Without an owner, the caller is it.
func (f *File) entrust(ctx context.Context, may zoidfs.Check, owner *uint32) {
	if u := zoidfs.UserOf(ctx); u != nil {
		f.denied = ^may
		f.distrust = f.stack.recovery.Entrust(f.handle, u, may, owner == nil || *owner == u.UID)
	}
}

func (s *Stack) newFile(h zoidfs.Handle) *File {
	return &File{stack: s, handle: h, id: s.readers.Add(1), mirrored: s.closeMirrored, committing: make(chan struct{}, 1)}
}

// Handle returns the file's handle.
func (f *File) Handle() zoidfs.Handle { return f.handle }

// A request is the storage for a read or write at one offset.
type request struct {
	io      zoidfs.IO
	extents [1]zoidfs.Extent
	data    [1][]byte
}

var requests = sync.Pool{New: func() any { return new(request) }}

func newRequest(p []byte, offset int64) *request {
	r := requests.Get().(*request)
	r.extents[0], r.data[0] = zoidfs.Extent{Offset: offset, Length: int64(len(p))}, p
	r.io = zoidfs.IO{Extents: r.extents[:], Data: r.data[:]}
	return r
}

func (r *request) free() {
	r.data[0] = nil
	requests.Put(r)
}

// ReadAt reads less than p only at the end of the file.
func (f *File) ReadAt(ctx context.Context, p []byte, offset int64) (int, error) {
	if offset >= 0 {
		p = p[:min(int64(len(p)), max(zoidfs.MaxSize-offset, 0))]
		offset = min(offset, zoidfs.MaxSize)
	}
	if err := f.CatchUp(ctx); err != nil {
		return 0, err
	}
	r := newRequest(p, offset)
	defer r.free()
	n, err := f.Read(ctx, &r.io)
	return int(n), err
}

// Read is [zoidfs.FS.Read].
func (f *File) Read(ctx context.Context, req *zoidfs.IO) (int64, error) {
	if err := f.checkLocks(ctx); err != nil {
		return 0, err
	}
	if doubts := f.doubts.Load(); doubts != f.answered.Load() {
		if _, err := f.stack.fs.GetAttr(ctx, f.handle, zoidfs.Revalidate); err != nil {
			return 0, err
		}
		f.answered.Store(doubts)
	}
	req.Reader = f.id
	return f.opened.claim.Read(ctx, req)
}

// Doubt makes the next read show all that has been committed by then, on any node.
func (f *File) Doubt() { f.doubts.Add(1) }

// WriteAt writes all of p.
func (f *File) WriteAt(ctx context.Context, p []byte, offset int64) error {
	r := newRequest(p, offset)
	defer r.free()
	return f.Write(ctx, &r.io)
}

// Write is [zoidfs.FS.Write]. It also fails once an earlier write is known to
// have, so that a long job need not run to its close to find out.
func (f *File) Write(ctx context.Context, req *zoidfs.IO) error {
	if err := f.checkLocks(ctx); err != nil {
		return err
	}
	if f.mirrored {
		f.mirroring.Do(func() {
			f.opened.claim.Mirror(f.group)
			f.noteUnstored()
		})
	}
	if n := len(req.Extents); n > 0 {
		f.opened.history.extend(req.Extents[n-1].End())
	}
	if f.stack.cache == nil { // nothing would send the earlier writes again, so this one must not leave a hole in their place
		f.mu.Lock()
		req.Verifier = f.unstable.Verifier
		f.mu.Unlock()
		defer func() { req.Verifier = 0 }()
	}
	receipt, err := f.opened.claim.Write(ctx, req)
	f.mu.Lock()
	f.changed, f.touched = true, f.touched || err != nil
	doubt := err == nil && f.note(receipt)
	err = cmp.Or(err, f.failure)
	f.mu.Unlock()
	switch {
	case err != nil || !doubt:
		return err
	case req.NoWait: // the same write again, where it may wait, will find the cause
		return zoidfs.ErrWouldBlock
	}
	return f.secure(ctx)
}

// note takes in a receipt, and reports whether it casts doubt on earlier writes.
func (f *File) note(receipt zoidfs.Receipt) bool {
	if receipt.Secures(f.unstable) {
		f.unstable = zoidfs.Span{}
	} else if !receipt.Doubts(f.unstable) {
		f.unstable.First = max(f.unstable.First, receipt.Stable+1)
	}
	f.expect(receipt.Span)
	return receipt.Doubts(f.unstable)
}

func (f *File) expect(span zoidfs.Span) {
	if !f.unstable.Add(span) {
		f.unstable, f.failure = span, cmp.Or(f.failure, zoidfs.ErrLost)
	}
}

// Append writes p at the end of the file, and returns how much it wrote and the
// offset after that. Each zoidfs.MaxAppend bytes of it stay in one piece.
func (f *File) Append(ctx context.Context, p []byte) (n int, end int64, err error) {
	for n < len(p) {
		part := p[n:min(len(p), n+zoidfs.MaxAppend)]
		offset, err := f.stack.fs.Append(ctx, f.handle, part)
		if err != nil {
			return n, end, err
		}
		n, end = n+len(part), offset+int64(len(part))
	}
	return n, end, nil
}

// Resize is [zoidfs.FS.Resize].
func (f *File) Resize(ctx context.Context, size int64) error {
	err := f.stack.fs.Resize(ctx, f.handle, size)
	f.Touch()
	return err
}

// Touch makes the next Flush commit, though nothing was written through f.
func (f *File) Touch() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.changed, f.touched = true, true
}

// isStored reports whether everything that was changed through f has been committed.
func (f *File) isStored() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return !f.changed && len(f.committing) == 0
}

// Sync commits the file to the back end, and returns the first failure since the last Sync.
func (f *File) Sync(ctx context.Context) error {
	return cmp.Or(f.checkLocks(ctx), f.commit(ctx, true, true))
}

// SyncForClose is Sync, except that it is content with two I/O nodes if f is mirrored.
func (f *File) SyncForClose(ctx context.Context) error {
	return cmp.Or(f.checkLocks(ctx), f.commit(ctx, true, !f.mirrored))
}

// secure commits if anything was changed through f, and leaves a failure for
// Sync or a later Flush to find as well.
func (f *File) secure(ctx context.Context) error { return f.commit(ctx, false, !f.mirrored) }

func (f *File) commit(ctx context.Context, asked, mustStore bool) error {
	select {
	case f.committing <- struct{}{}:
		defer func() { <-f.committing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if span, mustSync := f.unstable, asked || f.touched; asked || f.changed {
		f.unstable, f.changed, f.touched = zoidfs.Span{}, false, false
		f.mu.Unlock()
		var err error
		if mustSync || !f.isStable(ctx, span) {
			err = f.opened.claim.Commit(ctx, span)
		}
		if err == nil {
			err = f.afterCommit(ctx, mustStore)
		}
		f.mu.Lock()
		if err != nil && ctx.Err() != nil { // nothing is settled
			f.changed, f.touched = true, true
			f.expect(span)
			return err
		}
		f.failure = cmp.Or(f.failure, err)
	}
	failure := f.failure
	if asked {
		f.failure = nil
	}
	return failure
}

// isStable reports whether the cache knows that some writes are synced already, as they are after tar has set
// the file's times.
func (f *File) isStable(ctx context.Context, writes zoidfs.Span) bool {
	if f.stack.cache == nil || writes.Empty() {
		return false
	}
	receipts, err := f.stack.cache.Null(ctx, f.handle)
	return err == nil && receipts[0].Secures(writes)
}

// Flush is what closing a descriptor does: it commits, unless the stack closes
// behind. If f is mirrored, that waits for two I/O nodes and not for the back end.
// It may be called many times, and keeps returning a failure, since
// the first to close may be a child process that does not look.
func (f *File) Flush(ctx context.Context) error {
	defer func() { f.flushed.Store(new(time.Now())) }()
	if f.locked.Load() { // whoever takes a lock next must not find it held for the sake of a commit
		return cmp.Or(f.checkLocks(ctx), f.secure(ctx))
	}
	if !f.stack.closeBehind {
		return f.secure(ctx)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.failure
}

// Release ends the file's use. What is not committed by now is committed in the
// background, and a failure of that is kept for Drain.
func (f *File) Release() {
	s := f.stack
	f.mu.Lock()
	// A drain that is committing it now may yet give up.
	behind := f.changed || len(f.committing) > 0 || f.failure != nil && s.closeBehind
	f.mu.Unlock()
	if f.ReleaseLocks(); !behind {
		s.unregister(f)
		return
	}
	f.flushed.Store(nil) // nobody should wait for a commit that may take long
	s.behindSlots <- struct{}{}
	done := make(chan struct{})
	s.mu.Lock()
	s.behind[done] = struct{}{}
	s.mu.Unlock()
	go func() {
		defer close(done)
		err := f.secure(context.Background())
		if err != nil {
			path := s.Path(f.handle)
			s.log.Error("a closed file could not be stored", "path", path, "cause", err)
			err = fmt.Errorf("%s: %w", path, err)
		}
		s.unregister(f)
		<-s.behindSlots
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.behind, done)
		if err != nil {
			s.behindErr, s.behindErrs, s.lastBehindErr = cmp.Or(s.behindErr, err), s.behindErrs+1, err
		}
	}()
}

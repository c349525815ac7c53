package collective

import (
	"cmp"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/zoidfs"
)

// A File is one member's end of a file that its group has open. It is safe for
// concurrent use, but its collective calls must be made one at a time. Sync, Truncate
// and SetAtomic make the member's other calls wait.
//
// A read sees every write that has returned on any member, and a collective one that
// its own member has joined. Where writes of two
// members overlap, their order is fixed only by a collective call or a read between
// them.
type File struct {
	group   *group.Group
	channel *group.Channel
	stack   *stack.Stack
	local   *stack.File
	name    string
	flag    int
	layout  layout
	staging bool  // collective writes may go on in the background
	home    *home // under first-touch placement

	closing     Closing // what this member has asked for
	mirrored    bool    // on all members
	mirrorGroup uint64  // see [stack.File.Mirror]

	// inUse is read-locked by every call, but for those that must come after them all.
	inUse  sync.RWMutex
	closed bool

	ready    atomic.Bool  // for other members' requests
	size     atomic.Int64 // the file is at least so long
	tags     atomic.Int64 // of the mail that has been asked for
	counters counters
	exchange atomic.Pointer[chan struct{}] // of a collective write that is under way; closed at its end

	atomic atomic.Bool
	whole  sync.RWMutex // the only lock of atomic mode in a group of one

	directory directory
	behind    writeBehind
	suspects  suspects
	sent      sentViews
	received  receivedViews
}

// An Access is the bytes of a view from a position on, and as much memory.
type Access struct {
	View     view.View
	Position int64
	Data     []byte
}

func (a *Access) size() int64 { return int64(len(a.Data)) }

func (a *Access) check() error {
	if err := a.View.Check(a.Position, a.size()); err != nil {
		return invalid("%v", err)
	}
	if a.end() > zoidfs.MaxSize {
		return zoidfs.Errorf(syscall.EFBIG, "position %d is past the largest file size", a.Position)
	}
	return nil
}

// end returns the offset after the last byte, or 0 if there is none.
func (a *Access) end() int64 {
	if len(a.Data) == 0 {
		return 0
	}
	return a.View.Offset(a.Position+a.size()-1) + 1
}

// before returns how many of the bytes lie before an offset.
func (a *Access) before(offset int64) int {
	return int(min(max(a.View.Before(offset)-a.Position, 0), a.size()))
}

// cut takes the first n bytes off a.
func (a *Access) cut(n int) Access {
	head := Access{a.View, a.Position, a.Data[:n]}
	a.Position, a.Data = a.Position+int64(n), a.Data[n:]
	return head
}

func endOf(accesses []Access) (end int64) {
	for i := range accesses {
		end = max(end, accesses[i].end())
	}
	return end
}

// Stats counts what one member has asked of the others.
type Stats struct {
	Requests uint64 `json:"requests"` // reads and writes
	Extents  uint64 `json:"extents"`  // those spelled out in them, for want of a view
	Views    uint64 `json:"views"`    // sent, once for each aggregator

	Locks      uint64        `json:"locks"`
	LockTime   time.Duration `json:"lock_ns"`       // from asking for them to having them
	QueueTime  time.Duration `json:"lock_queue_ns"` // the part of that behind other holders
	Migrations uint64        `json:"migrations"`    // of blocks, to this member
}

type counters struct {
	requests, extents, views, locks, migrations atomic.Uint64
	lockTime, queueTime                         atomic.Int64
}

// Handle returns the file's handle, which is the same on all members.
func (f *File) Handle() zoidfs.Handle { return f.local.Handle() }

// Stats returns the counters.
func (f *File) Stats() Stats {
	c := &f.counters
	return Stats{
		Requests: c.requests.Load(), Extents: c.extents.Load(), Views: c.views.Load(),
		Locks: c.locks.Load(), LockTime: time.Duration(c.lockTime.Load()), QueueTime: time.Duration(c.queueTime.Load()), Migrations: c.migrations.Load(),
	}
}

func (f *File) named(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: f.name, Err: f.group.Blame(err)}
}

// do runs a call, if the file is open.
func (f *File) do(op string, call func() error) error {
	f.inUse.RLock()
	defer f.inUse.RUnlock()
	return f.run(op, call)
}

// exclusively is do for a call during which no block may migrate, and the size may not change.
func (f *File) exclusively(op string, call func() error) error {
	f.inUse.Lock()
	defer f.inUse.Unlock()
	return f.run(op, call)
}

func (f *File) run(op string, call func() error) error {
	if f.closed {
		return &fs.PathError{Op: op, Path: f.name, Err: fs.ErrClosed}
	}
	f.awaitExchange()
	if err := f.group.Err(); err != nil {
		return f.named(op, err)
	}
	return f.named(op, call())
}

func (f *File) mode() int { return f.flag & syscall.O_ACCMODE }

func (f *File) alone() bool { return f.layout.members == 1 }

// permit checks accesses that a file opened in the mode barred does not allow.
func (f *File) permit(barred int, accesses ...Access) error {
	if f.mode() == barred {
		return syscall.EBADF
	}
	for i := range accesses {
		if err := accesses[i].check(); err != nil {
			return err
		}
	}
	return nil
}

// Write is an independent write. A small one only collects in a buffer, so a failure
// may come from a later write, and at the latest from Sync or Close.
func (f *File) Write(a Access) error {
	return f.do("write", func() error {
		if err := f.permit(os.O_RDONLY, a); err != nil {
			return err
		}
		if taken, err := f.behind.take(a); taken {
			return err
		}
		return f.write(a)
	})
}

// WriteAt implements [io.WriterAt] with Write.
func (f *File) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.Write(Access{Position: offset, Data: p}); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (f *File) write(accesses ...Access) error {
	if err := f.behind.flush(); err != nil {
		return err
	}
	if f.atomic.Load() { // they are not united, since they may overlap
		for _, a := range accesses {
			if _, err := f.atomically(verbWrite, a); err != nil {
				return err
			}
		}
		return nil
	}
	if f.alone() {
		return f.writeHere(accesses, false)
	}
	err := f.transfer(verbWrite, accesses)
	if err == nil {
		f.grow(endOf(accesses))
	}
	return err
}

func (f *File) grow(size int64) {
	for old := f.size.Load(); size > old && !f.size.CompareAndSwap(old, size); old = f.size.Load() {
	}
}

// Read is an independent read. It returns how many bytes it read, which is fewer than
// asked only at the end of the file. That is no error. Holes read as zeros.
func (f *File) Read(a Access) (n int, err error) {
	err = f.do("read", func() (err error) {
		if err := f.permit(os.O_WRONLY, a); err != nil {
			return err
		}
		size, err := f.readOne(a)
		if err == nil {
			n = a.before(size)
		}
		return err
	})
	return n, err
}

func (f *File) readOne(a Access) (size int64, err error) {
	if f.atomic.Load() {
		return f.atomically(verbRead, a)
	}
	if size = f.size.Load(); a.end() > size && !f.alone() {
		size, err = f.askSize()
	} else {
		err = f.suspects.recall()
	}
	if err != nil {
		return 0, err
	}
	return f.read(size, a)
}

// ReadAt implements [io.ReaderAt] with Read.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.Read(Access{Position: offset, Data: p})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// read reads what lies before size, and returns the offset up to which it did. The size
// must be from before the read, or zeros could pass for bytes that were written since.
func (f *File) read(size int64, accesses ...Access) (int64, error) {
	if f.alone() {
		return f.readHere(accesses, false)
	}
	return size, f.transfer(verbRead, clip(accesses, size))
}

// clip returns the parts of accesses that lie before an offset.
func clip(accesses []Access, offset int64) []Access {
	accesses = slices.Clone(accesses)
	for i := range accesses {
		a := &accesses[i]
		a.Data = a.Data[:a.before(offset)]
	}
	return accesses
}

// Size returns the size of the file, with every write that has returned on any member.
func (f *File) Size() (size int64, err error) {
	err = f.do("size", func() (err error) {
		size, err = f.askSize()
		return err
	})
	return size, err
}

func (f *File) askSize() (int64, error) {
	if f.alone() {
		f.whole.RLock()
		defer f.whole.RUnlock()
		attr, err := f.stack.FS().GetAttr(f.group.Context(), f.local.Handle(), 0)
		return attr.Size, err
	}
	if f.mode() == os.O_RDONLY {
		return f.size.Load(), nil
	}
	if err := f.suspects.recall(); err != nil {
		return 0, err
	}
	knowing := slices.DeleteFunc(f.group.Others(), func(member int) bool {
		return !f.firstTouch() && !f.atomic.Load() && !f.layout.aggregates(member)
	})
	err := group.Each(knowing, func(member int) error {
		m := forward.Message{Verb: verbSize}
		err := f.channel.Send(member, &m)
		for _, size := range m.Results {
			f.grow(size)
		}
		return err
	})
	return f.size.Load(), err
}

// Sync is collective. It returns once all that the members wrote before it is on
// the back end's stable storage, or with the first failure since the last Sync.
// After it, reads show what others have synced or closed.
func (f *File) Sync() error {
	return f.exclusively("sync", func() error {
		return f.agreeOnSize("Sync", zoidfs.Revalidate, f.store("Sync", f.local.Sync))
	})
}

// Truncate is collective. It syncs the file, and then sets its size. A mirrored file is synced only if it gets shorter.
func (f *File) Truncate(size int64) error {
	return f.exclusively("truncate", func() error {
		err := cmp.Or(f.permit(os.O_RDONLY), zoidfs.CheckSize(size))
		if err := f.channel.Agree("Truncate", []int64{size}, err, "the members give different sizes"); err != nil {
			return err
		}
		if f.mirrored {
			if done, err := f.extendMirrored(size); done || err != nil {
				return err
			}
		}
		if f.alone() {
			return f.local.Resize(f.group.Context(), size)
		}
		// No cache may still hold a byte that would make the file longer again.
		if err := f.storeForTruncate(f.local.Sync); err != nil {
			return err
		}
		if f.group.Rank() == 0 {
			err = f.local.Resize(f.group.Context(), size)
		}
		return f.agreeOnSize("Truncate", zoidfs.Revalidate, f.channel.Reduce("Truncate", group.Max, nil, err))
	})
}

func (f *File) storeForTruncate(commit commitFunc) error {
	err := f.store("Truncate", commit)
	f.behind.fail(err) // Sync and Close must say so too
	return err
}

// store has every member send what it holds back, and then commit its blocks.
func (f *File) store(call string, commit commitFunc) error {
	_ = f.behind.flush()
	err := f.meet(call, f.behind.clearFailure())
	return f.channel.Reduce(call, group.Max, nil, cmp.Or(commit(f.group.Context()), err))
}

// agreeOnSize takes the size from below. If the file is growing there, the smallest
// is the one up to which every aggregator has the bytes.
func (f *File) agreeOnSize(call string, check zoidfs.Check, failure error) error {
	if f.alone() && check == 0 {
		return failure
	}
	known := f.size.Load()
	attr, err := f.stack.FS().GetAttr(f.group.Context(), f.local.Handle(), check)
	if err == nil && attr.Size < known { // now, since others may write before this member has heard the result
		f.size.CompareAndSwap(known, attr.Size)
	}
	size := []int64{-attr.Size}
	err = f.channel.Reduce(call, group.Max, size, err)
	if err == nil {
		f.grow(-size[0])
	}
	return cmp.Or(failure, err)
}

// Close is collective. It stores what was written as Sync does, unless the file is mirrored. Only a group of one
// closes behind if its client does: in another, the next open could not tell. The file is closed even if Close fails.
func (f *File) Close() error {
	f.inUse.Lock()
	defer f.inUse.Unlock()
	if f.closed {
		return &fs.PathError{Op: "close", Path: f.name, Err: fs.ErrClosed}
	}
	f.closed = true
	defer f.release()
	f.awaitExchange()
	if f.firstTouch() && f.mode() != os.O_RDONLY && !f.mirrored { // moving a block to another pset waits for the back end
		f.behind.fail(cmp.Or(f.meet("Close", nil), f.gather()))
	}
	commit := f.local.SyncForClose
	if f.alone() && f.closing == CloseAsClient || f.mode() == os.O_RDONLY {
		commit = f.local.Flush
	}
	return f.named("close", f.store("Close", commit))
}

func (f *File) release() {
	f.channel.Close()
	f.behind.close()
	f.directory.grants.Wait()
	if f.firstTouch() {
		f.home.leaving.Wait()
	}
	if f.local != nil {
		f.local.Release()
	}
}

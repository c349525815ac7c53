package ioncache

import (
	"sync"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// A file is what the cache knows of one handle.
type file struct {
	handle zoidfs.Handle
	link   dlist.Node[file] // in table.idle; guarded by table.mu

	// mu guards the fields below, and the file's blocks. Release it only with table.unlock,
	// which tells the other parts what has changed. It is not held while the level below is
	// waited for. The lock order is:
	//
	//	file.mu → block.copying → table.mu → one leaf
	//
	// The leaves are pool.mu, dirtyQueue.mu, keeper.mu, fetcher.mu, readers.mu and clock.mu.
	// They and table.mu are shared by all files, so nobody waits for a file or copies bytes
	// while holding one. Whoever holds any lock may take a file's only with TryLock.
	mu        sync.Mutex
	changed   await.Signal
	gone      bool // it has been removed
	idle      bool // it is in table.idle
	forgotten bool // it is no longer in the table, and must be looked up again

	blockSet
	activity
	freshness
	length
	pinState
	queueState
	stability
	times
	lastReader lastReader
}

// A blockSet is the blocks of one file, by index.
//
// Invariants: a block is in held if and only if it has unsettled bytes. A dirty block is in
// exactly one of the lists, unless it is flying.
type blockSet struct {
	blocks map[int64]*block
	held   map[int64]*block
	lists  [dirtyLists]dlist.List[block] // by listID

	front watermark.Front[*zoidfs.Lease] // tells which writes continue the file
	pacer watermark.Pacer                // sizes the write-backs while it grows
}

// activity is what is being done to a file now.
type activity struct {
	calls   int
	writers int // those calls that are writes
	waiters int // those that are waiting, reads apart
	flights int // write-backs under way

	resizing  bool   // reads, writes and write-backs wait
	resizedAt moment // fetches begun before this are void
}

// freshness says which of a file's clean bytes may be served.
type freshness struct {
	checked, expired moment  // the file must be revalidated before use unless checked > expired
	validFrom        moment  // clean bytes from before this are void
	version          version // that the clean bytes have
}

// A pinState keeps a file open below, from before its first unstable write until after its
// last is stable.
type pinState struct {
	unpin    func() // nil while it is not pinned
	pinning  bool
	overflow bool // it was pinned beyond Config.MaxFiles
}

// length is what the cache knows of a file's size.
//
// Invariant: size may be too large, which a short fetch puts right, but is never too small for
// a reader who has revalidated.
type length struct {
	size    int64
	sized   moment // when the question that gave size was asked
	doubted moment // a size from before this may be too small
	grownAt moment // when an answer last made it larger

	// What this cache has written, which an answer from below may not show.
	heldEnd    int64  // no unsettled byte lies past this
	settledEnd int64  // nor any that has settled while a question was open
	settledAt  moment // when the latest of those settled
}

// unseenEnd returns the end of those writes that the level below may have
// known nothing of when it was asked.
func (l *length) unseenEnd(asked moment) int64 {
	if l.settledAt > asked {
		return max(l.heldEnd, l.settledEnd)
	}
	return l.heldEnd
}

// setSize takes the size from an answer that arrives now. One that may be older than what is
// known can only make the file longer.
func (l *length) setSize(size int64, asked, now moment) {
	if size > l.size {
		l.size, l.grownAt = size, now
	} else if l.mayShrink(asked) {
		l.size = size
	}
	l.sized = max(l.sized, asked)
}

// mayShrink reports whether the answer to a question is newer than all that is known of the size.
func (l *length) mayShrink(asked moment) bool { return asked > max(l.sized, l.grownAt) }

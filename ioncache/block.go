package ioncache

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/prefetch"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// maxPieces bounds the ranges in each of a block's sets, and so the memory
	// and time that tiny scattered writes can take.
	maxPieces = 2048

	// A few blocks at a time may have more. Ranks that interleave finely and are out of
	// step leave a block in many pieces just before they fill it, and to write it back then
	// would cost a request for each piece.
	maxFragmented, maxFragments = 32, 8 * maxPieces

	// briefCopy is the most bytes that are copied without letting go of the
	// file's lock.
	briefCopy = 8 << 10
)

// A block caches one aligned part of a file. Its unsettled bytes are those that the level
// below does not yet answer for.
//
// Invariants: every unsettled byte is valid. Each stage that has bytes knows its oldest write.
type block struct {
	data []byte

	// copying is held while a caller copies bytes in or out. It is taken under file.mu, when
	// the sets below already show the copy as done, and may be held longer. A write-back or a
	// fetch only waits for such copies: flying and fetch.direct keep later ones off its bytes.
	copying sync.RWMutex

	// file and index change only while the block is in no list. So they can also be read
	// by whoever finds it in a list of the pool or in a queue of the fetcher.
	file  *file
	index int64

	// While the block is in a list of the pool, link is guarded by pool.mu. loadedAt always is.
	link     dlist.Node[block]
	loadedAt allocation    // pool.allocations when it was marked unread
	votedAt  atomic.Uint64 // pool.allocations at the last vote, or 0

	// The fields below are guarded by file.mu. The lock of the pool or of the evicted block's
	// file hands them over to the next file.
	list       listID // see table.place
	changed    await.Signal
	waiters    int
	held       bool // it has unsettled bytes
	fragmented bool // it may have maxFragments pieces

	valid extent.Set
	asOf  moment // no clean byte is older than this moment

	// The unsettled bytes. A byte may be in several sets.
	dirty, flying, kept, sealing stage

	lastWrite writeNumber // the number of the latest write
	dirtyAt   time.Time   // of the oldest dirty byte
	urgent    bool        // to be written back whatever the policy says
	urgentAt  writeNumber // the cache's latest write when it joined the urgent list
	passed    bool        // its writer has moved on, so it counts as full
	follows   writeNumber // the number of the write that continued the file into this block, or 0
	parked    bool        // it is due, but the block that it follows is still on its way
	shares    shares      // whose the dirty bytes are
	inFlight  shares      // and the flying ones
	below     zoidfs.Span // the writes below that carried kept and sealing

	fetch fetch

	// unread marks a block that was fetched ahead and has not been used.
	unread bool
	stream *prefetch.Stream // that asked for it, if one did

	served int // bytes read since the last vote
}

// A listID names the list that a block is in.
type listID uint8

const (
	// The lists of a file's dirty blocks.
	partialList listID = iota // least recently modified first
	fullList                  // likewise
	urgentList                // in the order in which they became so
	parkedList                // due, but behind a block that is on its way

	// The lists of the pool.
	cleanList // or pool.hot, where only the pool moves it
	aheadList
	freeList

	noList

	queuedLists = urgentList + 1 // the lists that write-backs start from
	dirtyLists  = parkedList + 1
)

func (l listID) inFile() bool { return l < dirtyLists }

func (l listID) inPool() bool { return dirtyLists <= l && l < noList }

// A stage is the bytes of a block that are equally far on their way to storage.
type stage struct {
	extent.Set
	first writeNumber // the number of the oldest write among them
}

func (s *stage) empty() bool { return len(s.Set) == 0 }

// take moves all of from into s.
func (s *stage) take(from *stage) {
	switch {
	case from.empty():
	case s.empty():
		*s, *from = *from, *s
	default:
		s.AddAll(from.Set)
		s.first = min(s.first, from.first)
		from.Clear()
	}
}

func (b *block) stages() [4]*stage { return [4]*stage{&b.dirty, &b.flying, &b.kept, &b.sealing} }

func (b *block) maxPieces() int {
	if b.fragmented {
		return maxFragments
	}
	return maxPieces
}

func (b *block) whole() extent.Range { return extent.Range{Hi: int32(len(b.data))} }

func (b *block) offset() int64 { return b.index * int64(len(b.data)) }

// end returns the offset in the file after a stage's last byte, or 0.
func (b *block) end(s *stage) int64 {
	if s.empty() {
		return 0
	}
	return b.offset() + int64(s.Set[len(s.Set)-1].Hi)
}

// dropDirty forgets that the bytes in r are dirty, and whose they are.
func (b *block) dropDirty(r extent.Range) {
	b.dirty.Remove(r)
	b.shares.remove(r)
	if b.dirty.empty() {
		b.shares.clear()
	}
}

// retained reports whether b has written-back bytes that are not yet stable.
func (b *block) retained() bool { return !b.kept.empty() || !b.sealing.empty() }

// unsent returns the number of the oldest write that has not reached the level
// below, or 0.
func (b *block) unsent() writeNumber {
	switch {
	case b.dirty.empty() && b.flying.empty():
		return 0
	case b.dirty.empty():
		return b.flying.first
	case b.flying.empty():
		return b.dirty.first
	}
	return min(b.dirty.first, b.flying.first)
}

// rank orders the first blocks of the files' lists of one kind. The lowest leaves first.
func (b *block) rank() writeNumber {
	if b.list == urgentList {
		return b.urgentAt
	}
	return b.lastWrite
}

// assert panics if b breaks its own invariants or those of its file's blockSet.
func (b *block) assert() {
	if b.file.blocks[b.index] != b || b.held != (b.file.held[b.index] == b) {
		panic(fmt.Sprintf("ioncache: block %d (held: %v) is not where its file expects it", b.index, b.held))
	}
	for _, s := range b.stages() {
		for _, r := range s.Set[:min(len(s.Set), 32)] { // more would make long lists quadratic
			if !b.valid.Covers(r) || s.first == 0 {
				panic(fmt.Sprintf("ioncache: block %d has unsettled bytes %v of write %d, but valid bytes %v", b.index, r, s.first, b.valid))
			}
		}
	}
}

// awaitCopies returns once the copies that have begun are done.
func (b *block) awaitCopies() {
	b.copying.Lock()
	defer b.copying.Unlock()
}

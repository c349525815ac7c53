package ioncache

import (
	"fmt"
	"sync"
	"time"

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
	// cache's lock.
	briefCopy = 8 << 10
)

// A block caches one aligned part of a file. Its unsettled bytes are those that the level
// below does not yet answer for.
//
// Invariants: every unsettled byte is valid. Each stage that has bytes knows its oldest write.
type block struct {
	data []byte

	// copying is held while a caller copies bytes in or out. It is taken under core.mu, when
	// the sets below already show the copy as done, and may be held longer. A write-back or a
	// fetch only waits for such copies: flying and fetch.direct keep later ones off its bytes.
	copying sync.RWMutex

	file       *file
	index      int64
	link       dlist.Node[block] // see table.place
	changed    signal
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
	passed    bool        // its writer has moved on, so it counts as full
	follows   writeNumber // the number of the write that continued the file into this block, or 0
	parked    bool        // it is due, but the block that it follows is still on its way
	shares    shares      // whose the dirty bytes are
	inFlight  shares      // and the flying ones
	below     zoidfs.Span // the writes below that carried kept and sealing

	fetch fetch

	// unread marks a block that was fetched ahead and has not been used.
	unread   bool
	stream   *prefetch.Stream // that asked for it, if one did
	loadedAt allocation       // pool.allocations then

	served  int        // bytes read since the last vote
	votedAt allocation // pool.allocations then, or 0
}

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

// promote moves b to the end of its list, as the one most recently used.
func (b *block) promote() {
	if list := b.link.List(); list != nil && !b.urgent && !b.parked {
		list.PushBack(&b.link)
	}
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

// copyBytes runs do, which copies n bytes, under lock: the read or the write side of
// block.copying. A long copy releases mu, so the block may have been evicted on return.
func (c *core) copyBytes(lock sync.Locker, n int, do func()) {
	lock.Lock()
	if n > briefCopy {
		c.mu.Unlock()
		defer c.mu.Lock()
	}
	defer lock.Unlock()
	do()
}

// awaitCopies returns once the copies that have begun are done.
func (b *block) awaitCopies() {
	b.copying.Lock()
	defer b.copying.Unlock()
}

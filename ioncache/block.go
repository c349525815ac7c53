package ioncache

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/internal/race"
	"github.com/iofwd/iofwd/prefetch"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// maxPieces bounds the ranges in each of a block's sets, and so the memory
	// and time that tiny scattered writes can take.
	maxPieces = 2048

	// A few blocks at a time may have more. Ranks that interleave finely and are out
	// of step shred a block just before they fill it, and to write it back then would
	// cost a request for each shred.
	maxShredded, maxShreds = 32, 8 * maxPieces

	// briefCopy is the most bytes that are copied without letting go of the
	// cache's lock.
	briefCopy = 8 << 10
)

type block struct {
	data []byte

	// copying is taken under Cache.mu, when the sets below already show the
	// copy as done, and may outlast it. I/O to and from the level below only
	// passes through it: flying and fetch keep others off those bytes.
	copying sync.RWMutex

	file     *file
	index    int64
	link     dlist.Node[block] // see place
	changed  signal
	waiters  int
	held     bool // it has unsettled bytes, and is counted so
	shredded bool // it may have maxShreds pieces, and is counted so

	valid extent.Set
	asOf  moment // no clean byte is older than this moment

	// The unsettled bytes, all of them valid. A byte may be in several sets.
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
	if b.shredded {
		return maxShreds
	}
	return maxPieces
}

// shred raises b's limit of pieces, and reports whether it could.
func (c *Cache) shred(b *block) bool {
	if b.shredded || c.pool.shredded == maxShredded {
		return false
	}
	b.shredded = true
	c.pool.shredded++
	return true
}

// unshred puts the limit of a block that has settled back, and frees what it took.
func (c *Cache) unshred(b *block) {
	if !b.shredded {
		return
	}
	b.shredded = false
	c.pool.shredded--
	if len(b.valid) > maxPieces && !b.fetch.running {
		c.dropClean(b)
	}
	b.valid = slices.Clone(b.valid)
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

// freshen drops b's clean bytes if they are from before the moment since. It
// returns false if it has to but cannot yet: a running fetch would put older
// bytes in their place.
func (c *Cache) freshen(b *block, since moment) bool {
	if b.asOf >= since {
		return true
	}
	if b.fetch.running {
		return false
	}
	c.dropClean(b)
	return true
}

func (c *Cache) dropClean(b *block) {
	if len(b.valid) > 0 {
		c.markWasted(b)
	}
	b.valid.Clear()
	for _, s := range b.stages() {
		b.valid.AddAll(s.Set)
	}
	b.asOf = c.tick()
}

// place puts b into the one list that its state calls for, and keeps the counts
// that depend on that state. Call it after every change. It frees a block that
// has become useless.
func (c *Cache) place(b *block) {
	f, p := b.file, &c.pool
	if race.Enabled {
		b.assert()
	}
	if held := b.unsent() != 0 || b.retained(); held != b.held {
		b.held = held
		c.noteHeld(b)
	}
	if b.dirty.empty() {
		b.urgent, b.passed, b.parked = false, false, false
	}
	var list *dlist.List[block]
	switch {
	case !b.flying.empty():
	case b.parked:
		list = &f.parked
	case b.urgent:
		list = &c.flusher.urgent
	case b.passed || len(b.dirty.Set) == 1 && b.dirty.Set[0] == b.whole():
		list = &c.flusher.full
	case !b.dirty.empty():
		list = &c.flusher.partial
	case b.held || b.waiters > 0 || b.fetch.pending():
	case len(b.valid) == 0:
		c.evict(b)
		list = &p.free
	case b.unread:
		list = &p.ahead
	case b.link.List() == &p.favoured:
		list = &p.favoured
	default:
		list = &p.clean
	}
	if list == nil {
		b.link.Remove()
	} else if list != b.link.List() {
		list.PushBack(&b.link)
		if !b.held {
			p.room.broadcast()
		}
	}
	c.placeFile(f)
}

// promote moves b to the end of its list, as the one most recently used.
func (b *block) promote() {
	if list := b.link.List(); list != nil && !b.urgent && !b.parked {
		list.PushBack(&b.link)
	}
}

func (b *block) assert() {
	for _, s := range b.stages() {
		for _, r := range s.Set[:min(len(s.Set), 32)] { // more would make long lists quadratic
			if !b.valid.Covers(r) || s.first == 0 {
				panic(fmt.Sprintf("ioncache: block %d has unsettled bytes %v of write %d, but valid bytes %v", b.index, r, s.first, b.valid))
			}
		}
	}
}

// copyBytes runs do, which copies n bytes, under lock, which is a side of
// block.copying. The block may have been evicted by the time it returns.
func (c *Cache) copyBytes(lock sync.Locker, n int, do func()) {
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

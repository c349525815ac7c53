package ioncache

import (
	"slices"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/race"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxIdleFiles bounds the files of which only the attributes are remembered.
const maxIdleFiles = 4096

// A table finds files and their blocks, and keeps each in the list that its state calls for.
//
// Invariants: whoever changes a block calls place before releasing the lock, and whoever
// changes a file's pin, calls or pending writes calls placeFile. A file stays in the table
// while it has a block, a pin, a caller or a sync.
type table struct {
	clock *clock
	stats *Stats
	pool  *pool
	dirty *dirtyQueue

	files  map[zoidfs.Handle]*file
	idle   dlist.List[file] // those that could be forgotten, oldest first
	pinned dlist.List[file] // those with unstable writes
}

func (t *table) fileOf(h zoidfs.Handle) *file {
	f := t.files[h]
	if f == nil {
		f = &file{handle: h, blockSet: blockSet{blocks: map[int64]*block{}, held: map[int64]*block{}}}
		f.link.Value = f
		t.files[h] = f
	}
	return f
}

// placeFile unpins f when it can be, and forgets files that nothing refers to.
func (t *table) placeFile(f *file) {
	if f.unpin != nil {
		if f.writers > 0 || len(f.held) > 0 || !f.pending.Empty() || f.syncing {
			return
		}
		f.unpin()
		f.unpin, f.overflow = nil, false
		f.link.Remove()
	}
	if f.calls > 0 || len(f.blocks) > 0 || f.syncing {
		f.link.Remove()
		return
	}
	t.idle.PushBack(&f.link)
	for t.idle.Len() > maxIdleFiles {
		old := t.idle.Front()
		if changed := max(old.settledAt, old.sized); t.clock.askedBefore(changed) {
			if t.idle.Len() <= 2*maxIdleFiles {
				break // the answer will have to be corrected
			}
			t.clock.forgotAt = max(t.clock.forgotAt, changed)
		}
		old.link.Remove()
		delete(t.files, old.handle)
	}
}

// allocate returns an empty block of f, which the caller must fill or place, or nil if
// there is none. With demand, a caller is waiting for it.
func (t *table) allocate(f *file, index int64, demand bool) *block {
	b := t.pool.take(demand)
	if b == nil {
		return nil
	}
	if old := b.file; old != nil {
		t.evict(b)
		t.placeFile(old)
	}
	b.file, b.index, b.asOf, b.votedAt = f, index, t.clock.tick(), 0
	f.blocks[index] = b
	return b
}

// evict takes a block that has no unsettled bytes from its file.
func (t *table) evict(b *block) {
	t.pool.markWasted(b)
	b.valid.Clear()
	delete(b.file.blocks, b.index)
	b.file = nil
}

// place puts b into the one list that its state calls for, and keeps the counts
// that depend on that state. Call it after every change. It frees a block that
// has become useless.
func (t *table) place(b *block) {
	f, p := b.file, t.pool
	if race.Enabled {
		b.assert()
	}
	if held := b.unsent() != 0 || b.retained(); held != b.held {
		b.held = held
		t.noteHeld(b)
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
		list = &t.dirty.urgent
	case b.passed || len(b.dirty.Set) == 1 && b.dirty.Set[0] == b.whole():
		list = &t.dirty.full
	case !b.dirty.empty():
		list = &t.dirty.partial
	case b.held || b.waiters > 0 || b.fetch.pending():
	case len(b.valid) == 0:
		t.evict(b)
		list = &p.free
	case b.unread:
		list = &p.ahead
	case b.link.List() == &p.hot:
		list = &p.hot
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
	t.placeFile(f)
}

// noteHeld updates the counts after b.held has changed.
func (t *table) noteHeld(b *block) {
	f := b.file
	if b.held {
		f.held[b.index] = b
		t.pool.held++
		return
	}
	delete(f.held, b.index)
	b.follows = 0
	t.unfragment(b)
	if len(f.held) == 0 {
		f.heldEnd = 0
	}
	t.pool.held--
	t.pool.room.broadcast()
}

// unfragment puts the limit of a block that has settled back, and frees what it took.
func (t *table) unfragment(b *block) {
	if !b.fragmented {
		return
	}
	b.fragmented = false
	t.pool.fragmented--
	if len(b.valid) > maxPieces && !b.fetch.running {
		t.dropClean(b)
	}
	b.valid = slices.Clone(b.valid)
}

// eachHeld calls change for every block of f that has unsettled bytes, and then wakes the
// block's waiters and places it.
func (t *table) eachHeld(f *file, change func(*block)) {
	for _, b := range f.held {
		change(b)
		b.changed.broadcast()
		t.place(b)
	}
}

// hurry has b written back as soon as a worker is free.
func (t *table) hurry(b *block) {
	if !b.urgent && !b.dirty.empty() {
		b.urgent = true
		t.place(b)
		t.dirty.kick()
	}
}

// retire empties a stage whose bytes the level below now answers for.
func (t *table) retire(b *block, s *stage) {
	f := b.file
	if s.empty() {
		return
	}
	if !t.clock.askedBefore(f.settledAt) {
		f.settledEnd = 0
	}
	f.settledEnd, f.settledAt = max(f.settledEnd, b.end(s)), t.clock.tick()
	s.Clear()
}

// fenceFile drops the dirty bytes of expired leases, and finds the end of the unsettled bytes
// that remain.
func (t *table) fenceFile(f *file) {
	var end int64
	t.eachHeld(f, func(b *block) {
		t.fence(b)
		for _, s := range b.stages() {
			end = max(end, b.end(s))
		}
	})
	f.heldEnd = end
}

// dropStale drops b's clean bytes if they are from before the moment since. It
// returns false if it has to but cannot yet: a running fetch would put older
// bytes in their place.
func (t *table) dropStale(b *block, since moment) bool {
	if b.asOf >= since {
		return true
	}
	if b.fetch.running {
		return false
	}
	t.dropClean(b)
	return true
}

// dropClean forgets all of b but its unsettled bytes.
func (t *table) dropClean(b *block) {
	if len(b.valid) > 0 {
		t.pool.markWasted(b)
	}
	b.valid.Clear()
	for _, s := range b.stages() {
		b.valid.AddAll(s.Set)
	}
	b.asOf = t.clock.tick()
}

// invalidate voids f's clean bytes.
func (t *table) invalidate(f *file) { f.validFrom, f.version = t.clock.tick(), 0 }

// expire voids f's clean bytes and its size.
func (t *table) expire(f *file) {
	t.invalidate(f)
	f.expired = t.clock.tick()
}

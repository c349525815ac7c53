package ioncache

import (
	"slices"

	"github.com/iofwd/iofwd/internal/race"
)

// allocate returns an empty block of f, which the caller must fill or place, or nil if there is none.
// With demand, a caller is waiting for it. It never releases f's lock, nor waits for another file's:
// if only that stands in the way, it returns the busy file.
func (t *table) allocate(f *file, index int64, demand bool) (b *block, busy *file) {
	b, busy = t.pool.take(f, demand)
	if b == nil {
		return nil, busy
	}
	t.evictTaken(b, f)
	t.pool.allocations.Add(1)
	b.file, b.index, b.asOf = f, index, t.clock.tick()
	b.votedAt.Store(0)
	f.blocks[index] = b
	return b, nil
}

// freeOne waits for a file that allocate found busy, and frees the block that is to be used next.
// The caller holds no lock.
func (t *table) freeOne(busy *file) {
	busy.mu.Lock()
	defer t.unlock(busy)
	b, _ := t.pool.take(busy, true)
	if b != nil {
		t.evictTaken(b, busy)
		t.pool.put(b, freeList)
	}
}

// freeAbandoned frees an unread block whose reader is not coming, and reports whether there was one.
func (t *table) freeAbandoned(own *file) bool {
	b := t.pool.takeAbandoned(own)
	if b == nil {
		return false
	}
	t.evictTaken(b, own)
	t.pool.put(b, freeList)
	return true
}

// evictTaken evicts a block that the pool has given to the holder of own's lock, and releases the
// lock that came with it.
func (t *table) evictTaken(b *block, own *file) {
	old := b.file
	if old == nil {
		return
	}
	t.evict(b)
	if old != own {
		t.unlock(old)
	}
}

// evict takes a block from its file. It must have no unsettled bytes, and be in no list.
func (t *table) evict(b *block) {
	t.pool.markWasted(b)
	b.valid.Clear()
	delete(b.file.blocks, b.index)
	b.file = nil
}

// place puts b into the one list that its state calls for. Call it after every change. It frees
// a block that has no valid byte, no fetch and no waiter. Another file may take that at once,
// so the caller must not touch it again.
func (t *table) place(b *block) {
	if race.Enabled {
		b.assert()
	}
	if b.held && b.unsent() == 0 && !b.retained() {
		t.release(b)
	}
	if b.dirty.empty() {
		b.urgent, b.passed, b.parked = false, false, false
	}
	list := b.rightList()
	if list == b.list {
		return
	}
	if b.list.inPool() {
		t.pool.remove(b)
	} else {
		b.link.Remove()
	}
	b.list = list
	switch list {
	case urgentList:
		b.urgentAt = t.writes.last()
	case freeList:
		t.evict(b)
	}
	if list.inFile() {
		b.file.lists[list].PushBack(&b.link)
	} else if list.inPool() {
		t.pool.put(b, list)
	}
}

// rightList returns the list that b's state calls for.
func (b *block) rightList() listID {
	switch {
	case !b.flying.empty():
		return noList
	case b.parked:
		return parkedList
	case b.urgent:
		return urgentList
	case b.passed || len(b.dirty.Set) == 1 && b.dirty.Set[0] == b.whole():
		return fullList
	case !b.dirty.empty():
		return partialList
	case b.held || b.waiters > 0 || b.fetch.pending():
		return noList
	case len(b.valid) == 0:
		return freeList
	case b.unread:
		return aheadList
	}
	return cleanList
}

// promote moves b to the end of its list, as the one most recently used.
func (t *table) promote(b *block) {
	switch b.list {
	case partialList, fullList:
		b.file.lists[b.list].PushBack(&b.link)
	case cleanList, aheadList:
		t.pool.promote(b)
	}
}

// hold counts b among the blocks with unsettled bytes, just before it is written. It fails if
// there are too many.
func (t *table) hold(b *block) bool {
	if b.held {
		return true
	}
	b.held = t.pool.hold()
	if b.held {
		b.file.held[b.index] = b
	}
	return b.held
}

// release undoes hold, once b has settled.
func (t *table) release(b *block) {
	f := b.file
	delete(f.held, b.index)
	b.held, b.follows = false, 0
	t.unfragment(b)
	if len(f.held) == 0 {
		f.heldEnd = 0
	}
	t.pool.release()
}

// unfragment puts the limit of a block that has settled back, and frees what it took.
func (t *table) unfragment(b *block) {
	if !b.fragmented {
		return
	}
	b.fragmented = false
	t.pool.fragmented.Add(-1)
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
		b.changed.Broadcast()
		t.place(b)
	}
}

// hurry has b written back as soon as a worker is free.
func (t *table) hurry(b *block) {
	if !b.urgent && !b.dirty.empty() {
		b.urgent = true
		t.place(b)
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

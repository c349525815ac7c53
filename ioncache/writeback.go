package ioncache

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

type flusher struct {
	gauge watermark.Gauge
	wake  sync.Cond

	// The dirty blocks that are not flying. The first two are in order of
	// modification, the last in order of need.
	partial, full, urgent dlist.List[block]

	flights int
	resting bool // the level below is out of reach: only urgent blocks go
	polling bool // the level below is being asked what is stable
}

// waiting returns the number of dirty blocks that the watermarks govern.
func (fl *flusher) waiting() int { return fl.partial.Len() + fl.full.Len() }

// hurry has b written back as soon as a worker is free.
func (c *Cache) hurry(b *block) {
	if !b.urgent && !b.dirty.empty() {
		b.urgent = true
		c.place(b)
		c.kickFlusher()
	}
}

func (c *Cache) kickFlusher() {
	if b, _ := c.nextDue(); b != nil {
		c.flusher.wake.Signal()
	}
}

// nextDue returns the block to write back now, if any, and the most blocks that
// should go with it.
func (c *Cache) nextDue() (*block, int) {
	fl := &c.flusher
	load, urgent := c.load(), firstReady(&fl.urgent)
	load.Urgent = urgent != nil
	pick, most := fl.gauge.Due(load)
	switch pick {
	case watermark.PickUrgent:
		return urgent, most
	case watermark.PickFull:
		return firstReady(&fl.full), most
	case watermark.PickOldest:
		partial, full := firstReady(&fl.partial), firstReady(&fl.full)
		if partial == nil || full != nil && full.lastWrite < partial.lastWrite {
			return full, most
		}
		return partial, most
	}
	return nil, 0
}

// load describes the cache to the policy, apart from its urgent blocks.
func (c *Cache) load() watermark.Load {
	fl := &c.flusher
	return watermark.Load{
		Dirty: fl.waiting(), Held: c.pool.held, Writes: fl.flights, Reads: c.fetcher.demands,
		Starved: c.pool.starved > 0, Unreachable: fl.resting,
	}
}

func firstReady(list *dlist.List[block]) *block {
	b := list.Front()
	for b != nil && b.file.resizing {
		b = b.link.Next()
	}
	return b
}

// queueOverdue hurries the blocks that have been dirty too long, or whose
// writer has fallen silent.
func (c *Cache) queueOverdue(now time.Time) {
	fl := &c.flusher
	fl.resting = false
	for _, list := range [...]*dlist.List[block]{&fl.full, &fl.partial} {
		for b := list.Front(); b != nil; {
			next := b.link.Next()
			if fl.gauge.Overdue(now.Sub(b.dirtyAt)) || b.shares.fading() {
				c.stats.Aged++
				c.hurry(b)
			}
			b = next
		}
	}
	c.kickFlusher()
}

// A run is the blocks of one file that leave in one request, in rising order.
type run struct {
	file   *file
	blocks []*block
	req    zoidfs.IO
	guard  guard
}

func (c *Cache) writeBackWorker() {
	r := run{guard: guard{Context: c.background}}
	c.mu.Lock()
	defer c.mu.Unlock()
	for !c.closed {
		b, limit := c.nextDue()
		if b == nil {
			c.flusher.wake.Wait()
			continue
		}
		if first := c.firstInLine(b); first != nil {
			c.gather(&r, first, b, limit)
			c.writeBack(&r)
		}
	}
}

// gather makes a run that starts with first. It goes on to b, the block that is due,
// and takes along those around them that are ready too.
func (c *Cache) gather(r *run, first, b *block, limit int) {
	fl, f := &c.flusher, b.file
	lo, hi := c.layout.Gather(first.index, b.index, limit, func(index int64) watermark.Neighbour {
		next := f.held[index]
		if next == nil {
			return watermark.Neighbour{}
		}
		queue := next.link.List()
		return watermark.Neighbour{Ready: queue == &fl.full || queue == &fl.urgent, Follows: next.leader() != nil}
	})
	r.file, r.blocks = f, r.blocks[:0]
	for index := lo; index < hi; index++ {
		r.blocks = append(r.blocks, f.held[index])
	}
	if c.packScattered && b.link.List() != &fl.full {
		r.pack(b, limit)
	}
}

// packSearch bounds the blocks that pack looks at.
const packSearch = 256

// pack adds blocks of the same file that stand behind b in its queue, until r has limit
// blocks, or as many dirty bytes as one block holds.
func (r *run) pack(b *block, limit int) {
	room, next := len(b.data), b
	for _, b := range r.blocks {
		room -= b.dirty.Bytes()
	}
	for range packSearch {
		next = next.link.Next()
		if next == nil || room <= 0 || len(r.blocks) >= limit {
			break
		}
		if next.file == r.file && !slices.Contains(r.blocks, next) && r.mayJoin(next) {
			r.blocks, room = append(r.blocks, next), room-next.dirty.Bytes()
		}
	}
	slices.SortFunc(r.blocks, func(a, b *block) int { return cmp.Compare(a.index, b.index) })
}

func (c *Cache) writeBack(r *run) {
	f, req := r.file, &r.req
	req.Extents, req.Data = req.Extents[:0], req.Data[:0]
	r.guard.leases = r.guard.leases[:0]
	r.blocks = slices.DeleteFunc(r.blocks, func(b *block) bool {
		c.takeOff(b, &r.guard)
		for _, x := range b.flying.Set {
			req.Extents = extent.Append(req.Extents, x.In(b.offset()))
			req.Data = append(req.Data, b.data[x.Lo:x.Hi])
		}
		fenced := b.flying.empty()
		b.changed.broadcast()
		c.place(b)
		return fenced
	})
	if len(r.blocks) == 0 {
		return
	}
	req.Time, req.Verifier = f.modified, 0
	if c.keepUntilStable && (!f.pending.Empty() || f.syncing) { // it must not pass the replay of what is kept
		req.Verifier = uint64(f.verifier)
	}
	f.flights++
	c.flusher.flights++
	c.kickFlusher()

	c.mu.Unlock()
	for _, b := range r.blocks {
		b.awaitCopies()
	}
	receipt, err := c.below.Write(&r.guard, f.handle, req)
	c.mu.Lock()

	f.flights--
	c.flusher.flights--
	f.movedAt = c.tick()
	switch {
	case err == nil:
		c.landed(r, receipt)
	case errors.Is(err, errFenced):
		for _, b := range r.blocks {
			b.turnBack()
			b.urgent = true
		}
	case req.Verifier != 0 && errors.Is(err, zoidfs.ErrLost):
		for _, b := range r.blocks {
			b.turnBack()
			b.urgent = true
		}
		if f.verifier == verifier(req.Verifier) {
			c.lost(f)
			f.verifier, f.secured = 0, 0
		}
	case c.canWait(f, err):
		c.flusher.resting = true
		for _, b := range r.blocks {
			b.turnBack()
		}
		c.eachHeld(f, func(b *block) { b.urgent = false }) // or those that follow would try again at once
	default:
		first := c.ledger.Last()
		for _, b := range r.blocks {
			first = min(first, b.flying.first)
			if b.retained() { // older bytes under the failed ones cannot be sent again
				first = min(first, f.stable+1)
				b.kept.RemoveAll(b.flying.Set)
				b.sealing.RemoveAll(b.flying.Set)
			}
			b.flying.Clear()
		}
		c.fail(f, first, c.ledger.Last(), err)
	}
	for _, b := range r.blocks {
		b.inFlight.clear()
		b.changed.broadcast()
		c.place(b)
	}
	c.unpark(f)
	f.changed.broadcast()
	if err == nil {
		c.absorb(f, receipt)
	}
}

// landed records that the level below has taken a run.
func (c *Cache) landed(r *run, receipt zoidfs.Receipt) {
	f := r.file
	c.expect(f, receipt.Span)
	f.landedStale = time.Since(f.modified) >= staleWrite
	c.stats.WriteBacks++
	for _, b := range r.blocks {
		n := b.flying.Bytes()
		c.stats.WrittenBack += uint64(n)
		f.pendingBytes += int64(n)
		if !c.keepUntilStable {
			c.retire(b, &b.flying)
			continue
		}
		if !b.retained() {
			b.below = zoidfs.Span{}
		}
		b.below.Add(receipt.Span)
		b.kept.take(&b.flying)
	}
}

// fail records that f's writes from first to last may not have been stored.
// The caller drops their bytes.
func (c *Cache) fail(f *file, first, last writeNumber, cause error) {
	if c.expire(f); f.gone {
		return // a commit will find the handle stale
	}
	c.ledger.Fail(f.handle, first, last, cause)
	c.stats.Failures++
	c.failure = cause
	if now := time.Now(); now.Sub(f.loggedAt) > time.Minute {
		f.loggedAt = now
		c.running.Go(func() { // a log can block
			c.cfg.Logger.Error("write-back failed; the file's writers will be told", "handle", f.handle.String(), "cause", cause)
		})
	}
}

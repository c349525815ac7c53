package ioncache

import (
	"sync"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/watermark"
)

// A dirtyQueue holds the dirty blocks that wait for a write-back, and asks the policy
// which goes next.
//
// Invariant: a dirty block is in exactly one of the three lists, unless it is flying or parked.
// Whoever may have made a block due calls kick.
type dirtyQueue struct {
	pool  *pool
	gauge watermark.Gauge
	wake  sync.Cond // for the flusher's workers

	partial, full dlist.List[block] // least recently modified first
	urgent        dlist.List[block] // in the order in which they became so

	flights     int  // write-backs on their way
	reads       int  // fetches on their way that a reader waits for
	unreachable bool // the level below did not answer; cleared by the next timer
}

// waiting returns the number of dirty blocks that the watermarks govern.
func (q *dirtyQueue) waiting() int { return q.partial.Len() + q.full.Len() }

// kick wakes a worker if a block is due.
func (q *dirtyQueue) kick() {
	if b, _ := q.nextDue(); b != nil {
		q.wake.Signal()
	}
}

// nextDue returns the block to write back now, if any, and the most blocks that
// should go with it.
func (q *dirtyQueue) nextDue() (*block, int) {
	load, urgent := q.load(), firstReady(&q.urgent)
	load.Urgent = urgent != nil
	pick, most := q.gauge.Due(load)
	switch pick {
	case watermark.PickUrgent:
		return urgent, most
	case watermark.PickFull:
		return firstReady(&q.full), most
	case watermark.PickOldest:
		partial, full := firstReady(&q.partial), firstReady(&q.full)
		if partial == nil || full != nil && full.lastWrite < partial.lastWrite {
			return full, most
		}
		return partial, most
	}
	return nil, 0
}

// load describes the cache to the policy, apart from its urgent blocks.
func (q *dirtyQueue) load() watermark.Load {
	return watermark.Load{
		Dirty: q.waiting(), Held: q.pool.held, Writes: q.flights, Reads: q.reads,
		Starved: q.pool.starved > 0, Unreachable: q.unreachable,
	}
}

// firstReady returns the first block of a list whose file is not being resized.
func firstReady(list *dlist.List[block]) *block {
	b := list.Front()
	for b != nil && b.file.resizing {
		b = b.link.Next()
	}
	return b
}

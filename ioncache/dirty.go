package ioncache

import (
	"sync"

	"github.com/iofwd/iofwd/watermark"
)

// A dirtyQueue knows which files have blocks that wait for a write-back, and asks the policy
// which goes next. The blocks themselves stand in their file's lists, so a writer who only
// changes their order does not come here.
//
// Invariants: total is the sum of the files' reported backlogs, and the report of a file that is
// not locked is true. A file is in a heap if and only if it has reported blocks in the list of
// that kind, and no resize. Whoever changes the load in another way than by a report calls kick.
type dirtyQueue struct {
	*core
	pool *pool

	mu    sync.Mutex // a leaf; it guards the fields below, and every file's tickets
	wake  sync.Cond  // for the flusher's workers
	gauge watermark.Gauge
	heaps [queuedLists]ticketHeap

	total       backlog
	tally       tally
	reads       int         // fetches on their way that a reader waits for
	unreachable bool        // the level below did not answer; cleared by the next timer
	claims      claimNumber // those that have succeeded
}

// A backlog is how much write-back work there is, for one file or for all.
type backlog struct {
	blocks  [dirtyLists]int // in each list
	held    int             // blocks with unsettled bytes
	flights int             // write-backs on their way
}

func (b *backlog) replace(old, current backlog) {
	for list := range b.blocks {
		b.blocks[list] += current.blocks[list] - old.blocks[list]
	}
	b.held += current.held - old.held
	b.flights += current.flights - old.flights
}

// A tally counts work that is done. It is reported together with the backlog, so that
// [Cache.Stats] shows either all of the effects of a write-back or none.
type tally struct{ writeBacks, writtenBack, syncs uint64 }

// queueState is what a file and the dirtyQueue know of each other.
type queueState struct {
	tally tally // since the last report

	reported         backlog
	reportedResizing bool
	correctedFor     claimNumber // see dirtyQueue.claim

	tickets [queuedLists]ticket // guarded by dirtyQueue.mu
}

func (f *file) backlog() (b backlog) {
	for list := range f.lists {
		b.blocks[list] = f.lists[list].Len()
	}
	b.held, b.flights = len(f.held), f.flights
	return b
}

// hasNews reports whether f has changed in a way that the dirtyQueue must hear of.
func (f *file) hasNews() bool {
	return f.backlog() != f.reported || f.resizing != f.reportedResizing || f.tally != tally{}
}

// report takes in what has changed in f, and wakes a worker if a block is now due.
func (q *dirtyQueue) report(f *file) {
	if f.hasNews() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.reportLocked(f)
		q.kickLocked()
	}
}

func (q *dirtyQueue) reportLocked(f *file) {
	current := f.backlog()
	q.total.replace(f.reported, current)
	q.tally.writeBacks += f.tally.writeBacks
	q.tally.writtenBack += f.tally.writtenBack
	q.tally.syncs += f.tally.syncs
	f.tally, f.reported, f.reportedResizing = tally{}, current, f.resizing
	for list := range q.heaps {
		if first := f.lists[list].Front(); first != nil && !f.resizing {
			q.heaps[list].set(&f.tickets[list], f, first.rank())
		} else {
			q.heaps[list].remove(&f.tickets[list])
		}
	}
}

// kick wakes a worker if a block is due.
func (q *dirtyQueue) kick() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.kickLocked()
}

func (q *dirtyQueue) kickLocked() {
	if f, _, _ := q.dueLocked(); f != nil {
		q.wake.Signal()
	}
}

// await returns a file that has a block due, once there is one, or nil when the cache has closed.
// The caller locks the file, and then asks claim.
func (q *dirtyQueue) await() *file {
	q.mu.Lock()
	defer q.mu.Unlock()
	for !q.closed.Load() {
		if f, _, _ := q.dueLocked(); f != nil {
			return f
		}
		q.wake.Wait()
	}
	return nil
}

// claim returns the block to write back now, if it is one of f's, and the most blocks that should
// go with it. Otherwise the caller must go back to await.
//
// Writes to dirty blocks are not reported, so f's blocks may be younger than its tickets say.
// claim corrects those, but only once until some claim succeeds: two busy files would otherwise
// send the workers to each other for ever.
func (q *dirtyQueue) claim(f *file) (b *block, most int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if f.hasNews() || f.correctedFor <= q.claims {
		f.correctedFor = q.claims + 1
		q.reportLocked(f)
	}
	due, list, most := q.dueLocked()
	if due != f || q.closed.Load() {
		return nil, 0
	}
	q.claims++
	return f.lists[list].Front(), most
}

// dueLocked returns the file and the list whose first block is due, if any.
func (q *dirtyQueue) dueLocked() (f *file, list listID, most int) {
	pick, most := q.gauge.Due(q.loadLocked())
	switch pick {
	case watermark.PickUrgent:
		list = urgentList
	case watermark.PickFull:
		list = fullList
	case watermark.PickOldest:
		list = partialList
		if partial, full := q.heaps[partialList], q.heaps[fullList]; len(partial) == 0 || len(full) > 0 && full[0].rank < partial[0].rank {
			list = fullList
		}
	default:
		return nil, noList, 0
	}
	if len(q.heaps[list]) == 0 {
		return nil, noList, 0
	}
	return q.heaps[list][0].file, list, most
}

// load describes the cache to the policy.
func (q *dirtyQueue) load() watermark.Load {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.loadLocked()
}

func (q *dirtyQueue) loadLocked() watermark.Load {
	return watermark.Load{
		Dirty: q.total.blocks[partialList] + q.total.blocks[fullList],
		Held:  int(q.pool.held.Load()), Writes: q.total.flights, Reads: q.reads,
		Urgent: len(q.heaps[urgentList]) > 0, Starved: q.pool.starved.Load() > 0, Unreachable: q.unreachable,
	}
}

// totals returns the sums of what the files have reported.
func (q *dirtyQueue) totals() (backlog, tally) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.total, q.tally
}

// addReads changes the number of fetches that a reader waits for.
func (q *dirtyQueue) addReads(n int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.reads += n
	q.kickLocked()
}

func (q *dirtyQueue) setUnreachable(unreachable bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.unreachable = unreachable
	q.kickLocked()
}

// wakeAll lets the workers see that the cache has closed.
func (q *dirtyQueue) wakeAll() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.wake.Broadcast()
}

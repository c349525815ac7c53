package ioncache

import (
	"sync"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/prefetch"
	"github.com/iofwd/iofwd/zoidfs"
)

// fetchWorkers is how many reads from the level below run at once. Prefetches never take
// them all, so a demand finds one free.
const fetchWorkers = 2 * prefetch.Flights

// A fetcher reads blocks from the level below, for readers and ahead of them.
//
// Invariants: a block has at most one fetch queued or running, and is not evicted meanwhile.
// A fetch never overwrites a valid byte. A prefetch starts only when no demand is queued.
type fetcher struct {
	*core
	pool  *pool
	dirty *dirtyQueue
	table *table

	readers *readers

	mu                   sync.Mutex        // a leaf; it guards the fields below, and every block's fetch.link
	wake                 sync.Cond         // for the workers
	demanded, prefetches dlist.List[block] // the queues
	flights              int
}

// fetch is the state of a block's read from the level below.
type fetch struct {
	link    dlist.Node[block]
	want    extent.Range
	hint    zoidfs.Hint
	queued  bool // it is in a queue, or a worker has taken it from there and is about to lock the file
	running bool
	direct  extent.Set // bytes that it is reading straight into the block

	failures failureCount
	err      error // the latest
}

func (f *fetch) pending() bool { return f.running || f.queued }

// demand queues the fetch of r into b, for which none is running, before all
// prefetches.
func (ft *fetcher) demand(b *block, r extent.Range, hint zoidfs.Hint) {
	if b.fetch.pending() {
		r = extent.Range{Lo: min(r.Lo, b.fetch.want.Lo), Hi: max(r.Hi, b.fetch.want.Hi)}
		hint = b.fetch.hint
	}
	ft.queueFetch(&ft.demanded, b, r, hint)
}

func (ft *fetcher) queueFetch(queue *dlist.List[block], b *block, r extent.Range, hint zoidfs.Hint) {
	b.fetch.want, b.fetch.hint = r, hint
	ft.mu.Lock()
	current := b.fetch.link.List()
	if taken := b.fetch.queued && current == nil; !taken && current != queue {
		queue.PushBack(&b.fetch.link)
		ft.wake.Signal()
	}
	ft.mu.Unlock()
	b.fetch.queued = true
	ft.table.place(b)
}

// A fetchJob is a worker's storage for one fetch after another.
type fetchJob struct {
	question question
	req      zoidfs.IO
	extents  [1]zoidfs.Extent
	data     [1][]byte
}

func (ft *fetcher) work() {
	var job fetchJob
	for {
		b, demanded := ft.await()
		if b == nil {
			return
		}
		if demanded {
			ft.dirty.addReads(1)
		}
		f := b.file
		f.mu.Lock()
		b.fetch.queued = false
		if err := ft.fetchBlock(&job, b); err != nil {
			b.fetch.failures, b.fetch.err = b.fetch.failures+1, err
		}
		ft.finished(demanded)
		b.changed.Broadcast()
		ft.table.place(b)
		ft.table.unlock(f)
	}
}

// await takes the next block from the queues, once there is one, or returns nil when the cache has closed.
func (ft *fetcher) await() (b *block, demanded bool) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	for !ft.closed.Load() {
		b = ft.demanded.Front()
		demanded = b != nil
		if !demanded && ft.flights < prefetch.Flights {
			b = ft.prefetches.Front()
		}
		if b != nil {
			b.fetch.link.Remove()
			ft.flights++
			return b, demanded
		}
		ft.wake.Wait()
	}
	return nil, false
}

// finished ends a fetch. It wakes no worker for a prefetch that may now start: the caller goes back to await.
func (ft *fetcher) finished(demanded bool) {
	if demanded {
		ft.dirty.addReads(-1)
	}
	ft.mu.Lock()
	defer ft.mu.Unlock()
	ft.flights--
}

// wakeAll lets the workers see that the cache has closed.
func (ft *fetcher) wakeAll() {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	ft.wake.Broadcast()
}

// fetchBlock reads what b wants and does not have.
func (ft *fetcher) fetchBlock(job *fetchJob, b *block) error {
	f, r := b.file, b.fetch.want
	ft.table.dropStale(b, f.validFrom)
	r.Hi = int32(max(0, min(int64(r.Hi), f.size-b.offset())))
	if r.Lo >= r.Hi || b.valid.Covers(r) || f.resizing {
		return nil
	}
	r.Lo = b.valid.Gap(r).Lo

	// Valid bytes may be newer than those below, so a fetch that overlaps any goes
	// into a scratch buffer, and only the gaps are copied from there.
	buf, direct := b.data[r.Lo:r.Hi], !b.valid.Overlaps(r)
	if direct {
		b.fetch.direct.Add(r)
		defer b.fetch.direct.Clear()
	} else {
		scratch := bufpool.Get(r.Len())
		defer bufpool.Put(scratch)
		buf = scratch.Bytes
	}
	start := b.offset() + int64(r.Lo)
	job.extents[0], job.data[0] = zoidfs.Extent{Offset: start, Length: int64(r.Len())}, buf
	job.req = zoidfs.IO{Extents: job.extents[:], Data: job.data[:], Hint: b.fetch.hint}
	ft.counts.fetches.Add(1)
	b.fetch.running = true
	var n int64
	asked, err := ft.table.ask(f, &job.question, func() (err error) {
		b.awaitCopies()
		n, err = ft.below.Read(ft.background, f.handle, &job.req)
		return err
	})
	b.fetch.running = false
	if err != nil || f.resizing || asked < f.resizedAt {
		return err
	}

	if n < int64(r.Len()) {
		// The file ends there below. Up to our own writes lies a hole, but
		// beyond them zeros would hide what others append.
		end := max(start+n, f.unseenEnd(asked))
		if end < f.size && f.mayShrink(asked) {
			f.setSize(end, asked, ft.clock.tick())
			ft.table.invalidate(f) // it has been truncated elsewhere
		}
		r.Hi = int32(min(int64(r.Hi), end-b.offset()))
		clear(buf[n:r.Len()])
	}
	if !direct {
		b.copying.Lock()
		for gap := b.valid.Gap(r); gap.Len() > 0; gap = b.valid.Gap(extent.Range{Lo: gap.Hi, Hi: r.Hi}) {
			copy(b.data[gap.Lo:gap.Hi], buf[gap.Lo-r.Lo:])
		}
		b.copying.Unlock()
	}
	b.valid.Add(r)
	return nil
}

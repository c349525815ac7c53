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

	wake                 sync.Cond         // for the workers
	demanded, prefetches dlist.List[block] // the queues, by block.fetch.link
	flights              int
	readers              *readers
}

// fetch is the state of a block's read from the level below.
type fetch struct {
	link    dlist.Node[block]
	want    extent.Range
	hint    zoidfs.Hint
	running bool
	direct  extent.Set // bytes that it is reading straight into the block

	failures failureCount
	err      error // the latest
}

func (f *fetch) pending() bool { return f.running || f.link.List() != nil }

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
	if b.fetch.link.List() != queue {
		queue.PushBack(&b.fetch.link)
		ft.wake.Signal()
	}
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
	ft.mu.Lock()
	defer ft.mu.Unlock()
	for !ft.closed {
		b, demands := ft.demanded.Front(), 1
		if b == nil && ft.flights < prefetch.Flights {
			b, demands = ft.prefetches.Front(), 0
		}
		if b == nil {
			ft.wake.Wait()
			continue
		}
		b.fetch.link.Remove()
		ft.flights, ft.dirty.reads = ft.flights+1, ft.dirty.reads+demands
		if err := ft.fetchBlock(&job, b); err != nil {
			b.fetch.failures, b.fetch.err = b.fetch.failures+1, err
		}
		ft.flights, ft.dirty.reads = ft.flights-1, ft.dirty.reads-demands
		b.changed.broadcast()
		ft.table.place(b)
		ft.dirty.kick()
	}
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
	ft.stats.Fetches++
	b.fetch.running = true
	var n int64
	asked, err := ft.ask(&job.question, func() (err error) {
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

package ioncache

import "sync/atomic"

// Stats holds a cache's levels and counters.
type Stats struct {
	BlockSize int64 `json:"block_size"`
	Blocks    int   `json:"blocks"`
	High      int   `json:"high_blocks"`
	Low       int   `json:"low_blocks"`
	Used      int   `json:"used_blocks"`
	Dirty     int   `json:"dirty_blocks"` // waiting to be written back
	Held      int   `json:"held_blocks"`  // dirty, on their way, or kept until stable

	Admitted         uint64 `json:"admitted_blocks"` // taken into the cache
	Aged             uint64 `json:"aged_blocks"`     // written back because they had been dirty for long
	Hits             uint64 `json:"hits"`            // reads that waited for nothing
	Misses           uint64 `json:"misses"`
	Fetches          uint64 `json:"fetches"` // reads from below, prefetches included
	Prefetches       uint64 `json:"prefetches"`
	PrefetchesUsed   uint64 `json:"prefetches_used"`
	PrefetchesWasted uint64 `json:"prefetches_wasted"`
	WriteBacks       uint64 `json:"write_backs"` // writes to the level below
	WrittenBack      uint64 `json:"written_back_bytes"`
	Syncs            uint64 `json:"syncs"`  // commits of the level below
	Stalls           uint64 `json:"stalls"` // waits for a free block
	Replayed         uint64 `json:"replayed_bytes"`
	Fenced           uint64 `json:"fenced_bytes"` // dropped because a lease expired
	Failures         uint64 `json:"failures"`     // failed write-backs and syncs
}

// counts holds the counters of [Stats] that are not in a tally.
type counts struct {
	hits, misses, fetches                        atomic.Uint64
	prefetches, prefetchesUsed, prefetchesWasted atomic.Uint64
	aged, stalls, replayed, fenced, failures     atomic.Uint64
}

// Stats returns the present levels and counters.
func (c *Cache) Stats() Stats {
	s := Stats{BlockSize: c.cfg.Block, Blocks: c.cfg.Marks.Capacity, High: c.cfg.Marks.High, Low: c.cfg.Marks.Low}

	// The levels come first, so the counters include all that has led to them.
	total, tally := c.dirty.totals()
	for _, n := range total.blocks {
		s.Dirty += n
	}
	s.Held, s.Used, s.Admitted = total.held, c.pool.used(), uint64(c.pool.now())
	s.WriteBacks, s.WrittenBack, s.Syncs = tally.writeBacks, tally.writtenBack, tally.syncs

	n := &c.counts
	s.Hits, s.Misses, s.Fetches = n.hits.Load(), n.misses.Load(), n.fetches.Load()
	s.PrefetchesUsed, s.PrefetchesWasted, s.Prefetches = n.prefetchesUsed.Load(), n.prefetchesWasted.Load(), n.prefetches.Load()
	s.Aged, s.Stalls, s.Replayed = n.aged.Load(), n.stalls.Load(), n.replayed.Load()
	s.Fenced, s.Failures = n.fenced.Load(), n.failures.Load()
	return s
}

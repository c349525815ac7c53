package ioncache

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

// Stats returns the present levels and counters.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.stats
	s.BlockSize, s.Blocks, s.High, s.Low = c.cfg.Block, c.cfg.Marks.Capacity, c.cfg.Marks.High, c.cfg.Marks.Low
	s.Used, s.Held = c.pool.made-c.pool.free.Len(), c.pool.held
	s.Admitted = uint64(c.pool.allocations)
	s.Dirty = c.dirty.waiting() + c.dirty.urgent.Len()
	for f := c.table.pinned.Front(); f != nil; f = f.link.Next() {
		s.Dirty += f.parked.Len()
	}
	return s
}

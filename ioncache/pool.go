package ioncache

import (
	"context"
	"fmt"
	"hash/maphash"
	"slices"

	"github.com/dgraph-io/ristretto/v2"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/race"
	"github.com/iofwd/iofwd/prefetch"
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// A pool owns the cache's memory, cut into blocks, and finds the one to use next.
//
// Invariants: a block in one of the pool's lists has no unsettled bytes, no fetch and no
// waiter, so it can be taken at once. Only those in free belong to no file. held, fragmented
// and unread are the numbers of blocks with the flag of that name.
type pool struct {
	marks     watermark.Policy
	budget    prefetch.Budget
	blockSize int
	reserved  bool // see Config.Reserve
	stats     *Stats

	memory      []byte
	made        int // blocks cut from memory so far
	allocations allocation

	held, fragmented, unread int

	// The blocks that can be taken, least recently used first.
	free  dlist.List[block]
	clean dlist.List[block]
	hot   dlist.List[block] // clean; ristretto rated it hot, so it survived an eviction pass
	ahead dlist.List[block] // fetched ahead and unread

	room    signal // a block can be taken, or fewer are held
	starved int    // callers waiting for that

	// popular is told of reads, and asked which blocks are hot. It holds only keys:
	// nothing depends on its being prompt or right.
	popular *ristretto.Cache[uint64, struct{}]
	seed    maphash.Seed
}

func newPool(cfg Config, budget prefetch.Budget, stats *Stats) (p *pool, err error) {
	p = &pool{marks: cfg.Marks, budget: budget, blockSize: int(cfg.Block), reserved: cfg.Reserve, stats: stats}
	size := int(cfg.Block) * cfg.Marks.Capacity
	if race.Enabled { // the detector watches only the heap
		p.memory = make([]byte, size)
	} else {
		// Outside the heap, the blocks do not let garbage grow to their size.
		p.memory, err = unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
		if err != nil {
			return nil, fmt.Errorf("cannot reserve %d bytes for the cache: %w", size, err)
		}
		_ = unix.Madvise(p.memory, unix.MADV_HUGEPAGE) // only speed depends on it
	}
	p.seed = maphash.MakeSeed()
	p.popular, err = ristretto.NewCache(&ristretto.Config[uint64, struct{}]{
		NumCounters:        max(16*int64(cfg.Marks.Capacity), 1024),
		MaxCost:            int64(cfg.Marks.Capacity) * 3 / 4,
		BufferItems:        1,
		IgnoreInternalCost: true,
	})
	return p, err
}

// populate has the kernel supply the pages, without changing any that are in use.
func (p *pool) populate(ctx context.Context) {
	for chunk := range slices.Chunk(p.memory, 2<<20) {
		if ctx.Err() != nil || unix.Madvise(chunk, unix.MADV_POPULATE_WRITE) != nil { // before Linux 5.14
			return
		}
	}
}

func (p *pool) close() error {
	p.popular.Close()
	if race.Enabled {
		return nil
	}
	return unix.Munmap(p.memory)
}

// take returns the block to use next, or nil if there is none. If it still belongs to a file,
// the caller must evict it. Only for a demand does take give up an unread block.
func (p *pool) take(demand bool) *block {
	b := p.free.Back()
	if b == nil && p.made < p.marks.Capacity && !p.streaming() {
		b = &block{data: p.memory[p.made*p.blockSize:][:p.blockSize:p.blockSize]}
		b.link.Value, b.fetch.link.Value = b, b
		p.made++
	}
	if b == nil {
		b = p.victim(demand)
	}
	if b != nil {
		b.link.Remove()
		p.allocations++
	}
	return b
}

// streaming reports whether the oldest clean block was written and never
// read. Using that again costs far less than touching new memory.
func (p *pool) streaming() bool {
	b := p.clean.Front()
	return !p.reserved && b != nil && b.votedAt == 0
}

func (p *pool) victim(demand bool) *block {
	spare := watermark.Spare{Clean: p.clean.Len(), Hot: p.hot.Len(), Unread: p.ahead.Len(), Streaming: p.streaming()}
	spare.Abandoned = spare.Unread > 0 && p.abandoned(p.ahead.Front())
	return p.blockAt(p.marks.Evict(spare, demand, func(v watermark.Victim) bool {
		b := p.blockAt(v)
		hot := p.isHot(b)
		if hot {
			p.hot.PushBack(&b.link)
		}
		return hot
	}))
}

func (p *pool) blockAt(v watermark.Victim) *block {
	switch v {
	case watermark.OldestClean:
		return p.clean.Front()
	case watermark.OldestHot:
		return p.hot.Front()
	case watermark.OldestUnread:
		return p.ahead.Front()
	case watermark.NewestUnread:
		return p.ahead.Back()
	}
	return nil
}

func (p *pool) key(b *block) uint64 {
	type blockKey struct {
		handle zoidfs.Handle
		index  int64
	}
	return maphash.Comparable(p.seed, blockKey{b.file.handle, b.index})
}

// vote tells ristretto that n bytes of b were read. One pass over a block is one vote,
// however small its reads, or every scan would look popular.
func (p *pool) vote(b *block, n int) {
	if b.votedAt == 0 || b.served >= len(b.data) || p.allocations-b.votedAt > allocation(p.marks.Capacity/2) {
		b.served, b.votedAt = 0, p.allocations
		key := p.key(b)
		if _, known := p.popular.Get(key); !known {
			p.popular.Set(key, struct{}{}, 1)
		}
	}
	b.served += n
}

func (p *pool) isHot(b *block) bool {
	_, known := p.popular.GetTTL(p.key(b)) // unlike Get, this is no vote
	return known
}

// mayFragment reports whether b's limit of pieces can be raised.
func (p *pool) mayFragment(b *block) bool { return !b.fragmented && p.fragmented < maxFragmented }

// fragment raises b's limit of pieces, until it has settled.
func (p *pool) fragment(b *block) {
	b.fragmented = true
	p.fragmented++
}

// abandoned reports whether an unread block has waited too long for its reader.
func (p *pool) abandoned(b *block) bool {
	return p.budget.Abandoned(uint64(p.allocations - b.loadedAt))
}

// markAhead records that b is being fetched ahead of a reader, for stream if that is not nil.
func (p *pool) markAhead(b *block, stream *prefetch.Stream) {
	if !b.unread {
		p.unread++
	}
	b.unread, b.stream, b.loadedAt = true, stream, p.allocations
}

func (p *pool) markUsed(b *block) {
	if stream := p.unmark(b); stream != nil {
		p.stats.PrefetchesUsed++
		stream.Used()
	}
}

func (p *pool) markWasted(b *block) {
	if stream := p.unmark(b); stream != nil {
		p.stats.PrefetchesWasted++
		stream.Wasted()
	}
}

func (p *pool) unmark(b *block) *prefetch.Stream {
	stream := b.stream
	if b.unread {
		p.unread--
	}
	b.unread, b.stream = false, nil
	return stream
}

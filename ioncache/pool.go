package ioncache

import (
	"context"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/ristretto/v2"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/race"
	"github.com/iofwd/iofwd/prefetch"
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// A pool owns the cache's memory, cut into blocks, and finds the one to use next.
//
// Invariants: a block in one of the pool's lists has no unsettled bytes, no fetch and no
// waiter, so whoever has its file's lock can take it at once. Only those in free belong to no
// file. held, fragmented and unread are the numbers of blocks with the flag of that name.
type pool struct {
	marks     watermark.Policy
	budget    prefetch.Budget
	blockSize int
	reserved  bool // see Config.Reserve
	counts    *counts
	memory    []byte

	// popular is told of reads, and asked which blocks are hot. It holds only keys:
	// nothing depends on its being prompt or right.
	popular *ristretto.Cache[uint64, struct{}]
	seed    maphash.Seed

	fragmented, unread atomic.Int64
	starved            atomic.Int64 // callers waiting for room

	mu     sync.Mutex // a leaf; it guards the fields below, though the atomic ones are read without it
	made   int        // blocks cut from memory so far
	held   atomic.Int64
	lent   map[*byte]struct{} // by the first byte of the block
	closed bool
	room   await.Signal // a block can be taken, or fewer are held

	allocations atomic.Uint64

	// The blocks that can be taken, least recently used first.
	free  dlist.List[block]
	clean dlist.List[block]
	hot   dlist.List[block] // clean; ristretto rated it hot, so it survived an eviction pass
	ahead dlist.List[block] // fetched ahead and unread
}

func newPool(cfg Config, budget prefetch.Budget, counts *counts) (p *pool, err error) {
	p = &pool{marks: cfg.Marks, budget: budget, blockSize: int(cfg.Block), reserved: cfg.Reserve, counts: counts, lent: map[*byte]struct{}{}}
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

// close frees the memory, except that the blocks which are lent stay usable until they are given back.
func (p *pool) close() error {
	p.popular.Close()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	return p.freeMemory()
}

// maxBusy bounds the blocks that one eviction passes over because their files are locked.
const maxBusy = 8

// take returns the block to use next, for a caller who has locked own. If the block still belongs to
// a file, that file is locked too, and the caller must evict it. Only for a demand does take give up
// an unread block. If it finds none because other files are locked, it returns one of those.
func (p *pool) take(own *file, demand bool) (b *block, busy *file) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.free.Len() > 0:
		b = p.free.Back()
		b.link.Remove()
		b.list = noList
		return b, nil
	case p.made < p.marks.Capacity && !p.streaming():
		b = &block{data: p.memory[p.made*p.blockSize:][:p.blockSize:p.blockSize], list: noList}
		b.link.Value, b.fetch.link.Value = b, b
		p.made++
		return b, nil
	}
	victim := p.victim(demand)
	if victim == nil {
		return nil, nil
	}
	for b, passed := victim, 0; b != nil && passed < maxBusy; b, passed = b.link.Next(), passed+1 {
		seized := seize(b, own)
		if seized {
			return b, nil
		}
	}
	return nil, victim.file
}

// takeAbandoned is like take, but returns only an unread block that has waited too long for its reader.
func (p *pool) takeAbandoned(own *file) *block {
	p.mu.Lock()
	defer p.mu.Unlock()
	b := p.ahead.Front()
	if b == nil || !p.abandoned(b) {
		return nil
	}
	seized := seize(b, own)
	if !seized {
		return nil
	}
	return b
}

// seize locks b's file, unless that is own, and takes b out of its list in the pool. It fails
// rather than wait for the file. The caller holds pool.mu.
func seize(b *block, own *file) bool {
	locked := b.file == own || b.file.mu.TryLock()
	if locked {
		b.link.Remove()
		b.list = noList
	}
	return locked
}

// put adds b, which is in no list, to the end of one of the pool's.
func (p *pool) put(b *block, list listID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	b.list = list
	switch list {
	case cleanList:
		p.clean.PushBack(&b.link)
	case aheadList:
		p.ahead.PushBack(&b.link)
	default:
		p.free.PushBack(&b.link)
	}
	p.room.Broadcast()
}

// remove takes b out of its list in the pool.
func (p *pool) remove(b *block) {
	p.mu.Lock()
	defer p.mu.Unlock()
	b.link.Remove()
}

// promote moves b to the end of its list in the pool.
func (p *pool) promote(b *block) {
	p.mu.Lock()
	defer p.mu.Unlock()
	b.link.List().PushBack(&b.link)
}

// whenSpare returns a channel that is closed when a block may have become available, or nil if one is.
func (p *pool) whenSpare() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.made < p.marks.Capacity || p.free.Len()+p.clean.Len()+p.hot.Len()+p.ahead.Len() > 0 {
		return nil
	}
	return p.room.Next()
}

// stalls reports whether so many blocks are held that a writer must wait for one more.
func (p *pool) stalls() bool { return p.marks.Stalls(int(p.held.Load())) }

// whenFewerHeld returns a channel that is closed when writers may no longer stall, or nil if they do not.
func (p *pool) whenFewerHeld() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.stalls() {
		return nil
	}
	return p.room.Next()
}

// hold counts one more block as held, unless writers stall.
func (p *pool) hold() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stalls() {
		return false
	}
	p.held.Add(1)
	return true
}

// release undoes hold.
func (p *pool) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.held.Add(-1)
	p.room.Broadcast()
}

// used returns the number of blocks that belong to a file.
func (p *pool) used() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.made - p.free.Len()
}

// now returns the number of allocations so far.
func (p *pool) now() allocation { return allocation(p.allocations.Load()) }

// streaming reports whether the oldest clean block was written and never
// read. Using that again costs far less than touching new memory. The caller holds mu.
func (p *pool) streaming() bool {
	b := p.clean.Front()
	return !p.reserved && b != nil && b.votedAt.Load() == 0
}

// victim returns the block that the policy would evict, if any. The caller holds mu.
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
	votedAt, now := allocation(b.votedAt.Load()), p.now()
	if votedAt == 0 || b.served >= len(b.data) || now-votedAt > allocation(p.marks.Capacity/2) {
		b.served = 0
		b.votedAt.Store(uint64(now))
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

// fragment raises b's limit of pieces until it has settled, unless too many blocks have that already.
func (p *pool) fragment(b *block) {
	for !b.fragmented {
		n := p.fragmented.Load()
		if n >= maxFragmented {
			return
		}
		b.fragmented = p.fragmented.CompareAndSwap(n, n+1)
	}
}

// abandoned reports whether an unread block has waited too long for its reader. The caller holds mu.
func (p *pool) abandoned(b *block) bool {
	return p.budget.Abandoned(uint64(p.now() - b.loadedAt))
}

// markAhead records that b is being fetched ahead of a reader, for stream if that is not nil.
func (p *pool) markAhead(b *block, stream *prefetch.Stream) {
	if !b.unread {
		p.unread.Add(1)
	}
	b.unread, b.stream = true, stream
	p.mu.Lock()
	defer p.mu.Unlock()
	b.loadedAt = p.now()
}

func (p *pool) markUsed(b *block) {
	if stream := p.unmark(b); stream != nil {
		p.counts.prefetchesUsed.Add(1)
		stream.Used()
	}
}

func (p *pool) markWasted(b *block) {
	if stream := p.unmark(b); stream != nil {
		p.counts.prefetchesWasted.Add(1)
		stream.Wasted()
	}
}

func (p *pool) unmark(b *block) *prefetch.Stream {
	stream := b.stream
	if b.unread {
		p.unread.Add(-1)
	}
	b.unread, b.stream = false, nil
	return stream
}

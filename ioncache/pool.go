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
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// A pool owns the blocks and chooses which clean one to give up.
type pool struct {
	memory      []byte
	made        int        // blocks cut from memory so far
	allocations allocation // the clock by which blocks age
	held        int        // blocks with unsettled bytes
	shredded    int        // those of them that may have many pieces

	// The blocks that can be had, least recently used first.
	free     dlist.List[block]
	clean    dlist.List[block]
	favoured dlist.List[block] // clean, and spared once on the judge's word
	ahead    dlist.List[block] // fetched ahead and unread

	room    signal // a block can be had, or fewer are held
	starved int    // callers waiting for that

	// The judge is told of reads and asked which blocks are worth keeping. It
	// holds only keys: nothing depends on its being prompt or right.
	judge *ristretto.Cache[uint64, struct{}]
	seed  maphash.Seed
}

func (p *pool) init(cfg Config) (err error) {
	size := int(cfg.Block) * cfg.Marks.Capacity
	if race.Enabled { // the detector watches only the heap
		p.memory = make([]byte, size)
	} else {
		// Outside the heap, the blocks do not let garbage grow to their size.
		p.memory, err = unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
		if err != nil {
			return fmt.Errorf("cannot reserve %d bytes for the cache: %w", size, err)
		}
		_ = unix.Madvise(p.memory, unix.MADV_HUGEPAGE) // only speed depends on it
	}
	p.seed = maphash.MakeSeed()
	p.judge, err = ristretto.NewCache(&ristretto.Config[uint64, struct{}]{
		NumCounters:        max(16*int64(cfg.Marks.Capacity), 1024),
		MaxCost:            int64(cfg.Marks.Capacity) * 3 / 4,
		BufferItems:        1,
		IgnoreInternalCost: true,
	})
	return err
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
	p.judge.Close()
	if race.Enabled {
		return nil
	}
	return unix.Munmap(p.memory)
}

func (p *pool) key(b *block) uint64 {
	type blockKey struct {
		handle zoidfs.Handle
		index  int64
	}
	return maphash.Comparable(p.seed, blockKey{b.file.handle, b.index})
}

// vote tells the judge that n bytes of b were read. One pass over a block is
// one vote, however small its reads, or every scan would look popular.
func (c *Cache) vote(b *block, n int) {
	p := &c.pool
	if b.votedAt == 0 || b.served >= len(b.data) || p.allocations-b.votedAt > allocation(c.cfg.Marks.Capacity/2) {
		b.served, b.votedAt = 0, p.allocations
		key := p.key(b)
		if _, known := p.judge.Get(key); !known {
			p.judge.Set(key, struct{}{}, 1)
		}
	}
	b.served += n
}

func (p *pool) worthKeeping(b *block) bool {
	_, known := p.judge.GetTTL(p.key(b)) // unlike Get, this is no vote
	return known
}

// allocate returns an empty block of f, which the caller must fill or place, or
// nil if none can be had. Only for a demand does it give up an unread block.
func (c *Cache) allocate(f *file, index int64, demand bool) *block {
	p := &c.pool
	b := p.free.Back()
	if b == nil && p.made < c.cfg.Marks.Capacity && !c.streaming() {
		size := int(c.cfg.Block)
		b = &block{data: p.memory[p.made*size:][:size:size]}
		b.link.Value, b.fetch.link.Value = b, b
		p.made++
	}
	if b == nil {
		if b = c.victim(demand); b == nil {
			return nil
		}
		old := b.file
		c.evict(b)
		c.placeFile(old)
	}
	p.allocations++
	b.link.Remove()
	b.file, b.index, b.asOf, b.votedAt = f, index, c.tick(), 0
	f.blocks[index] = b
	return b
}

// streaming reports whether the oldest clean block was written and never
// read. Using that again costs far less than touching new memory.
func (c *Cache) streaming() bool {
	b := c.pool.clean.Front()
	return !c.cfg.Reserve && b != nil && b.votedAt == 0
}

func (c *Cache) victim(demand bool) *block {
	p := &c.pool
	spare := watermark.Spare{Clean: p.clean.Len(), Hot: p.favoured.Len(), Unread: p.ahead.Len(), Streaming: c.streaming()}
	spare.Abandoned = spare.Unread > 0 && c.abandoned(p.ahead.Front())
	return p.blockAt(c.cfg.Marks.Evict(spare, demand, func(v watermark.Victim) bool {
		b := p.blockAt(v)
		hot := p.worthKeeping(b)
		if hot {
			p.favoured.PushBack(&b.link)
		}
		return hot
	}))
}

func (p *pool) blockAt(v watermark.Victim) *block {
	switch v {
	case watermark.OldestClean:
		return p.clean.Front()
	case watermark.OldestHot:
		return p.favoured.Front()
	case watermark.OldestUnread:
		return p.ahead.Front()
	case watermark.NewestUnread:
		return p.ahead.Back()
	}
	return nil
}

// evict takes a block that has no unsettled bytes from its file.
func (c *Cache) evict(b *block) {
	c.markWasted(b)
	b.valid.Clear()
	delete(b.file.blocks, b.index)
	b.file = nil
}

// waitForRoom waits until a block may be free, and sees to it that one will be.
func (k *call) waitForRoom() error {
	if k.noWait {
		return zoidfs.ErrWouldBlock
	}
	k.stats.Stalls++
	k.pool.starved++
	defer func() { k.pool.starved-- }()
	k.kickFlusher()
	k.relieve()
	return k.wait(&k.pool.room)
}

package ioncache

import (
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/prefetch"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxReaders bounds the readers whose patterns are followed.
const maxReaders = 8192

type readerKey struct {
	handle zoidfs.Handle
	reader uint64
}

type readers = simplelru.LRU[readerKey, *prefetch.Reader]

func newReaders() *readers {
	r, _ := simplelru.NewLRU[readerKey, *prefetch.Reader](maxReaders, nil) // fails only for a size below 1
	return r
}

// advise shows the read to the prefetch policy, once, and queues what that asks
// for.
func (rd *read) advise() {
	c, f, req := rd.Cache, rd.file, rd.req
	if rd.advised || c.cfg.Depth == 0 || f.size <= c.cfg.Block {
		return
	}
	rd.advised = true
	key := readerKey{f.handle, req.Reader}
	reader, ok := c.fetcher.readers.Get(key)
	if !ok {
		reader = new(prefetch.Reader)
		c.fetcher.readers.Add(key, reader)
	}
	policy := prefetch.Policy{Block: c.cfg.Block, MaxDepth: c.cfg.Depth}
	stream := reader.Read(policy, req.Extents[0].Offset, req.Extents[len(req.Extents)-1].End(), prefetch.Pattern(req.Hint))
	if stream == nil {
		return
	}
	stream.Ahead(policy, f.size, func(index int64) bool {
		b, ok := c.fetcher.fetchable(f, index)
		if b != nil {
			c.stats.Prefetches++
			c.pool.markAhead(b, stream)
			c.fetcher.queueFetch(&c.fetcher.prefetches, b, b.whole(), zoidfs.Hint(stream.Pattern()))
		}
		return ok
	})
}

// fetchable returns the block at index if it should be fetched ahead of its
// reader, and nil if it need not be. It returns false if there is no room:
// unread blocks take at most half of the cache, and nobody waits for their sake.
func (ft *fetcher) fetchable(f *file, index int64) (*block, bool) {
	b := f.blocks[index]
	if b != nil {
		inFile := extent.Range{Hi: int32(min(ft.cfg.Block, f.size-b.offset()))}
		if b.fetch.pending() || b.asOf >= f.validFrom && b.valid.Covers(inFile) {
			return nil, true
		}
		ft.table.dropStale(b, f.validFrom)
		return b, true
	}
	if ft.budget.Full(ft.pool.unread) {
		oldest := ft.pool.ahead.Front()
		if oldest == nil || !ft.pool.abandoned(oldest) {
			return nil, false
		}
		ft.table.dropClean(oldest)
		ft.table.place(oldest)
	}
	b = ft.table.allocate(f, index, false)
	return b, b != nil
}

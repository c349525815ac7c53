package ioncache

import (
	"sync"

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

// readers remembers the patterns of the most recent readers. Each is guarded by the lock of its file.
type readers struct {
	mu     sync.Mutex // a leaf; it guards recent
	recent *simplelru.LRU[readerKey, *prefetch.Reader]
}

func newReaders() *readers {
	recent, _ := simplelru.NewLRU[readerKey, *prefetch.Reader](maxReaders, nil) // fails only for a size below 1
	return &readers{recent: recent}
}

// A lastReader is the one who read a file last, and will likely read it next.
type lastReader struct {
	id      uint64
	pattern *prefetch.Reader // nil if there has been none
}

// of returns the pattern of one of f's readers.
func (r *readers) of(f *file, id uint64) *prefetch.Reader {
	if f.lastReader.pattern == nil || f.lastReader.id != id {
		f.lastReader = lastReader{id, r.lookUp(readerKey{f.handle, id})}
	}
	return f.lastReader.pattern
}

func (r *readers) lookUp(key readerKey) *prefetch.Reader {
	r.mu.Lock()
	defer r.mu.Unlock()
	reader, ok := r.recent.Get(key)
	if !ok {
		reader = new(prefetch.Reader)
		r.recent.Add(key, reader)
	}
	return reader
}

// advise shows the read to the prefetch policy, once, and queues what that asks
// for.
func (rd *read) advise() {
	c, f, req := rd.Cache, rd.file, rd.req
	if rd.advised || c.cfg.Depth == 0 || f.size <= c.cfg.Block {
		return
	}
	rd.advised = true
	reader := c.fetcher.readers.of(f, req.Reader)
	policy := prefetch.Policy{Block: c.cfg.Block, MaxDepth: c.cfg.Depth}
	stream := reader.Read(policy, req.Extents[0].Offset, req.Extents[len(req.Extents)-1].End(), prefetch.Pattern(req.Hint))
	if stream == nil {
		return
	}
	stream.Ahead(policy, f.size, func(index int64) bool {
		b, ok := c.fetcher.fetchable(f, index)
		if b != nil {
			c.counts.prefetches.Add(1)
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
	if ft.budget.Full(int(ft.pool.unread.Load())) {
		freed := ft.table.freeAbandoned(f)
		if !freed {
			return nil, false
		}
	}
	b, _ = ft.table.allocate(f, index, false)
	return b, b != nil
}

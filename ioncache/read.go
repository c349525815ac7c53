package ioncache

import (
	"context"
	"time"

	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

// sizeAge is how long a read that meets the end of the file trusts that it is
// still the end.
const sizeAge = time.Second

// A read is the state of one call to Read.
type read struct {
	call
	req   *zoidfs.IO
	since moment // older clean bytes will not do

	missed     bool
	advised    bool
	rechecked  bool
	lookedUpTo int64 // every block of the request before this one has been asked for
}

// Read implements [zoidfs.FS].
func (c *Cache) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	size, err := req.Size()
	if err != nil {
		return 0, err
	}
	k, err := c.begin(ctx, h, req.NoWait)
	if err != nil {
		return 0, err
	}
	k.reading = true
	rd := read{call: k, req: req}
	defer rd.end()
	if err := rd.validate(); err != nil || size == 0 {
		return 0, err
	}
	rd.since = rd.file.validFrom
	n, err := rd.run()
	if err != nil {
		return 0, err
	}
	if rd.missed {
		c.counts.misses.Add(1)
	} else {
		c.counts.hits.Add(1)
	}
	rd.advise()
	return n, nil
}

func (rd *read) run() (total int64, err error) {
	f, data := rd.file, iovec.Over(rd.req.Data)
	for i, e := range rd.req.Extents {
		for pos := e.Offset; pos < e.End(); {
			if err := rd.awaitResize(); err != nil {
				return 0, err
			}
			if pos >= f.size {
				if rd.rechecked || f.sized > f.doubted && time.Duration(rd.clock.tick()-f.sized) < sizeAge {
					return total, nil
				}
				if err := rd.refresh(0); err != nil {
					return 0, err
				}
				rd.rechecked, rd.since = true, f.validFrom
				continue
			}
			index, r := rd.locate(pos, min(e.End(), f.size))
			b := f.blocks[index]
			if b == nil || !rd.table.dropStale(b, rd.since) || !b.valid.Covers(r) {
				if err := rd.miss(index, r, rd.req.Extents[i:]); err != nil {
					return 0, err
				}
				continue
			}
			rd.pool.markUsed(b)
			rd.pool.vote(b, r.Len())
			if !b.held {
				rd.table.place(b)
				rd.table.promote(b)
			}
			rd.copyBytes(b.copying.RLocker(), r.Len(), func() {
				if rd.req.Taker != nil && len(rd.req.Extents) == 1 && int64(r.Len()) == e.Length {
					rd.req.Taker.Take(b.data[r.Lo:r.Hi])
				} else {
					data.Scatter(b.data[r.Lo:r.Hi])
				}
			})
			pos, total = pos+int64(r.Len()), total+int64(r.Len())
		}
	}
	return total, nil
}

// miss waits for r to be fetched into the block at index, or for something else
// to change. The first of rest is the extent that needs it.
func (rd *read) miss(index int64, r extent.Range, rest []zoidfs.Extent) error {
	if rd.noWait {
		return zoidfs.ErrWouldBlock
	}
	rd.missed = true
	b := rd.file.blocks[index]
	if b == nil {
		var err error
		b, err = rd.allocate(index)
		if b == nil {
			return err
		}
	}
	// Whoever shares another's fetch does not share its failure, but tries next.
	mine, failures := !b.fetch.running, b.fetch.failures
	if mine {
		rd.fetcher.demand(b, rd.around(b, r, rest), rd.req.Hint)
	}
	rd.lookAhead(index, rest)
	rd.advise()
	// As a waiter, the read keeps b from being freed until it has seen the outcome.
	rd.addWaiters(b, 1)
	defer rd.addWaiters(b, -1)
	if err := rd.wait(&b.changed); err != nil {
		return err
	}
	if mine && b.fetch.failures != failures {
		return b.fetch.err
	}
	return nil
}

// around returns the part of b to fetch for the sake of r. A list of extents or a hint
// promises more reads, so those fetch the whole block.
func (rd *read) around(b *block, r extent.Range, rest []zoidfs.Extent) extent.Range {
	if !rd.fetchParts || len(rest) > 1 || rd.req.Hint != (zoidfs.Hint{}) || len(b.valid) >= b.maxPieces() {
		return b.whole()
	}
	lo, hi := rd.budget.Around(int64(r.Lo), int64(r.Hi), rd.file.size, func(lo, hi int64) bool {
		return b.valid.Overlaps(extent.Range{Lo: int32(lo), Hi: int32(hi)})
	})
	return extent.Range{Lo: int32(lo), Hi: int32(hi)}
}

// lookAhead asks for the blocks that the request needs after index, so that
// they are fetched side by side.
func (rd *read) lookAhead(index int64, rest []zoidfs.Extent) {
	f, block := rd.file, rd.cfg.Block
	budget, last := rd.budget.Lookahead(), index
	for _, e := range rest {
		for pos := max(e.Offset, (last+1)*block); pos < min(e.End(), f.size); pos = (last + 1) * block {
			last, budget = pos/block, budget-1
			if budget < 0 {
				return
			}
			if last < rd.lookedUpTo {
				continue
			}
			b, ok := rd.fetcher.fetchable(f, last)
			if !ok {
				return
			}
			if b != nil {
				rd.pool.markAhead(b, nil)
				rd.fetcher.demand(b, b.whole(), rd.req.Hint)
			}
			rd.lookedUpTo = last + 1
		}
	}
}

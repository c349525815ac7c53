package ioncache

import (
	"context"
	"time"

	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

// Write implements [zoidfs.FS]. It waits only when the cache is full, or for
// bytes that are on their way to or from the level below.
func (c *Cache) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	if _, err := req.Size(); err != nil {
		return zoidfs.Receipt{}, err
	}
	// Only a write of one visit is sure not to meet a wait halfway.
	visits := visitor{block: c.cfg.Block, rest: req.Extents}
	v, more := visits.next()
	if req.NoWait && len(visits.rest) > 0 {
		return zoidfs.Receipt{}, zoidfs.ErrWouldBlock
	}
	lease, made, now := zoidfs.LeaseOf(ctx), c.timeOf(req), time.Now()
	k, err := c.begin(ctx, h, req.NoWait)
	if err != nil {
		return zoidfs.Receipt{}, err
	}
	defer k.end()
	f := k.file
	f.writers++
	defer func() { f.writers-- }()
	if err := k.pin(); err != nil {
		return zoidfs.Receipt{}, err
	}

	var first, last writeNumber
	data := iovec.Over(req.Data)
	for ; more; v, more = visits.next() {
		b, err := k.writable(&v, lease)
		if err != nil {
			return zoidfs.Receipt{}, err
		}
		if b.dirty.empty() && req.Hint == (zoidfs.Hint{}) { // an aggregator's blocks will be filled
			c.flusher.markPassed(f, b.index)
		}
		last = c.recordWrite(b, &v, lease, now)
		if first == 0 {
			first = last
		}
		f.modify(made)
		c.copyIn(b, &v, &data)
		c.dirty.kick()
	}
	if f.overflow {
		if err := k.settle(); err != nil {
			return zoidfs.Receipt{}, err
		}
	}
	return c.keeper.ledger.Receipt(h, first, last, f.stable), nil
}

func (c *Cache) copyIn(b *block, v *visit, data *iovec.Cursor) {
	c.copyBytes(&b.copying, v.bytes, func() {
		for i := range v.extents {
			r := v.at(i)
			data.Gather(b.data[r.Lo:r.Hi])
		}
	})
}

// locate returns the block that holds pos, and its part of the bytes up to end.
func (c *Cache) locate(pos, end int64) (int64, extent.Range) {
	index := pos / c.cfg.Block
	base := index * c.cfg.Block
	return index, extent.Range{Lo: int32(pos - base), Hi: int32(min(end-base, c.cfg.Block))}
}

// pin makes sure that what is written now can be written back later.
func (k *call) pin() error {
	f := k.file
	if err := k.validate(); err != nil {
		return err
	}
	for f.pinning {
		if err := k.wait(&f.changed); err != nil {
			return err
		}
	}
	if k.noWait && (f.unpin == nil || f.overflow) {
		return zoidfs.ErrWouldBlock
	}
	if f.unpin != nil {
		return nil
	}
	var unpin func()
	f.pinning = true
	err := k.unlocked(func() (err error) {
		unpin, err = zoidfs.Pin(k.ctx, k.below, f.handle)
		return err
	})
	f.pinning = false
	f.changed.broadcast()
	if err != nil {
		return err
	}
	f.unpin, f.overflow, f.stable = unpin, k.table.pinned.Len() >= k.cfg.MaxFiles, k.keeper.ledger.Last()
	f.modified = time.Time{} // the level below has the time of all earlier writes
	k.table.pinned.PushBack(&f.link)
	return nil
}

// writable returns the block of a visit once its ranges may be overwritten.
func (k *call) writable(v *visit, lease *zoidfs.Lease) (*block, error) {
	f, index := k.file, v.index
	for {
		err := k.awaitResize()
		if err != nil {
			return nil, err
		}
		b := f.blocks[index]
		full := k.cfg.Marks.Stalls(k.pool.held)
		if b == nil && !full {
			b = k.table.allocate(f, index, true)
		}
		switch {
		case b == nil || full && !b.held:
			err = k.waitForRoom()
		case v.overlaps(b.flying.Set) || v.overlaps(b.fetch.direct):
			err = k.waitFor(b)
		case max(len(b.dirty.Set), b.shares.pieces) >= maxPieces && k.pool.mayFragment(b):
			k.pool.fragment(b)
		case max(len(b.dirty.Set), b.shares.pieces) >= b.maxPieces() || !b.shares.canOverwrite(lease, v, b.dirty.Set):
			k.table.hurry(b)
			err = k.waitFor(b)
		case len(b.kept.Set) >= b.maxPieces():
			k.keeper.startSync(f)
			err = k.waitFor(b)
		default:
			return b, nil
		}
		if err != nil {
			return nil, err
		}
	}
}

// recordWrite records a write in b, and returns its number.
func (c *Cache) recordWrite(b *block, v *visit, lease *zoidfs.Lease, now time.Time) writeNumber {
	f := b.file
	c.table.dropStale(b, f.validFrom)
	if len(b.valid) >= 4*b.maxPieces() && !b.fetch.running {
		c.table.dropClean(b)
	}
	c.pool.markWasted(b)
	b.lastWrite = c.keeper.ledger.Next()
	if b.dirty.empty() {
		b.dirty.first, b.dirtyAt = b.lastWrite, now
	}
	for i := range v.extents {
		r := v.at(i)
		b.valid.Add(r)
		b.dirty.Add(r)
		b.shares.add(lease, r)
		continues := r.Len() > 0 && f.front.Write(lease, v.base+int64(r.Lo), v.base+int64(r.Hi))
		if continues && r.Lo == 0 {
			b.follows = b.lastWrite
		}
	}
	c.table.place(b)
	b.promote()

	f.heldEnd, f.ownTime, f.version = max(f.heldEnd, v.hi), now, 0
	f.size = max(f.size, v.hi)
	return b.lastWrite
}

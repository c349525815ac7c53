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
		k.copyIn(b, &v, &data)
	}
	if f.overflow {
		if err := k.settle(); err != nil {
			return zoidfs.Receipt{}, err
		}
	}
	return c.keeper.receipt(f, first, last), nil
}

func (k *call) copyIn(b *block, v *visit, data *iovec.Cursor) {
	k.copyBytes(&b.copying, v.bytes, func() {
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
	f.changed.Broadcast()
	if err != nil {
		return err
	}
	k.table.pin(f, unpin)
	k.keeper.follow(f)
	f.modified = time.Time{} // the level below has the time of all earlier writes
	return nil
}

// writable returns the block of a visit once its ranges may be overwritten. The block counts as
// held, so the caller must record a write in it.
func (k *call) writable(v *visit, lease *zoidfs.Lease) (*block, error) {
	for {
		if err := k.awaitResize(); err != nil {
			return nil, err
		}
		b := k.file.blocks[v.index]
		var ready bool
		var err error
		switch {
		case (b == nil || !b.held) && k.pool.stalls():
			err = k.waitForRoom(k.pool.whenFewerHeld())
		case b == nil:
			b, err = k.allocate(v.index)
			ready = b != nil
		default:
			ready, err = k.clearWay(b, v, lease)
		}
		if err != nil {
			return nil, err
		}
		if !ready {
			continue
		}
		held := k.table.hold(b)
		if held {
			return b, nil
		}
		k.table.place(b) // the writer of another file was quicker
	}
}

// clearWay reports whether a visit can be written into b now. If not, it has waited for b to change.
func (k *call) clearWay(b *block, v *visit, lease *zoidfs.Lease) (ready bool, err error) {
	if v.overlaps(b.flying.Set) || v.overlaps(b.fetch.direct) {
		return false, k.waitFor(b)
	}
	pieces := max(len(b.dirty.Set), b.shares.pieces)
	if pieces >= maxPieces {
		k.pool.fragment(b)
	}
	switch {
	case pieces >= b.maxPieces() || !b.shares.canOverwrite(lease, v, b.dirty.Set):
		k.table.hurry(b)
	case len(b.kept.Set) >= b.maxPieces():
		k.keeper.startSync(k.file)
	default:
		return true, nil
	}
	return false, k.waitFor(b)
}

// recordWrite records a write in b, and returns its number.
func (c *Cache) recordWrite(b *block, v *visit, lease *zoidfs.Lease, now time.Time) writeNumber {
	f := b.file
	c.table.dropStale(b, f.validFrom)
	if len(b.valid) >= 4*b.maxPieces() && !b.fetch.running {
		c.table.dropClean(b)
	}
	c.pool.markWasted(b)
	b.lastWrite = c.writes.next()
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
	c.table.promote(b)

	f.heldEnd, f.ownTime, f.version = max(f.heldEnd, v.hi), now, 0
	f.size = max(f.size, v.hi)
	return b.lastWrite
}

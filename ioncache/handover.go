package ioncache

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"syscall"

	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

// These calls let caches that cooperate move a part of a file from one to another.
// Their caller must see to it that nobody reads or writes that part meanwhile.

// A Handover is what a cache held of a part of a file.
type Handover struct {
	Clean, Dirty zoidfs.IO
}

// ErrScattered says that bytes lie in too many pieces to be worth moving.
var ErrScattered = zoidfs.Errorf(syscall.E2BIG, "the cached bytes lie in too many pieces")

// over yields the blocks that hold some of e, and their part of it.
func (k *call) over(e zoidfs.Extent) iter.Seq2[*block, extent.Range] {
	return func(yield func(*block, extent.Range) bool) {
		for pos := e.Offset; pos < e.End(); {
			index, r := k.locate(pos, e.End())
			if b := k.file.blocks[index]; b != nil && !yield(b, r) {
				return
			}
			pos += int64(r.Len())
		}
	}
}

// awaitQuiet returns when no byte of e is on its way to or from the level below, or could be
// sent there again. With store, none is dirty either.
func (k *call) awaitQuiet(e zoidfs.Extent, store bool) error {
	if err := zoidfs.CheckEvict(e); err != nil {
		return err
	}
	for {
		if err := k.awaitResize(); err != nil {
			return err
		}
		var busy *block
		for b, r := range k.over(e) {
			switch {
			case store && b.dirty.Overlaps(r):
				k.table.hurry(b)
			case b.kept.Overlaps(r):
				k.keeper.startSync(k.file) // if one is running, its end wakes the block too
			case !b.flying.Overlaps(r) && !b.sealing.Overlaps(r) && !b.fetch.running:
				continue
			}
			busy = b
		}
		if busy == nil {
			return nil
		}
		if err := k.waitFor(busy); err != nil {
			return err
		}
	}
}

// forget drops e, which must be quiet.
func (k *call) forget(e zoidfs.Extent) {
	for b, r := range k.over(e) {
		b.valid.Remove(r)
		b.dropDirty(r)
		b.changed.Broadcast()
		k.table.place(b)
	}
	k.file.doubted = k.clock.tick() // whoever has the bytes next may make the file longer
}

// Evict implements [zoidfs.Evicter], for this cache alone.
func (c *Cache) Evict(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent) error {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return err
	}
	defer k.end()
	if c.overBackEnd {
		// What has been written back is known no more, but is not stable until it is synced.
		// And the back end may have a cache of its own.
		if err := k.awaitQuiet(e, true); err != nil {
			return err
		}
		if f := k.file; !f.pending.Empty() || f.syncing {
			if err := k.sync(); err != nil {
				return err
			}
		}
		if err := k.unlocked(func() error { return errorOf(c.below.GetAttr(ctx, h, zoidfs.Revalidate)) }); err != nil {
			return err
		}
	}
	if err := k.awaitQuiet(e, true); err != nil {
		return err
	}
	k.forget(e)
	return nil
}

func errorOf(_ zoidfs.Attr, err error) error { return err }

// Yield takes e out of a cache that retains, dirty bytes included: to store those is
// now up to the caller. If they and the clean ones have more than limit extents, it
// fails with ErrScattered and takes nothing.
func (c *Cache) Yield(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent, limit int) (got Handover, err error) {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return got, err
	}
	defer k.end()
	if err := k.awaitQuiet(e, false); err != nil {
		return got, err
	}
	for b, r := range k.over(e) {
		c.table.dropStale(b, k.file.validFrom)
		b.awaitCopies()
		clean := slices.Clone(b.valid)
		clean.RemoveAll(b.dirty.Set)
		b.copyOut(&got.Clean, clean, r)
		b.copyOut(&got.Dirty, b.dirty.Set, r)
	}
	if len(got.Clean.Extents)+len(got.Dirty.Extents) > limit {
		return Handover{}, ErrScattered
	}
	k.forget(e)
	return got, nil
}

// copyOut appends to io a copy of the bytes that are both in s and in r.
func (b *block) copyOut(io *zoidfs.IO, s extent.Set, r extent.Range) {
	var data []byte
	for _, x := range s {
		if x = (extent.Range{Lo: max(x.Lo, r.Lo), Hi: min(x.Hi, r.Hi)}); x.Len() > 0 {
			io.Extents = extent.Append(io.Extents, x.In(b.offset()))
			data = append(data, b.data[x.Lo:x.Hi]...)
		}
	}
	io.Data = append(io.Data, data)
}

// Offer caches clean bytes that another cache has yielded, as far as there is room. It
// spares a read from below, and nothing depends on it.
func (c *Cache) Offer(ctx context.Context, h zoidfs.Handle, clean *zoidfs.IO) error {
	if _, err := clean.Size(); err != nil {
		return err
	}
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return err
	}
	defer k.end()
	f, data := k.file, iovec.Over(clean.Data)
	visits := visitor{block: c.cfg.Block, rest: clean.Extents}
	for v, more := visits.next(); more && !f.resizing; v, more = visits.next() {
		b := f.blocks[v.index]
		if b == nil {
			b, _ = c.table.allocate(f, v.index, false)
		}
		if b == nil {
			break
		}
		c.table.dropStale(b, f.validFrom)
		if b.fetch.running || v.overlaps(b.valid) || len(b.valid) >= maxPieces {
			data.Skip(v.bytes)
			c.table.place(b)
			continue
		}
		for i := range v.extents {
			b.valid.Add(v.at(i))
		}
		c.pool.vote(b, 0) // or it would pass for a block that was written and will never be read
		c.table.place(b)
		f.size = max(f.size, v.hi)
		k.copyIn(b, &v, &data)
	}
	return nil
}

// Dirty returns, for each block of h that has bytes still to be written back, the extent
// that spans them.
func (c *Cache) Dirty(h zoidfs.Handle) (extents []zoidfs.Extent) {
	f := c.table.find(h)
	if f == nil {
		return nil
	}
	defer c.table.unlock(f)
	for _, b := range f.held {
		if !b.dirty.empty() {
			start := b.offset() + int64(b.dirty.Set[0].Lo)
			extents = append(extents, zoidfs.Extent{Offset: start, Length: b.end(&b.dirty) - start})
		}
	}
	slices.SortFunc(extents, func(a, b zoidfs.Extent) int { return cmp.Compare(a.Offset, b.Offset) })
	return extents
}

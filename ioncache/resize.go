package ioncache

import (
	"context"
	"slices"
	"syscall"

	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/zoidfs"
)

// Resize implements [zoidfs.FS]. Bytes past the new end are dropped from every
// stage, so neither a write-back nor a replay brings them back.
func (c *Cache) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	if err := zoidfs.CheckSize(size); err != nil {
		return err
	}
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return err
	}
	defer k.end()
	f := k.file
	if err := k.awaitResize(); err != nil {
		return err
	}
	f.resizing = true
	defer func() {
		f.resizing, f.resizedAt = false, c.clock.tick()
		f.changed.Broadcast()
	}()
	for f.flights > 0 {
		if err := k.wait(&f.changed); err != nil {
			return err
		}
	}
	// The bytes here must be cut if and only if those below are, so the answer is
	// waited for. If an error leaves that unknown, the writes past the new end fail.
	if c.finishResizes {
		ctx = context.WithoutCancel(ctx)
	}
	began, made := c.clock.tick(), c.timeBelow()
	if err := k.unlocked(func() error { return c.below.Resize(ctx, h, size) }); err != nil {
		c.table.expire(f)
		if mayHaveHappened(err) && f.heldEnd > size {
			c.keeper.fail(f, f.stable+1, c.writes.last(), err)
			c.table.cut(f, size)
		}
		return err
	}
	c.table.cut(f, size)
	f.shown = made
	f.version = 0
	if f.sized > began { // that answer may be from after the resize
		size = max(size, f.size)
	}
	now := c.clock.tick()
	f.setSize(size, now, now)
	return nil
}

// mayHaveHappened tells a resize that was lost or could not be synced from one that
// was refused.
func mayHaveHappened(err error) bool {
	return slices.Contains([]syscall.Errno{syscall.ETIMEDOUT, syscall.EIO, syscall.ENOSPC, syscall.EDQUOT}, zoidfs.Errno(err))
}

// cut drops f's bytes from size on, apart from those that are flying.
func (t *table) cut(f *file, size int64) {
	f.heldEnd, f.settledEnd = min(f.heldEnd, size), min(f.settledEnd, size)
	f.front.Cut(size)
	for _, b := range f.blocks {
		tail := b.whole()
		if b.offset()+int64(tail.Hi) <= size {
			continue
		}
		tail.Lo = int32(max(size-b.offset(), 0))
		for _, set := range [...]*extent.Set{&b.valid, &b.kept.Set, &b.sealing.Set} {
			set.Remove(tail)
		}
		b.valid.AddAll(b.flying.Set)
		b.dropDirty(tail)
		b.changed.Broadcast()
		t.place(b)
	}
}

// Append implements [zoidfs.FS]. Only the back end knows where the file ends, so
// the bytes pass through, after those that are cached.
func (c *Cache) Append(ctx context.Context, h zoidfs.Handle, data []byte) (offset int64, err error) {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return 0, err
	}
	defer k.end()
	if err := k.settle(); err != nil {
		return 0, err
	}
	f, made := k.file, c.timeBelow()
	asked, err := c.table.ask(f, new(question), func() (err error) {
		offset, err = c.below.Append(ctx, h, data)
		return err
	})
	if err != nil {
		c.table.expire(f)
		return 0, err
	}
	// Others may have filled what the cache took for a hole or for the end.
	if offset != f.size {
		c.table.invalidate(f)
	}
	f.version = 0
	f.setSize(max(offset+int64(len(data)), f.unseenEnd(asked)), asked, c.clock.tick())
	f.sized = c.clock.tick()
	f.front.Learn(f.size)
	f.shown = made
	return offset, nil
}

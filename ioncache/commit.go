package ioncache

import (
	"cmp"
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// Null implements [zoidfs.FS].
func (c *Cache) Null(_ context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	receipts := make([]zoidfs.Receipt, len(files))
	for i, h := range files {
		stable := c.writes.last() // before the look-up, or it could cover the first write to a new file
		f := c.table.find(h)
		if f != nil {
			stable = c.keeper.stable(f)
			c.table.unlock(f)
		}
		receipts[i] = c.keeper.status(h, stable)
	}
	return receipts, nil
}

// Commit implements [zoidfs.FS].
func (c *Cache) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return err
	}
	defer k.end()
	if mine.Empty() {
		mine = c.keeper.ledger.Span(c.keeper.stable(k.file)+1, c.writes.last())
	}
	syncErr, err := k.commit()
	if err != nil {
		return err
	}
	return cmp.Or(c.keeper.check(h, mine), syncErr)
}

// settle commits the file's unstable writes, if it has any, before a call that must come after
// them. It does not report their failures: those stay in the ledger for their writers.
func (k *call) settle() error {
	if k.file.unpin == nil {
		return nil
	}
	_, err := k.commit()
	return err
}

// commit returns when no write made before it is still on its way, with the
// outcome of the last sync; or with err, if it had to stop waiting.
func (k *call) commit() (syncErr, err error) {
	f, target, began := k.file, k.writes.last(), k.clock.tick()
	f.committers++
	defer func() { f.committers-- }()
	for {
		if err := k.flush(target); err != nil {
			return nil, err
		}
		if f.securedFrom > began && f.pending.Empty() && !f.syncing && len(f.held) == 0 {
			f.stable = max(f.stable, target)
			return nil, nil
		}
		if err := k.sync(); err != nil {
			return nil, err
		}
		if k.keeper.stable(f) >= target {
			return f.syncErr, nil
		}
	}
}

// sync waits for a sync that covers all that has been written back.
func (k *call) sync() error {
	// One that is already running may have missed the last write-back.
	f := k.file
	awaited := f.syncsDone + 1
	if f.syncing {
		awaited++
	}
	for f.syncsDone < awaited {
		k.keeper.startSync(f)
		if err := k.wait(&f.changed); err != nil {
			return err
		}
	}
	return nil
}

// flush waits for the write-back of the blocks with writes up to target.
func (k *call) flush(target writeNumber) error {
	f := k.file
	due := func(b *block) bool { return b != nil && b.unsent() != 0 && b.unsent() <= target }
	var indexes []int64
	for index, b := range f.held {
		if due(b) {
			indexes = append(indexes, index)
		}
	}
	slices.Sort(indexes)
	hurry := func(b *block) {
		if b.dirty.first <= target {
			k.table.hurry(b)
		}
	}
	for _, index := range indexes {
		hurry(f.held[index])
	}
	for _, index := range indexes {
		for b := f.held[index]; due(b); b = f.held[index] {
			hurry(b)
			if err := k.waitFor(b); err != nil {
				return err
			}
		}
	}
	return nil
}

// Drain commits every file that has unstable writes. It fails if a write-back
// fails meanwhile, or has failed and no writer has been told.
func (c *Cache) Drain(ctx context.Context) error {
	failures := c.counts.failures.Load()
	var handles []zoidfs.Handle
	for f := range c.table.eachPinned() {
		handles = append(handles, f.handle)
	}

	var group errgroup.Group
	group.SetLimit(4 * watermark.Writers)
	for _, h := range handles {
		group.Go(func() error { return c.Settle(ctx, h) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return c.keeper.untold(failures)
}

// WriteBack returns when the level below has had every write to h that has returned. It syncs nothing, and leaves
// a failure for Commit to report.
func (c *Cache) WriteBack(ctx context.Context, h zoidfs.Handle) error {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return err
	}
	defer k.end()
	return k.flush(c.writes.last())
}

// Settle commits h if it has unstable writes. It leaves a failure for their writers' Commit to report.
func (c *Cache) Settle(ctx context.Context, h zoidfs.Handle) error {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return err
	}
	defer k.end()
	return k.settle()
}

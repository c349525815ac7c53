package ioncache

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// stability is how far a pinned file's writes are from stable storage.
type stability struct {
	stable writeNumber // no write here up to this one is still on its way

	// The writes to the level below that no sync has begun to cover.
	pending      zoidfs.Span
	pendingBytes int64
	pendingAt    time.Time
	verifier     verifier    // of the latest receipt from below
	secured      numberBelow // and its Stable

	// One sync runs at a time, for all who wait.
	syncing   bool
	syncsDone syncNumber
	syncErr   error     // of the latest
	losses    lossCount // how often the level below has lost writes

	loggedAt time.Time
}

// Null implements [zoidfs.FS].
func (c *Cache) Null(_ context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	receipts := make([]zoidfs.Receipt, len(files))
	for i, h := range files {
		receipts[i] = c.ledger.Receipt(h, 0, 0, c.stable(c.files[h]))
	}
	return receipts, nil
}

func (c *Cache) stable(f *file) writeNumber {
	if f == nil || f.unpin == nil {
		return c.ledger.Last()
	}
	return f.stable
}

// Commit implements [zoidfs.FS].
func (c *Cache) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return err
	}
	defer k.end()
	if mine.Empty() {
		mine = c.ledger.Span(c.stable(k.file)+1, c.ledger.Last())
	}
	syncErr, err := k.commit()
	if err != nil {
		return err
	}
	return cmp.Or(c.ledger.Check(h, mine), syncErr)
}

// settle commits the file's unstable writes, if it has any, ahead of a call
// that they must not overtake. Failures are left for their writers to hear.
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
	f, target := k.file, k.ledger.Last()
	for {
		if err := k.flush(target); err != nil {
			return nil, err
		}
		if err := k.sync(); err != nil {
			return nil, err
		}
		if k.stable(f) >= target {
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
		k.startSync(f)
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
			k.hurry(b)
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

// startSync commits the level below in the background, unless that is under
// way.
func (c *Cache) startSync(f *file) {
	if f.syncing || c.closed {
		return
	}
	f.syncing = true
	span, losses, latest := f.pending, f.losses, c.ledger.Last()
	f.pending, f.pendingBytes = zoidfs.Span{}, 0
	covered := latest
	for _, b := range f.held {
		b.sealing.take(&b.kept)
		if first := b.unsent(); first != 0 {
			covered = min(covered, first-1)
		}
	}
	c.stats.Syncs++
	c.running.Go(func() {
		err := c.below.Commit(c.background, f.handle, span)
		c.mu.Lock()
		defer c.mu.Unlock()
		switch {
		case f.losses != losses: // what was sealing is dirty again
			c.eachHeld(f, func(*block) {}) // and whoever waits for a kept block must start the next
		case c.keepUntilStable && errors.Is(err, zoidfs.ErrLost):
			c.lost(f)
		case c.canWait(f, err):
			c.expect(f, span)
			c.eachHeld(f, func(b *block) { b.kept.take(&b.sealing) })
		default:
			if err != nil && !span.Empty() {
				c.fail(f, f.stable+1, latest, err)
			}
			c.eachHeld(f, func(b *block) { c.retire(b, &b.sealing) })
			f.stable = max(f.stable, covered)
		}
		if errors.Is(err, zoidfs.ErrLost) {
			err = nil // made good by a replay, or in the ledger
		}
		if !span.Empty() {
			f.movedAt = c.tick()
		}
		f.syncing, f.syncErr = false, err
		f.syncsDone++
		f.changed.broadcast()
		c.placeFile(f)
		if err == nil {
			c.syncIfDue(f)
		}
	})
}

// eachHeld changes every block of f that has unsettled bytes.
func (c *Cache) eachHeld(f *file, change func(*block)) {
	for _, b := range f.held {
		change(b)
		b.changed.broadcast()
		c.place(b)
	}
}

// expect adds writes below to those that the next sync must answer for.
func (c *Cache) expect(f *file, span zoidfs.Span) {
	if span.Empty() {
		return
	}
	c.checkVerifier(f, verifier(span.Verifier))
	if f.pending.Empty() {
		f.pendingAt = time.Now()
	}
	f.pending.Add(span)
}

func (c *Cache) checkVerifier(f *file, v verifier) {
	if v == f.verifier {
		return
	}
	// Without retained bytes to send again, a running sync is left to fail.
	if !f.pending.Empty() || f.syncing && c.keepUntilStable {
		c.lost(f)
	}
	f.verifier, f.secured = v, 0
}

// lost follows the news that the level below may have lost what was unstable.
func (c *Cache) lost(f *file) {
	f.pending, f.pendingBytes = zoidfs.Span{}, 0
	if !c.keepUntilStable {
		c.fail(f, f.stable+1, c.ledger.Last(), zoidfs.ErrLost)
		return
	}
	f.losses++
	c.eachHeld(f, func(b *block) {
		if b.retained() {
			b.kept.take(&b.sealing)
			c.stats.Replayed += uint64(b.kept.Bytes())
			b.dirty.take(&b.kept)
			b.urgent = true
		}
	})
	c.kickFlusher()
}

// absorb lets go of the bytes that a receipt proves stable.
func (c *Cache) absorb(f *file, receipt zoidfs.Receipt) {
	if c.keepUntilStable && numberBelow(receipt.Stable) > f.secured {
		f.secured = numberBelow(receipt.Stable)
		retained := false
		c.eachHeld(f, func(b *block) {
			if b.retained() && receipt.Secures(b.below) {
				c.retire(b, &b.kept)
				c.retire(b, &b.sealing)
			}
			retained = retained || b.retained()
		})
		if !retained {
			f.pending, f.pendingBytes = zoidfs.Span{}, 0
		}
	}
	if receipt.Doubts(f.pending) {
		c.startSync(f) // to learn the cause
	}
	c.syncIfDue(f)
	c.placeFile(f)
}

// syncDue reports whether f's pending writes should be synced, if the oldest has the given age.
func (c *Cache) syncDue(f *file, age time.Duration) bool {
	return c.cfg.Marks.SyncDue(watermark.Unsynced{Bytes: f.pendingBytes, Age: age, Kept: c.keepUntilStable}, c.load())
}

// syncIfDue starts a sync if one is called for. It leaves age to secureOverdue.
func (c *Cache) syncIfDue(f *file) {
	if !f.pending.Empty() && (c.syncDue(f, 0) || c.overBackEnd && f.awaitsItsTime()) {
		c.startSync(f)
	}
}

// relieve starts the syncs that would free retained blocks.
func (c *Cache) relieve() {
	if c.keepUntilStable {
		for f := c.pinned.Front(); f != nil; f = f.link.Next() {
			c.syncIfDue(f)
		}
	}
}

// secureOverdue syncs the files that have been unstable for long, and asks how
// the others stand.
func (c *Cache) secureOverdue(now time.Time) {
	var handles []zoidfs.Handle
	for f := c.pinned.Front(); f != nil; f = f.link.Next() {
		if f.pending.Empty() {
			continue
		}
		if c.keepUntilStable && !c.flusher.polling {
			handles = append(handles, f.handle)
		}
		if c.syncDue(f, now.Sub(f.pendingAt)) {
			c.startSync(f)
		}
	}
	if len(handles) > 0 {
		c.flusher.polling = true
		c.running.Go(func() { c.poll(handles) })
	}
}

func (c *Cache) poll(handles []zoidfs.Handle) {
	receipts, _ := c.below.Null(c.background, handles...) // a commit will meet the same error
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flusher.polling = false
	for i, receipt := range receipts {
		if f := c.files[handles[i]]; f != nil && f.unpin != nil {
			c.checkVerifier(f, verifier(receipt.Verifier))
			f.secured = 0 // a write's receipt may have come after one that secured it
			c.absorb(f, receipt)
		}
	}
}

// Drain commits every file that has unstable writes. It fails if a write-back
// fails meanwhile, or has failed and no writer has been told.
func (c *Cache) Drain(ctx context.Context) error {
	c.mu.Lock()
	failures := c.stats.Failures
	var handles []zoidfs.Handle
	for f := c.pinned.Front(); f != nil; f = f.link.Next() {
		handles = append(handles, f.handle)
	}
	c.mu.Unlock()

	var group errgroup.Group
	group.SetLimit(4 * watermark.Writers)
	for _, h := range handles {
		group.Go(func() error { return c.settleHandle(ctx, h) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.ledger.Untold(); err != nil || c.stats.Failures == failures {
		return err
	}
	return c.failure
}

func (c *Cache) settleHandle(ctx context.Context, h zoidfs.Handle) error {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return err
	}
	defer k.end()
	return k.settle()
}

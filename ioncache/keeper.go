package ioncache

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/internal/ledger"
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// A keeper follows written-back bytes until they are stable. It syncs the level below, reads
// its receipts, and when writes are lost it has them sent again or records the failure.
//
// Invariants: a file has at most one sync running. Until a write-back is known to be stable,
// its span is in the file's pending span or in that of the running sync. A file's stable number
// passes a write only when the write is stable, its failure is in the ledger, or its bytes were
// dropped by a truncate, a removal, a handover or an expired lease.
type keeper struct {
	*core
	pool  *pool
	dirty *dirtyQueue
	table *table

	polling atomic.Bool // the level below is being asked what is stable

	mu      sync.Mutex              // a leaf; it guards the fields below, but the ledger's Verifier and Span need no lock
	ledger  *ledger.Of[writeNumber] // only for failures: core.writes numbers the writes
	failure error                   // the latest
}

// stability is how far a pinned file's writes are from stable storage.
type stability struct {
	stable writeNumber // no write here up to this one is still on its way
	failed writeNumber // no write here after this one has failed; it spares writers a look at the ledger

	// The writes to the level below that no sync has begun to cover.
	pending      zoidfs.Span
	pendingBytes int64
	pendingAt    time.Time
	verifier     verifier    // of the latest receipt from below
	secured      numberBelow // the highest Stable of a receipt with that verifier

	// A commit may ride on its last write-back, which then needs no sync after it.
	committers  int
	securedFrom moment // when the latest write-back began that was stable on its return

	// One sync runs at a time, for all who wait.
	syncing   bool
	syncsDone syncNumber
	syncErr   error // of the latest
	losses    lossCount

	loggedAt time.Time // when a failure of this file was last logged
}

// stable returns the number up to which no write to f is still on its way.
func (kp *keeper) stable(f *file) writeNumber {
	if f.unpin == nil {
		return kp.writes.last()
	}
	return f.stable
}

// follow begins to follow the writes to a file that has just been pinned.
func (kp *keeper) follow(f *file) {
	f.stable = kp.writes.last()
	f.failed = writeNumber(kp.status(f.handle, f.stable).Failed)
}

// receipt answers the writes from first to last, to a pinned file.
func (kp *keeper) receipt(f *file, first, last writeNumber) zoidfs.Receipt {
	return zoidfs.Receipt{Span: kp.ledger.Span(first, last), Stable: uint64(f.stable), Failed: uint64(f.failed)}
}

// status returns a receipt without writes, for a file whose stable number has been read before.
func (kp *keeper) status(h zoidfs.Handle, stable writeNumber) zoidfs.Receipt {
	kp.mu.Lock()
	defer kp.mu.Unlock()
	return kp.ledger.Receipt(h, 0, 0, stable)
}

// check returns the reason why one of a writer's writes to h did not reach storage, if any.
func (kp *keeper) check(h zoidfs.Handle, mine zoidfs.Span) error {
	kp.mu.Lock()
	defer kp.mu.Unlock()
	return kp.ledger.Check(h, mine)
}

// excuse notes that h has been removed, so that untold passes over its failure.
func (kp *keeper) excuse(h zoidfs.Handle) {
	kp.mu.Lock()
	defer kp.mu.Unlock()
	kp.ledger.Excuse(h)
}

// untold returns, once, the failures that no writer has been told of. If there are none, it returns
// the latest failure, unless their count is still the given one.
func (kp *keeper) untold(failures uint64) error {
	kp.mu.Lock()
	defer kp.mu.Unlock()
	if err := kp.ledger.Untold(); err != nil || kp.counts.failures.Load() == failures {
		return err
	}
	return kp.failure
}

// A syncCall is how a file stood when a sync of it began.
type syncCall struct {
	span    zoidfs.Span // the writes below that it answers for
	losses  lossCount
	latest  writeNumber // the newest write here
	covered writeNumber // every write here up to this one had been written back
}

// startSync commits the level below in the background, unless that is under
// way.
func (kp *keeper) startSync(f *file) {
	if f.syncing || kp.closed.Load() {
		return
	}
	f.syncing = true
	latest := kp.writes.last()
	s := syncCall{span: f.pending, losses: f.losses, latest: latest, covered: latest}
	f.pending, f.pendingBytes = zoidfs.Span{}, 0
	for _, b := range f.held {
		b.sealing.take(&b.kept)
		if first := b.unsent(); first != 0 {
			s.covered = min(s.covered, first-1)
		}
	}
	f.tally.syncs++
	kp.running.Go(func() {
		err := kp.below.Commit(kp.background, f.handle, s.span)
		f.mu.Lock()
		defer kp.table.unlock(f)
		kp.finishSync(f, s, err)
	})
}

// finishSync records the outcome of a sync.
func (kp *keeper) finishSync(f *file, s syncCall, err error) {
	switch {
	case f.losses != s.losses: // what was sealing is dirty again
		kp.table.eachHeld(f, func(*block) {}) // wake those who wait for a kept block, to start the next sync
	case kp.keepUntilStable && errors.Is(err, zoidfs.ErrLost):
		kp.lost(f)
	case kp.canWait(f, err):
		kp.addPending(f, s.span)
		kp.table.eachHeld(f, func(b *block) { b.kept.take(&b.sealing) })
	default:
		if err != nil && !s.span.Empty() {
			kp.fail(f, f.stable+1, s.latest, err)
		}
		kp.table.eachHeld(f, func(b *block) { kp.table.retire(b, &b.sealing) })
		f.stable = max(f.stable, s.covered)
	}
	if errors.Is(err, zoidfs.ErrLost) {
		err = nil // made good by a replay, or in the ledger
	}
	if !s.span.Empty() {
		f.movedAt = kp.clock.tick()
	}
	f.syncing, f.syncErr = false, err
	f.syncsDone++
	f.changed.Broadcast()
	if err == nil {
		kp.syncIfDue(f)
	}
}

// addPending adds writes below to those that the next sync must answer for.
func (kp *keeper) addPending(f *file, span zoidfs.Span) {
	if span.Empty() {
		return
	}
	kp.checkVerifier(f, verifier(span.Verifier))
	if f.pending.Empty() {
		f.pendingAt = time.Now()
	}
	f.pending.Add(span)
}

// checkVerifier takes the verifier of an answer from below. A new one means that the level
// below has restarted.
func (kp *keeper) checkVerifier(f *file, v verifier) {
	if v == f.verifier {
		return
	}
	// Without retained bytes to send again, a running sync is left to fail.
	if !f.pending.Empty() || f.syncing && kp.keepUntilStable {
		kp.lost(f)
	}
	f.verifier, f.secured = v, 0
}

// lost handles the news that the level below may have lost its unstable writes to f. Kept bytes
// become dirty again. A cache that keeps none records the failure.
func (kp *keeper) lost(f *file) {
	f.pending, f.pendingBytes = zoidfs.Span{}, 0
	if !kp.keepUntilStable {
		kp.fail(f, f.stable+1, kp.writes.last(), zoidfs.ErrLost)
		return
	}
	f.losses++
	kp.table.eachHeld(f, func(b *block) {
		if b.retained() {
			b.kept.take(&b.sealing)
			kp.counts.replayed.Add(uint64(b.kept.Bytes()))
			b.dirty.take(&b.kept)
			b.urgent = true
		}
	})
}

// applyReceipt lets go of the bytes that a receipt proves stable.
func (kp *keeper) applyReceipt(f *file, receipt zoidfs.Receipt) {
	if kp.keepUntilStable && numberBelow(receipt.Stable) > f.secured {
		f.secured = numberBelow(receipt.Stable)
		retained := false
		kp.table.eachHeld(f, func(b *block) {
			if b.retained() && receipt.Secures(b.below) {
				kp.table.retire(b, &b.kept)
				kp.table.retire(b, &b.sealing)
			}
			retained = retained || b.retained()
		})
		if !retained {
			f.pending, f.pendingBytes = zoidfs.Span{}, 0
		}
	}
	if receipt.Doubts(f.pending) {
		kp.startSync(f) // to learn the cause
	}
	kp.syncIfDue(f)
}

// fail records that f's writes from first to last may not have been stored.
// The caller drops their bytes.
func (kp *keeper) fail(f *file, first, last writeNumber, cause error) {
	kp.table.expire(f)
	if f.gone {
		return // a commit will find the handle stale
	}
	f.failed = max(f.failed, last)
	kp.mu.Lock()
	kp.ledger.Fail(f.handle, first, last, cause)
	kp.counts.failures.Add(1)
	kp.failure = cause
	kp.mu.Unlock()
	if now := time.Now(); now.Sub(f.loggedAt) > time.Minute {
		f.loggedAt = now
		kp.running.Go(func() { // a log can block
			kp.cfg.Logger.Error("write-back failed; the file's writers will be told", "handle", f.handle.String(), "cause", cause)
		})
	}
}

// canWait reports whether f's bytes should wait for a later try instead of failing with err.
// They do if the level below is only out of reach, and no caller is held up by them.
func (kp *keeper) canWait(f *file, err error) bool {
	return kp.keepUntilStable && errors.Is(err, zoidfs.ErrUnreachable) && f.waiters == 0 && kp.pool.starved.Load() == 0
}

// syncDue reports whether f's pending writes should be synced, if the oldest has the given age.
func (kp *keeper) syncDue(f *file, age time.Duration) bool {
	return kp.cfg.Marks.SyncDue(watermark.Unsynced{Bytes: f.pendingBytes, Age: age, Kept: kp.keepUntilStable}, kp.dirty.load())
}

// syncIfDue starts a sync if one is called for. It leaves age to syncOverdue.
func (kp *keeper) syncIfDue(f *file) {
	landing := watermark.Landing{Lag: f.lag, Writes: f.flights, Waiters: f.waiters}
	if !f.pending.Empty() && (kp.syncDue(f, 0) || kp.overBackEnd && landing.MtimeSyncDue()) {
		kp.startSync(f)
	}
}

// syncForRoom starts the syncs that would free retained blocks. The caller holds no lock.
func (kp *keeper) syncForRoom() {
	if kp.keepUntilStable {
		for f := range kp.table.eachPinned() {
			kp.syncIfDue(f)
		}
	}
}

// syncOverdue starts the syncs that are due. If bytes are kept, it also asks the level below
// which have become stable without one.
func (kp *keeper) syncOverdue(now time.Time) {
	var handles []zoidfs.Handle
	poll := kp.keepUntilStable && !kp.polling.Load()
	for f := range kp.table.eachPinned() {
		if f.pending.Empty() {
			continue
		}
		if poll {
			handles = append(handles, f.handle)
		}
		if kp.syncDue(f, now.Sub(f.pendingAt)) {
			kp.startSync(f)
		}
	}
	if len(handles) > 0 {
		kp.polling.Store(true)
		kp.running.Go(func() { kp.poll(handles) })
	}
}

func (kp *keeper) poll(handles []zoidfs.Handle) {
	defer kp.polling.Store(false)
	receipts, _ := kp.below.Null(kp.background, handles...) // a commit will meet the same error
	for i, receipt := range receipts {
		f := kp.table.find(handles[i])
		if f == nil {
			continue
		}
		if f.unpin != nil {
			kp.checkVerifier(f, verifier(receipt.Verifier))
			f.secured = 0 // a write's receipt may have come after one that secured it
			kp.applyReceipt(f, receipt)
		}
		kp.table.unlock(f)
	}
}

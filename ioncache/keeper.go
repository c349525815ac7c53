package ioncache

import (
	"errors"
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

	ledger  *ledger.Of[writeNumber]
	failure error // the latest
	polling bool  // the level below is being asked what is stable
}

// stability is how far a pinned file's writes are from stable storage.
type stability struct {
	stable writeNumber // no write here up to this one is still on its way

	// The writes to the level below that no sync has begun to cover.
	pending      zoidfs.Span
	pendingBytes int64
	pendingAt    time.Time
	verifier     verifier    // of the latest receipt from below
	secured      numberBelow // the highest Stable of a receipt with that verifier

	// One sync runs at a time, for all who wait.
	syncing   bool
	syncsDone syncNumber
	syncErr   error // of the latest
	losses    lossCount

	loggedAt time.Time // when a failure of this file was last logged
}

// stable returns the number up to which no write to f is still on its way. f may be nil.
func (kp *keeper) stable(f *file) writeNumber {
	if f == nil || f.unpin == nil {
		return kp.ledger.Last()
	}
	return f.stable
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
	if f.syncing || kp.closed {
		return
	}
	f.syncing = true
	s := syncCall{span: f.pending, losses: f.losses, latest: kp.ledger.Last(), covered: kp.ledger.Last()}
	f.pending, f.pendingBytes = zoidfs.Span{}, 0
	for _, b := range f.held {
		b.sealing.take(&b.kept)
		if first := b.unsent(); first != 0 {
			s.covered = min(s.covered, first-1)
		}
	}
	kp.stats.Syncs++
	kp.running.Go(func() {
		err := kp.below.Commit(kp.background, f.handle, s.span)
		kp.mu.Lock()
		defer kp.mu.Unlock()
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
	f.changed.broadcast()
	kp.table.placeFile(f)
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
		kp.fail(f, f.stable+1, kp.ledger.Last(), zoidfs.ErrLost)
		return
	}
	f.losses++
	kp.table.eachHeld(f, func(b *block) {
		if b.retained() {
			b.kept.take(&b.sealing)
			kp.stats.Replayed += uint64(b.kept.Bytes())
			b.dirty.take(&b.kept)
			b.urgent = true
		}
	})
	kp.dirty.kick()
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
	kp.table.placeFile(f)
}

// fail records that f's writes from first to last may not have been stored.
// The caller drops their bytes.
func (kp *keeper) fail(f *file, first, last writeNumber, cause error) {
	kp.table.expire(f)
	if f.gone {
		return // a commit will find the handle stale
	}
	kp.ledger.Fail(f.handle, first, last, cause)
	kp.stats.Failures++
	kp.failure = cause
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
	return kp.keepUntilStable && errors.Is(err, zoidfs.ErrUnreachable) && f.waiters == 0 && kp.pool.starved == 0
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

// syncForRoom starts the syncs that would free retained blocks.
func (kp *keeper) syncForRoom() {
	if kp.keepUntilStable {
		for f := kp.table.pinned.Front(); f != nil; f = f.link.Next() {
			kp.syncIfDue(f)
		}
	}
}

// syncOverdue starts the syncs that are due. If bytes are kept, it also asks the level below
// which have become stable without one.
func (kp *keeper) syncOverdue(now time.Time) {
	var handles []zoidfs.Handle
	for f := kp.table.pinned.Front(); f != nil; f = f.link.Next() {
		if f.pending.Empty() {
			continue
		}
		if kp.keepUntilStable && !kp.polling {
			handles = append(handles, f.handle)
		}
		if kp.syncDue(f, now.Sub(f.pendingAt)) {
			kp.startSync(f)
		}
	}
	if len(handles) > 0 {
		kp.polling = true
		kp.running.Go(func() { kp.poll(handles) })
	}
}

func (kp *keeper) poll(handles []zoidfs.Handle) {
	receipts, _ := kp.below.Null(kp.background, handles...) // a commit will meet the same error
	kp.mu.Lock()
	defer kp.mu.Unlock()
	kp.polling = false
	for i, receipt := range receipts {
		if f := kp.table.files[handles[i]]; f != nil && f.unpin != nil {
			kp.checkVerifier(f, verifier(receipt.Verifier))
			f.secured = 0 // a write's receipt may have come after one that secured it
			kp.applyReceipt(f, receipt)
		}
	}
}

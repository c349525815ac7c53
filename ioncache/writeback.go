package ioncache

import (
	"errors"
	"slices"
	"time"

	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// A flusher writes dirty blocks to the level below, and hands the outcome to the keeper.
//
// Invariants: a block is in at most one write-back at a time. Nobody writes to its flying
// bytes, so they are sent without a copy. No write-back starts during a resize of its file, nor
// with bytes whose lease has expired, nor ahead of a block that it follows (see order.go).
type flusher struct {
	*core
	dirty  *dirtyQueue
	table  *table
	keeper *keeper
}

// queueOverdue hurries the blocks that have been dirty too long, or whose
// writer has fallen silent.
func (fl *flusher) queueOverdue(now time.Time) {
	fl.dirty.setUnreachable(false)
	for f := range fl.table.eachPinned() {
		for _, list := range [...]listID{fullList, partialList} {
			for b := f.lists[list].Front(); b != nil; {
				next := b.link.Next()
				if fl.cfg.Marks.Overdue(now.Sub(b.dirtyAt)) || b.shares.fading() {
					fl.counts.aged.Add(1)
					fl.table.hurry(b)
				}
				b = next
			}
		}
	}
}

// A run is the blocks of one file that leave in one request, in rising order.
type run struct {
	file    *file
	indexes []int64 // of the blocks, while they are chosen
	blocks  []*block
	req     zoidfs.IO
	guard   guard
}

func (fl *flusher) work() {
	r := run{guard: guard{Context: fl.background}}
	for f := fl.dirty.await(); f != nil; f = fl.dirty.await() {
		f.mu.Lock()
		fl.flushDue(&r, f)
		fl.table.unlock(f)
	}
}

// flushDue writes back f's blocks for as long as one of them is the next that is due. It keeps the
// lock from the end of one write-back to the start of the next, so a writer that the first has woken
// does not change what the pacer has planned for the second.
func (fl *flusher) flushDue(r *run, f *file) {
	for {
		b, limit := fl.dirty.claim(f)
		if b == nil {
			return
		}
		if first := fl.firstInLine(b); first != nil {
			fl.gather(r, first, b, limit)
			fl.writeBack(r)
		}
	}
}

// gather makes a run that starts with first. Unless the pacer wants only that, it goes on
// to b, the block that is due, and takes along those around them that are ready too.
func (fl *flusher) gather(r *run, first, b *block, limit int) {
	f, due := b.file, b.index
	if first.follows != 0 {
		var single bool
		limit, single = f.pacer.Most(fl.cfg.Marks, fl.layout, fl.dirty.load(), limit)
		if single {
			due = first.index
		}
	}
	lo, hi := fl.layout.Gather(first.index, due, limit, func(index int64) watermark.Neighbour {
		next := f.held[index]
		if next == nil {
			return watermark.Neighbour{}
		}
		return watermark.Neighbour{Ready: next.list == fullList || next.list == urgentList, Follows: next.leader() != nil}
	})
	r.file, r.indexes, r.blocks = f, r.indexes[:0], r.blocks[:0]
	for index := lo; index < hi; index++ {
		r.indexes = append(r.indexes, index)
	}
	if fl.packScattered && b.list != fullList {
		fl.pack(r, b, limit)
	}
	for _, index := range r.indexes {
		r.blocks = append(r.blocks, f.held[index])
	}
}

// pack offers the policy the blocks that stand behind b in its list.
func (fl *flusher) pack(r *run, b *block, limit int) {
	var dirty int64
	for _, index := range r.indexes {
		dirty += int64(r.file.held[index].dirty.Bytes())
	}
	r.indexes = fl.layout.Pack(r.indexes, dirty, limit, func() (watermark.Candidate, bool) {
		b = b.link.Next()
		if b == nil {
			return watermark.Candidate{}, false
		}
		return watermark.Candidate{Index: b.index, Dirty: int64(b.dirty.Bytes()), Follows: b.leader() != nil}, true
	})
}

// writeBack sends a run to the level below, and records the outcome.
func (fl *flusher) writeBack(r *run) {
	f, req := r.file, &r.req
	req.Extents, req.Data = req.Extents[:0], req.Data[:0]
	r.guard.leases = r.guard.leases[:0]
	r.blocks = slices.DeleteFunc(r.blocks, func(b *block) bool {
		fl.beginFlight(b, &r.guard)
		for _, x := range b.flying.Set {
			req.Extents = extent.Append(req.Extents, x.In(b.offset()))
			req.Data = append(req.Data, b.data[x.Lo:x.Hi])
		}
		fenced := b.flying.empty()
		b.changed.Broadcast()
		fl.table.place(b)
		return fenced
	})
	if len(r.blocks) == 0 {
		return
	}
	req.Time, req.Verifier = f.modified, 0
	if fl.keepUntilStable && (!f.pending.Empty() || f.syncing) {
		// If the level below has restarted it must refuse this, so that the kept bytes go first.
		req.Verifier = uint64(f.verifier)
	}
	req.Commit = fl.keepUntilStable && f.committers > 0 && f.flights == 0 && !f.hasDirtyBytes()
	f.flights++
	began := fl.clock.tick()

	fl.table.unlock(f)
	for _, b := range r.blocks {
		b.awaitCopies()
	}
	receipt, err := fl.below.Write(&r.guard, f.handle, req)
	f.mu.Lock()

	f.flights--
	f.movedAt = fl.clock.tick()
	if err == nil {
		fl.landed(r, receipt)
	} else {
		fl.failed(r, err)
	}
	for _, b := range r.blocks {
		b.inFlight.clear()
		b.changed.Broadcast()
		fl.table.place(b)
	}
	fl.unpark(f)
	f.changed.Broadcast()
	if err != nil {
		return
	}
	if req.Commit && receipt.Secures(receipt.Span) {
		f.securedFrom = began
	}
	fl.keeper.applyReceipt(f, receipt)
}

func (f *file) hasDirtyBytes() bool {
	for _, b := range f.held {
		if !b.dirty.empty() {
			return true
		}
	}
	return false
}

// landed records that the level below has taken a run.
func (fl *flusher) landed(r *run, receipt zoidfs.Receipt) {
	f := r.file
	fl.keeper.addPending(f, receipt.Span)
	f.lag = time.Since(f.modified)
	f.pacer.Landed(len(r.blocks), fl.dirty.load())
	f.tally.writeBacks++
	for _, b := range r.blocks {
		n := b.flying.Bytes()
		f.tally.writtenBack += uint64(n)
		f.pendingBytes += int64(n)
		if !fl.keepUntilStable || receipt.Empty() { // nothing is left to commit
			fl.table.retire(b, &b.flying)
			continue
		}
		if !b.retained() {
			b.below = zoidfs.Span{}
		}
		b.below.Add(receipt.Span)
		b.kept.take(&b.flying)
	}
}

// failed follows a write-back that the level below did not take. Its bytes become dirty again
// if a later try can succeed. Otherwise they are dropped, and their writers will be told.
func (fl *flusher) failed(r *run, err error) {
	f, sentUnder := r.file, verifier(r.req.Verifier)
	switch {
	case errors.Is(err, errFenced):
		r.retryNow()
	case sentUnder != 0 && errors.Is(err, zoidfs.ErrLost):
		r.retryNow()
		if f.verifier == sentUnder {
			fl.keeper.lost(f)
			f.verifier, f.secured = 0, 0
		}
	case fl.keeper.canWait(f, err):
		fl.dirty.setUnreachable(true)
		for _, b := range r.blocks {
			b.abortFlight()
		}
		fl.table.eachHeld(f, func(b *block) { b.urgent = false }) // or those that follow would try again at once
	default:
		first := fl.writes.last()
		for _, b := range r.blocks {
			first = min(first, b.flying.first)
			if b.retained() { // older bytes under the failed ones cannot be sent again
				first = min(first, f.stable+1)
				b.kept.RemoveAll(b.flying.Set)
				b.sealing.RemoveAll(b.flying.Set)
			}
			b.flying.Clear()
		}
		fl.keeper.fail(f, first, fl.writes.last(), err)
	}
}

// retryNow makes the run's bytes dirty again, and urgent.
func (r *run) retryNow() {
	for _, b := range r.blocks {
		b.abortFlight()
		b.urgent = true
	}
}

// markPassed is told that a writer has begun the block at index. The block two
// before it then counts as full, if the policy agrees.
func (fl *flusher) markPassed(f *file, index int64) {
	if !fl.sendPassed {
		return
	}
	if behind := f.held[index-2]; behind != nil && f.held[index-1] != nil && fl.layout.Passed(int64(behind.dirty.Bytes())) {
		behind.passed = true
		fl.table.place(behind)
	}
}

package home

import (
	"slices"
	"sync"
	"time"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/locklist"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// A holder that has been told "later" keeps its place in line for waitMemory after each try.
	waitMemory = 250 * time.Millisecond

	// recallPause is the least time between two recalls of one grant.
	recallPause = 20 * time.Millisecond

	// A holder is recalled when its reserved ranges, or those of all holders, reach these numbers.
	maxOwnRanges, maxRanges = 1 << 16, 1 << 22
)

var (
	errOvertaken = claim.Later("a later request of the same client has overtaken this one")
	errNoGrant   = claim.Later("the file's home knows of no such grant")
	errInLine    = claim.Later("another compute node is using the file")
)

// A file is what its home knows of one file. Its methods need mu, except for admit.
type file struct {
	table  *table
	handle zoidfs.Handle
	users  int // guarded by table.mu

	mu      sync.Mutex
	holders map[uint64]*holder
	locks   map[member.ID][]zoidfs.Lock

	// Once the file has been shared, release ends the home's hold of it. If the home could not find it, it is
	// lost, and its holders get the mode Synced in place of Shared.
	release func()
	lost    bool
}

// A holder is one compute node's claim.
type holder struct {
	id     uint64
	via    *zoidfs.Lease // the session of its I/O node, or nil if that is this one
	serial uint64        // of its latest request other than a reserve
	writes bool

	mode       claim.Mode
	reserved   ranges
	recalledAt time.Time

	wish wish

	writing   sync.Mutex // held through each of its writes; it comes before file.mu
	lastWrite uint64     // the serial of the latest, or of the grant
}

// A wish is what a holder has been told to try again later.
type wish struct {
	since, repeated time.Time // zero if there is none
	alone           bool
	extent          zoidfs.Extent // of a reserve
}

// note records a try that has been put off, and keeps the place in line.
func (w *wish) note(alone bool, e zoidfs.Extent) {
	if !w.isLive() {
		w.since = time.Now()
	}
	w.repeated, w.alone, w.extent = time.Now(), alone, e
}

func (w *wish) isLive() bool { return !w.since.IsZero() && time.Since(w.repeated) < waitMemory }

func (w *wish) isAheadOf(other *wish) bool {
	return w.isLive() && (!other.isLive() || w.since.Before(other.since))
}

// ask grants a mode, or recalls those who are in the way.
func (f *file) ask(req claim.Request, via *zoidfs.Lease) (claim.Mode, error) {
	own := f.holders[req.Holder]
	switch {
	case own != nil && own.serial > req.Serial:
		return claim.Idle, errOvertaken
	case own == nil && f.table.holders.Load() >= maxClaims:
		return claim.Idle, errTooManyClaims
	case own == nil:
		own = &holder{id: req.Holder}
		f.holders[own.id] = own
		f.table.holders.Add(1)
	}
	f.makeIdle(own)
	own.via, own.serial, own.writes = via, req.Serial, req.Want >= claim.Writing
	alone, mode := req.Want == claim.Alone, claim.Cached
	if !alone && f.needsSharing() {
		mode = claim.Shared
	}
	free := true
	for _, other := range f.holders {
		switch {
		case other == own:
		case (alone || other.wish.alone) && other.wish.isAheadOf(&own.wish):
			free = false
		case other.mode != claim.Idle && (own.writes || other.writes) && (mode == claim.Cached || other.mode == claim.Cached):
			free = false
			f.recall(other)
		}
	}
	if !free {
		own.wish.note(alone, zoidfs.Extent{})
		return claim.Idle, errInLine
	}
	if mode == claim.Shared && !f.share(req.Path) {
		mode = claim.Synced
	}
	own.mode, own.lastWrite, own.wish = mode, req.Serial, wish{}
	return mode, nil
}

// needsSharing reports whether the file has several holders, of which one writes.
func (f *file) needsSharing() bool {
	for _, h := range f.holders {
		if h.writes {
			return len(f.holders) > 1
		}
	}
	return false
}

// share reports whether the home can serve the file's bytes.
func (f *file) share(path string) bool {
	if f.release == nil && !f.lost {
		f.release = f.table.hold(f.handle, path)
		if f.lost = f.release == nil; !f.lost {
			f.table.shared.Add(1)
		}
	}
	return !f.lost
}

func (f *file) unshare() {
	if f.release != nil {
		f.release()
		f.release = nil
		f.table.shared.Add(-1)
	}
}

// reserve gives a shared holder a range, or recalls whoever may still send bytes of it again.
func (f *file) reserve(req claim.Request) (claim.Mode, error) {
	own := f.holders[req.Holder]
	if own == nil || own.mode != claim.Shared {
		return claim.Idle, nil
	}
	free := true
	for _, other := range f.holders {
		switch {
		case other == own:
		case other.reserved.overlaps(req.Extent):
			free = false
			f.recall(other)
		case overlap(other.wish.extent, req.Extent) && other.wish.isAheadOf(&own.wish):
			free = false
		}
	}
	if n := own.reserved.count; n >= maxOwnRanges || n > 0 && f.table.ranges.Load() >= maxRanges {
		free = false
		f.recall(own)
	}
	if !free {
		own.wish.note(false, req.Extent)
		return claim.Idle, errInLine
	}
	if overlap(own.wish.extent, req.Extent) {
		own.wish = wish{}
	}
	f.table.ranges.Add(int64(own.reserved.add(req.Extent)))
	return claim.Shared, nil
}

// confirm returns a holder's mode, and notes through which node it is reached now.
func (f *file) confirm(req claim.Request, via *zoidfs.Lease) (claim.Mode, error) {
	own := f.holders[req.Holder]
	switch {
	case own == nil:
		return claim.Idle, nil
	case own.serial > req.Serial:
		return claim.Idle, errOvertaken
	}
	own.via, own.serial = via, req.Serial
	return own.mode, nil
}

// giveUp serves a yield, a release or an abandon.
func (f *file) giveUp(req claim.Request) {
	own := f.holders[req.Holder]
	if own == nil || own.serial > req.Serial {
		return
	}
	if t := f.table.term; req.Verb == claim.Abandon && own.reserved.count > 0 {
		// Its bytes must not land after those of the next holder. If they cannot be stored, they are dropped.
		_ = t.layer.FS.Commit(t.ctx, f.handle, zoidfs.Span{})
		if t.ctx.Err() != nil { // the holder stays, so that closing the table commits the file
			return
		}
	}
	f.makeIdle(own)
	if own.serial = req.Serial; req.Verb == claim.Yield {
		return
	}
	delete(f.holders, own.id)
	f.table.holders.Add(-1)
	if !f.needsSharing() { // the others can cache again
		for _, other := range f.holders {
			if other.mode != claim.Idle && other.mode != claim.Cached {
				f.recall(other)
			}
		}
	}
}

func (f *file) makeIdle(h *holder) {
	f.table.ranges.Add(-int64(h.reserved.count))
	h.mode, h.reserved, h.recalledAt = claim.Idle, ranges{}, time.Time{}
}

func (f *file) recall(h *holder) {
	t, key := f.table.term, claimKey{f.handle, h.id}
	switch {
	case h.recalledAt.IsZero():
		t.layer.counts.recalls.Add(1)
	case time.Since(h.recalledAt) < recallPause:
		return
	}
	if h.recalledAt = time.Now(); h.via == nil {
		t.passRecall(key, h.serial)
	} else {
		_ = t.layer.cfg.Notify(h.via, recallNotice(key, h.serial)) // the next try of whoever waits repeats it
	}
}

// setLocks replaces a member's locks, unless one of them meets another member's.
func (f *file) setLocks(req claim.Request) (claim.Answer, error) {
	asker := member.ID(req.Holder)
	for id, other := range f.locks {
		for _, lock := range req.Locks {
			if i := slices.IndexFunc(other, func(held zoidfs.Lock) bool { return locklist.Conflict(lock, held) }); i >= 0 && id != asker {
				conflict := other[i]
				conflict.Owner = 0
				return claim.Answer{Member: uint64(id), Conflict: conflict}, nil
			}
		}
	}
	switch {
	case req.Test:
	case !f.table.isLatestList(asker, f.handle, req.Serial):
		return claim.Answer{}, errOvertaken
	case len(req.Locks) == 0:
		delete(f.locks, asker)
	default:
		f.locks[asker] = req.Locks
	}
	return claim.Answer{}, nil
}

// admit checks the ticket of a call on the file's bytes. A holder's writes take turns until done is called, and one
// that a later one has overtaken is refused.
func (f *file) admit(ticket claim.Ticket, writing bool) (done func(), err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	own, done := f.holders[ticket.Holder], func() {}
	if own != nil && writing {
		f.mu.Unlock()
		own.writing.Lock()
		done = own.writing.Unlock
		f.mu.Lock()
	}
	switch {
	case own == nil || own.mode != claim.Shared:
		err = errNoGrant
	case writing && ticket.Serial < own.lastWrite:
		err = errOvertaken
	case writing:
		own.lastWrite = ticket.Serial
	}
	if err != nil {
		done()
	}
	return done, err
}

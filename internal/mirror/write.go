package mirror

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	parallelCopies = 8    // of one write
	maxExtents     = 4096 // of a record
)

// errUnmirrored says that a write must go the ordinary way. Some of it may be in a log.
var errUnmirrored = errors.New("the write cannot be mirrored")

// mirror returns when two nodes have a write, or the back end has.
func (s *Store) mirror(ctx context.Context, h zoidfs.Handle, group uint64, req *zoidfs.IO) error {
	lg, err := s.enterLog(ctx, h, group)
	if err != nil {
		return err
	}
	defer s.leaveLog(lg)
	if err := s.awaitFile(ctx, h, false, func(e entry) bool { return e.id == lg.id || s.isFellows(e, group) }); err != nil {
		return err
	}
	if err := s.settleOrdinary(ctx, lg); err != nil {
		return err
	}
	at := time.Now().Round(0)
	if !req.Time.IsZero() && req.Time.Before(at) {
		at = req.Time
	}
	var copies errgroup.Group
	copies.SetLimit(parallelCopies)
	data, rest := iovec.Over(req.Data), slices.Clone(req.Extents)
	for len(rest) > 0 && err == nil {
		extents, size := cut(&rest)
		if size == 0 {
			break
		}
		bufs := data.Take(nil, size)
		var r *record
		if r, err = s.enterRecord(ctx, lg, extents, size, at, bufs); err == nil {
			copies.Go(func() error { return s.copyRecord(ctx, lg, r, bufs) })
		}
	}
	if failure := copies.Wait(); failure != nil {
		return failure
	}
	return err
}

// settleOrdinary stores the file's ordinary writes. They are cached under their sessions' leases, so they could land
// after the partner has taken a newer record over.
func (s *Store) settleOrdinary(ctx context.Context, lg *log) error {
	s.mu.Lock()
	ordinary, settled := lg.ordinary, lg.settled
	s.mu.Unlock()
	n := s.node.Load()
	switch {
	case ordinary == settled:
		return nil
	case n == nil || n.Settle == nil:
		return errUnmirrored
	}
	if err := n.Settle(ctx, lg.file); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	lg.settled = max(lg.settled, ordinary)
	return nil
}

// noteOrdinary follows a write that has gone the ordinary way.
func (s *Store) noteOrdinary(h zoidfs.Handle) {
	if s.entryCount.Load() == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.entries[h] {
		if st := s.streams[e.stream]; st != nil && st.logs[e.id] != nil {
			st.logs[e.id].ordinary++
		}
	}
}

// isFellows reports whether a log is that of other members of a collective open, on another node.
func (s *Store) isFellows(e entry, group uint64) bool {
	if group == 0 || e.group != group {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	st := s.streams[e.stream]
	return st == nil || st.logs[e.id] == nil || st.logs[e.id].share == &s.forOthers
}

// cut takes as much from the front of a list as fits one record.
func cut(rest *[]zoidfs.Extent) (extents []zoidfs.Extent, size int) {
	for len(*rest) > 0 && size < forward.MaxData && len(extents) < maxExtents {
		e := &(*rest)[0]
		if n := min(e.Length, int64(forward.MaxData-size)); n > 0 {
			extents, size = append(extents, zoidfs.Extent{Offset: e.Offset, Length: n}), size+int(n)
			e.Offset, e.Length = e.Offset+n, e.Length-n
		}
		if e.Length == 0 {
			*rest = (*rest)[1:]
		}
	}
	return extents, size
}

// enterLog returns a log that all members know of, and keeps it from ending until leaveLog.
func (s *Store) enterLog(ctx context.Context, h zoidfs.Handle, group uint64) (*log, error) {
	n := s.node.Load()
	if n == nil || n.Lend == nil || s.retiring.Load() {
		return nil, errUnmirrored
	}
	st, err := s.ownStream(ctx)
	if err != nil {
		return nil, errUnmirrored
	}
	path, _ := n.Backend.Path(h)
	s.mu.Lock()
	lg, isNew := s.findLog(st, h, group, zoidfs.UserOf(ctx)), false
	if lg == nil && st.takesRecords() && s.forOwn.files < s.cfg.Files && s.firstFailure() == nil && time.Since(s.unheardAt) > s.cfg.Lease/2 {
		e := entry{id: logID(rand.Uint64()), stream: st.id, file: h, group: group}
		lg, isNew = &log{entry: e, in: st, share: &s.forOwn, user: zoidfs.UserOf(ctx), path: path, ordinary: 1, announced: make(chan struct{})}, true
		s.addLog(lg)
		s.startStorer(lg)
	}
	if lg != nil {
		lg.writers++
	}
	s.mu.Unlock()
	if lg == nil {
		return nil, errUnmirrored
	}
	if isNew {
		lg.usable = s.pin(n, s.life, lg) == nil && s.announce(lg) == nil // the ordinary way tells why a file cannot be pinned
		close(lg.announced)
	}
	if <-lg.announced; !lg.usable {
		s.leaveLog(lg)
		return nil, errUnmirrored
	}
	return lg, nil
}

// findLog needs s.mu.
func (s *Store) findLog(st *stream, h zoidfs.Handle, group uint64, user *zoidfs.User) *log {
	for id := range s.entries[h] {
		if lg := st.logs[id]; lg != nil && lg.group == group && lg.user.Equal(user) {
			return lg
		}
	}
	return nil
}

func (s *Store) leaveLog(lg *log) {
	s.mu.Lock()
	defer s.mu.Unlock()
	lg.writers--
}

// announce tells every member of a log. It reads the members after the log was entered, so one that joins later finds
// it in the stream's list.
func (s *Store) announce(lg *log) error {
	_, state, err := s.member()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(s.life, s.cfg.Lease/2)
	defer cancel()
	s.mu.Lock()
	st, plain, forPartner := lg.in, lg.announcement(false), lg.announcement(true)
	s.mu.Unlock()
	var group errgroup.Group
	group.SetLimit(parallelLogs)
	for _, m := range state.View.Members {
		message := plain
		if m.ID == st.partner {
			message = forPartner
		}
		if m.ID != state.Self {
			group.Go(func() error { return s.announceTo(ctx, st, m.ID, message) })
		}
	}
	return group.Wait()
}

func (s *Store) announceTo(ctx context.Context, st *stream, to member.ID, m forward.Message) error {
	err := claim.Persist(ctx, func() error { return s.sendTo(ctx, to, &m) })
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case err == nil:
	case ctx.Err() != nil: // each new file would wait as long
		s.unheardAt = time.Now()
	case to == st.partner && errors.Is(err, errNoCopies):
		s.shunned[to], st.accepts = time.Now(), false
	}
	return err
}

// enterRecord adds a record to one of this node's logs. It waits for room as long as there is hope of some.
func (s *Store) enterRecord(ctx context.Context, lg *log, extents []zoidfs.Extent, size int, at time.Time, data [][]byte) (r *record, err error) {
	err = await.Poll(ctx, longestPause, func() (bool, error) {
		n := s.node.Load()
		s.mu.Lock()
		defer s.mu.Unlock()
		switch {
		case lg.failure != nil && size > 0:
			return false, lg.failure
		case n == nil || lg.ended || size > 0 && (!lg.in.takesRecords() || s.retiring.Load()):
			return false, errUnmirrored
		}
		if r = lg.newRecord(n, extents, size, at); r == nil && (lg.share.bytes == 0 || s.firstFailure() != nil) {
			return false, errUnmirrored
		}
		return r != nil, nil
	})
	if err != nil {
		return nil, err
	}
	r.fill(data)
	s.mu.Lock()
	defer s.mu.Unlock()
	if lg.ended || ctx.Err() != nil { // a client whose session has ended may have written newer bytes elsewhere
		lg.share.free(r.space)
		return nil, cmp.Or(ctx.Err(), errUnmirrored)
	}
	r.number = lg.last + 1
	lg.add(r)
	return r, nil
}

// copyRecord returns when the partner has a record, or the back end has. It does not use the record's own bytes, which
// are freed as soon as they are stored.
func (s *Store) copyRecord(ctx context.Context, lg *log, r *record, data [][]byte) error {
	m, refused := copyMessage(lg.entry, r, data), false
	return await.Poll(ctx, longestPause, func() (bool, error) {
		s.mu.Lock()
		st, stored, ended, failure, paired := lg.in, lg.stored >= r.number, lg.ended, lg.failure, lg.in.role == owning
		s.mu.Unlock()
		switch {
		case stored:
			return true, nil
		case ended:
			return false, errUnmirrored
		case paired && !refused:
			err := s.sendTo(ctx, st.partner, m)
			if err == nil {
				return true, nil
			}
			if refused = !claim.IsLater(err); refused {
				s.mu.Lock()
				s.shunned[st.partner], st.accepts = time.Now(), false
				s.mu.Unlock()
			}
		}
		return false, failure
	})
}

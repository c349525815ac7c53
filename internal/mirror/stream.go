package mirror

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

type streamID uint64

// A role is what a node does with a stream.
type role uint8

const (
	owning  role = iota // it stores the logs, and the partner has copies
	copying             // it is the partner
	sole                // it stores the logs, and nobody else can
)

// A stream is the logs that share one mark.
type stream struct {
	id             streamID
	role           role
	owner, partner member.ID
	place          *zoidfs.Lease // under which the mark names this node as the one to store; nil for a partner
	logs           map[logID]*log
	idleFrom       time.Time

	// names holds what the mark may be called while it is this node's, oldest first. A rename that has
	// failed may still have been done.
	names []string

	accepts bool // new records
	broken  bool // the partner does not answer
}

// storesUnder returns the place under which the stream may be stored here, or nil if it may not.
func (st *stream) storesUnder() *zoidfs.Lease {
	if st.place == nil || st.place.Err() != nil {
		return nil
	}
	return st.place
}

func newStream(m mark, r role, place *zoidfs.Lease) *stream {
	return &stream{
		id: m.stream, role: r, owner: m.writer, partner: m.partner, place: place,
		logs: map[logID]*log{}, idleFrom: time.Now(), names: []string{m.name()},
	}
}

var errNoPartner = errors.New("no other I/O node takes copies")

// ownStream returns the stream for new logs, and begins one if there is none.
func (s *Store) ownStream(ctx context.Context) (*stream, error) {
	s.opening.Lock()
	defer s.opening.Unlock()
	n, state, err := s.member()
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	st, partner := s.own, s.choosePartner(state)
	if st != nil && st.takesRecords() {
		st.idleFrom = time.Now()
		s.mu.Unlock()
		return st, nil
	}
	s.mu.Unlock()
	if partner == 0 {
		return nil, errNoPartner
	}
	m := mark{streamID(rand.Uint64()), state.Self, partner}
	st = newStream(m, owning, state.Place)
	// A node that joins reads the marks. So it sees this one, or this node sees it among the members.
	if err = n.Roster.MakeMark(m.name()); err == nil {
		err = cmp.Or(n.Roster.Look(ctx), await.Sleep(ctx, markDelay))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.streams[st.id], s.own, st.accepts = st, st, err == nil // or else the patrol removes the mark
	s.noteMark(m)
	return st, err
}

func (st *stream) takesRecords() bool {
	return st.accepts && !st.broken && st.role == owning && st.storesUnder() != nil
}

// choosePartner returns the next member after this one, on another host if there is one, or 0. It needs s.mu.
func (s *Store) choosePartner(state member.State) (choice member.ID) {
	maps.DeleteFunc(s.shunned, func(_ member.ID, at time.Time) bool { return time.Since(at) > s.cfg.Lease })
	members := state.View.Members
	own := slices.IndexFunc(members, func(m member.Member) bool { return m.ID == state.Self })
	for i := 1; i < len(members) && own >= 0; i++ {
		switch m := members[(own+i)%len(members)]; {
		case !s.shunned[m.ID].IsZero():
		case hostOf(m) != hostOf(members[own]):
			return m.ID
		case choice == 0:
			choice = m.ID
		}
	}
	return choice
}

func hostOf(m member.Member) string {
	host, _, _ := net.SplitHostPort(m.Address)
	return host
}

func (s *Store) hasMarks() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(slices.Collect(maps.Values(s.streams)), func(st *stream) bool { return st.role != copying })
}

// patrol looks after the streams and the marks.
func (s *Store) patrol() {
	checkedAt, epoch := time.Now(), uint64(0)
	for await.Sleep(s.life, min(s.cfg.Lease/20, 100*time.Millisecond)) == nil {
		n, state, err := s.member()
		if err != nil {
			if s.node.Load() != nil {
				s.placelessFrom.CompareAndSwap(0, int64(time.Since(s.born)))
			}
			continue
		}
		s.placelessFrom.Store(0)
		s.mu.Lock()
		streams, hasMarks := slices.Collect(maps.Values(s.streams)), len(s.marks) > 0
		s.mu.Unlock()
		checking := time.Since(checkedAt) > s.cfg.Lease/4
		for _, st := range streams {
			s.review(n, state, st, checking)
		}
		if checking {
			checkedAt = time.Now()
		}
		if (checking && hasMarks || state.View.Epoch != epoch) && s.readMarks(n) == nil {
			epoch = state.View.Epoch
			s.reviewMarks(n, state)
		}
	}
}

// review ends a stream that is idle, takes one whose other node has gone, and drops one that the other node has taken.
func (s *Store) review(n *Node, state member.State, st *stream, checking bool) {
	s.mu.Lock()
	other := st.partner
	if st.role == copying {
		other = st.owner
	}
	_, otherIsMember := state.View.Find(other)
	role, names := st.role, slices.Clone(st.names)
	idle := role != copying && len(st.logs) == 0 && (!st.takesRecords() || s.retiring.Load() || time.Since(st.idleFrom) > s.cfg.Lease/2)
	mustTake := role != sole && (!otherIsMember || st.broken || len(names) > 1) || role != copying && st.storesUnder() == nil
	if role == copying && time.Since(s.attachedAt) < 3*s.cfg.Lease && slices.ContainsFunc(slices.Collect(maps.Values(st.logs)), (*log).isUnpinned) {
		mustTake = false // after the loss of the back end the owner goes first, since it has seen its files being moved
	}
	st.accepts = st.accepts && !idle && !mustTake
	s.mu.Unlock()
	switch {
	case idle:
		if !slices.ContainsFunc(names, func(name string) bool { return n.Roster.RemoveMark(name) != nil }) {
			s.drop(st)
		}
	case mustTake:
		// The owner may have joined after the epoch that this node knows.
		if role != copying || len(names) > 1 || s.hasLeft(n, st.owner) {
			s.take(n, state, st)
		}
	case role == copying && checking:
		if there, err := n.Roster.HasMark(names[0]); err == nil && !there {
			s.drop(st)
		}
	}
}

func (s *Store) hasLeft(n *Node, id member.ID) bool {
	if n.Roster.Look(s.life) != nil {
		return false
	}
	_, found := n.Roster.State().View.Find(id)
	return !found
}

// take renames a stream's mark to this node alone. If the mark is another's by now, it drops the stream.
func (s *Store) take(n *Node, state member.State, st *stream) {
	m := mark{stream: st.id, writer: state.Self}
	s.mu.Lock()
	if !slices.Contains(st.names, m.name()) {
		st.names = append(st.names, m.name())
	}
	names := slices.Clone(st.names)
	s.mu.Unlock()
	err := fs.ErrNotExist
	for i := 0; i < len(names) && errors.Is(err, fs.ErrNotExist); i++ {
		err = n.Roster.RenameMark(names[i], m.name())
	}
	if errors.Is(err, fs.ErrNotExist) {
		s.drop(st)
	}
	if err != nil { // the next round tries again
		return
	}
	s.mu.Lock()
	tookOver, files := st.role == copying, len(st.logs)
	st.role, st.place, st.names = sole, state.Place, []string{m.name()}
	s.noteMark(m)
	for _, lg := range st.logs {
		s.startStorer(lg)
		lg.wake()
	}
	if tookOver {
		s.takeovers++
	}
	s.mu.Unlock()
	if files > 0 {
		s.cfg.Logger.Warn("storing mirrored files that have no second copy any more", "files", files, "taken over", tookOver)
	}
}

// drop forgets a stream.
func (s *Store) drop(st *stream) {
	var paths []string
	s.mu.Lock()
	st.place = nil
	delete(s.streams, st.id)
	for _, lg := range st.logs {
		if len(lg.records) > 0 {
			paths = append(paths, lg.path)
		}
		s.end(lg)
	}
	s.mu.Unlock()
	if len(paths) > 0 {
		s.cfg.Logger.Warn("dropped mirrored bytes, since their mark is no longer this node's; the other node stores them, "+
			"unless the state directory was removed", "files", len(paths), "first", paths[0])
	}
}

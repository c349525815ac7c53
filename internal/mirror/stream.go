package mirror

import (
	"context"
	"errors"
	"fmt"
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
		err = n.Roster.Look(ctx)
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
	checkedAt := time.Now()
	for await.Sleep(s.life, min(s.cfg.Lease/20, 100*time.Millisecond)) == nil {
		n, state, err := s.member()
		if err != nil {
			continue
		}
		s.mu.Lock()
		streams, hasMarks := slices.Collect(maps.Values(s.streams)), len(s.marks) > 0
		s.mu.Unlock()
		checking := time.Since(checkedAt) > s.cfg.Lease/4
		for _, st := range streams {
			s.review(n, state, st, checking)
		}
		if checking {
			if checkedAt = time.Now(); hasMarks && s.readMarks(n) == nil {
				s.condemnMarks(n, state)
			}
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
	s.mu.Lock()
	defer s.mu.Unlock()
	st.place = nil
	delete(s.streams, st.id)
	for _, lg := range st.logs {
		s.end(lg)
	}
}

// A mark says who may store a stream. Its name in the state directory is all that it holds.
type mark struct {
	stream  streamID
	writer  member.ID
	partner member.ID // 0 if the writer has it alone
}

const markFormat = "mirror-1-%016x-%016x-%016x" // the 1 is the version

func (m mark) name() string {
	return fmt.Sprintf(markFormat, uint64(m.stream), uint64(m.writer), uint64(m.partner))
}

func parseMark(name string) (m mark, ok bool) {
	_, err := fmt.Sscanf(name, markFormat, (*uint64)(&m.stream), (*uint64)(&m.writer), (*uint64)(&m.partner))
	return m, err == nil
}

// A knownMark is a mark as this node has last seen it, or heard of it.
type knownMark struct {
	mark
	seenAt     time.Time
	orphanedAt time.Time // since when it has named no member
}

// noteMark needs s.mu.
func (s *Store) noteMark(m mark) {
	known := s.marks[m.stream]
	if known == nil || known.mark != m {
		known = &knownMark{mark: m}
		s.marks[m.stream] = known
	}
	known.seenAt = time.Now()
}

// readMarks learns the marks as they are at some moment after the call. It forgets the logs of those that are gone.
func (s *Store) readMarks(n *Node) error {
	asked := time.Now()
	s.reading.Lock()
	defer s.reading.Unlock()
	if s.readAt.After(asked) {
		return nil
	}
	began := time.Now()
	var names []string
	for range 2 { // one listing can miss a name that is being changed
		some, err := n.Roster.Marks()
		if err != nil {
			return err
		}
		names = append(names, some...)
	}
	s.readAt = began
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		if m, ok := parseMark(name); ok {
			s.noteMark(m)
		}
	}
	for id, known := range s.marks {
		if known.seenAt.Before(began) && s.streams[id] == nil {
			s.forgetMark(id)
		}
	}
	return nil
}

func (s *Store) forgetMark(id streamID) {
	delete(s.marks, id)
	for _, entries := range s.entries {
		for _, e := range entries {
			if e.stream == id {
				s.dropEntry(e)
			}
		}
	}
}

// orphanPatience is how many leases a mark may name no member. After that its bytes are taken for lost.
const orphanPatience = 12

// condemnMarks removes the marks whose nodes have not come back. If one does later, it stores nothing.
func (s *Store) condemnMarks(n *Node, state member.State) {
	var lost []mark
	s.mu.Lock()
	for _, known := range s.marks {
		_, hasWriter := state.View.Find(known.writer)
		_, hasPartner := state.View.Find(known.partner)
		switch {
		case hasWriter || hasPartner || s.streams[known.stream] != nil:
			known.orphanedAt = time.Time{}
		case known.orphanedAt.IsZero():
			known.orphanedAt = time.Now()
		case time.Since(known.orphanedAt) > orphanPatience*s.cfg.Lease:
			lost = append(lost, known.mark)
		}
	}
	s.mu.Unlock()
	for _, m := range lost {
		if n.Roster.RemoveMark(m.name()) == nil {
			s.cfg.Logger.Error("mirrored bytes that were not yet stored are lost, since both of their I/O nodes are", "files", s.pathsIn(n, m.stream))
		}
	}
}

// pathsIn names the files of a stream, as far as this node knows them.
func (s *Store) pathsIn(n *Node, id streamID) (paths []string) {
	for _, e := range s.entriesWhere(func(e entry) bool { return e.stream == id }) {
		path, _ := n.Backend.Path(e.file)
		paths = append(paths, path)
	}
	return paths
}

package mirror

import (
	"fmt"
	"slices"
	"time"

	"github.com/iofwd/iofwd/internal/member"
)

// markDelay is how old a mark is before its stream takes a record. So a node that is no member, and must read the marks for
// each call, can use one reading for that long.
const markDelay = 10 * time.Millisecond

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
func (s *Store) readMarks(n *Node) error { return s.readMarksSince(n, time.Now()) }

func (s *Store) readMarksSince(n *Node, asked time.Time) error {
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
	s.losses = nil
	for _, name := range names {
		if m, ok := parseMark(name); ok {
			s.noteMark(m)
		} else if l, ok := parseLoss(name); ok && !slices.Contains(s.losses, l) {
			s.losses = append(s.losses, l)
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

// reviewMarks removes the marks whose nodes have not come back. If one does later, it stores nothing.
func (s *Store) reviewMarks(n *Node, state member.State) {
	var lost []mark
	s.mu.Lock()
	for _, known := range s.marks {
		_, hasWriter := state.View.Find(known.writer)
		_, hasPartner := state.View.Find(known.partner)
		switch {
		case !hasWriter && known.partner == state.Self && s.streams[known.stream] == nil: // the owner was lost before its first log
			s.streams[known.stream] = newStream(known.mark, copying, nil)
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
		paths := s.pathsIn(n, m.stream)
		if s.condemn(n, m) == nil {
			s.cfg.Logger.Error("mirrored bytes that were not yet stored are lost, since both of their I/O nodes are", "files", paths)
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

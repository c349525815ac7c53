package mirror

import (
	"encoding/json"
	"slices"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// This file has what a node does as the partner of another's stream.

// withCopy is withLog for a log whose partner this node is.
func (s *Store) withCopy(m *forward.Message, do func(*log) error) error {
	e := parseEntry(m.Args)
	s.mu.Lock()
	defer s.mu.Unlock()
	if st := s.streams[e.stream]; st != nil && st.role == copying && st.logs[e.id] != nil {
		return do(st.logs[e.id])
	}
	return errNoCopies
}

// openCopy makes this node the partner of a log.
func (s *Store) openCopy(e entry, m mark, text []byte) error {
	var o opening
	if json.Unmarshal(text, &o) != nil {
		return errMalformed
	}
	n, state, err := s.member()
	if err != nil {
		return err
	}
	lg := &log{entry: e, share: &s.forOthers, user: o.User, path: string(o.Path)}
	if err := s.pin(n, s.life, lg); err != nil {
		return zoidfs.Errorf(syscall.EIO, "the partner cannot open the file: %v", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	st := s.streams[e.stream]
	switch {
	case m.partner != state.Self || n.Lend == nil || s.retiring.Load() || st != nil && st.role != copying:
		err = errNoCopies
	case st != nil && st.logs[e.id] != nil:
	case s.forOthers.files >= s.cfg.Files:
		err = zoidfs.Errorf(syscall.ENFILE, "the partner has reached its limit of %d mirrored files", s.cfg.Files)
	default:
		if err = s.hearOf(e, m); err != nil {
			break
		}
		if st == nil {
			st = newStream(m, copying, nil)
			s.streams[st.id] = st
		}
		lg.in = st
		s.addLog(lg)
		return nil
	}
	lg.letGo()
	return err
}

func (s *Store) onCopy(m *forward.Message) error {
	args, data := m.Args[entryArgs:], m.Data[0]
	req := zoidfs.IO{Data: m.Data}
	for pair := range slices.Chunk(args[3:len(args)-(len(args)-3)%2], 2) {
		req.Extents = append(req.Extents, zoidfs.Extent{Offset: pair[0], Length: pair[1]})
	}
	n, _, err := s.member()
	if _, malformed := req.Size(); malformed != nil {
		return errMalformed
	} else if err != nil {
		return err
	}
	var r *record
	if err := s.withCopy(m, func(lg *log) error {
		if s.retiring.Load() {
			return errNoCopies
		}
		if r = lg.newRecord(n, req.Extents, len(data), time.Unix(args[1], args[2])); r == nil {
			return claim.Later("the partner has no room")
		}
		return nil
	}); err != nil {
		return err
	}
	r.number = args[0]
	r.fill(m.Data)
	if err = s.withCopy(m, func(lg *log) error {
		lg.add(r)
		return nil
	}); err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.forOthers.free(r.space)
	}
	return err
}

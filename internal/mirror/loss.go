package mirror

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// A loss says that mirrored bytes were dropped. It is a mark too, so that a writer's sync or drain fails through any node.
type loss struct {
	at   int64         // in Unix nanoseconds
	file zoidfs.Handle // that was given up, or all zero if it may have been any
}

const (
	lossFormat = "loss-1-%d-%s" // the 1 is the version

	// keptLosses bounds their marks.
	keptLosses = 64
)

func (l loss) name() string { return fmt.Sprintf(lossFormat, l.at, hex.EncodeToString(l.file[:])) }

func parseLoss(name string) (l loss, ok bool) {
	var text string
	_, err := fmt.Sscanf(name, lossFormat, &l.at, &text)
	file, _ := hex.DecodeString(text)
	return l, err == nil && copy(l.file[:], file) == len(l.file)
}

// recordGiveUp comes before a file's bytes are dropped.
func (s *Store) recordGiveUp(n *Node, h zoidfs.Handle) error {
	defer s.pruneLosses(n)
	return n.Roster.MakeMark(loss{time.Now().UnixNano(), h}.name())
}

// condemn turns a stream's mark into a loss. A rename needs no room on the back end.
func (s *Store) condemn(n *Node, m mark) error {
	defer s.pruneLosses(n)
	return n.Roster.RenameMark(m.name(), loss{at: time.Now().UnixNano()}.name())
}

// pruneLosses keeps the newest marks. The newest of the others then stands for all files.
func (s *Store) pruneLosses(n *Node) {
	_ = s.readMarks(n) // or else the next loss prunes them
	s.mu.Lock()
	losses := slices.SortedFunc(slices.Values(s.losses), func(a, b loss) int { return cmp.Compare(b.at, a.at) })
	s.mu.Unlock()
	if len(losses) <= keptLosses || n.Roster.RenameMark(losses[keptLosses-1].name(), loss{at: losses[keptLosses-1].at}.name()) != nil {
		return
	}
	for _, old := range losses[keptLosses:] {
		_ = n.Roster.RemoveMark(old.name())
	}
}

// checkLosses fails if bytes of a file may have been dropped since a time, in Unix nanoseconds.
func (s *Store) checkLosses(h zoidfs.Handle, since int64) error {
	n := s.node.Load()
	if n == nil {
		return zoidfs.ErrLost
	}
	if err := s.readMarks(n); err != nil {
		return err
	}
	path, _ := n.Backend.Path(h)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.losses {
		switch {
		case l.at < since:
		case l.file == h:
			return zoidfs.Errorf(syscall.ENODATA, "%s: an administrator has given up mirrored bytes of it", path)
		case l.file == zoidfs.Handle{}:
			return zoidfs.Errorf(syscall.ENODATA, "%s: mirrored bytes were lost with two I/O nodes or given up, and may have been this file's", path)
		}
	}
	return nil
}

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
	file zoidfs.Handle // that was given up, or all zero if a stream was lost with both of its nodes
}

const (
	lossFormat = "loss-1-%d-%s" // the 1 is the version

	// keptLosses bounds the marks of each kind.
	keptLosses = 64
)

func (l loss) name() string { return fmt.Sprintf(lossFormat, l.at, hex.EncodeToString(l.file[:])) }

func parseLoss(name string) (l loss, ok bool) {
	var text string
	_, err := fmt.Sscanf(name, lossFormat, &l.at, &text)
	file, _ := hex.DecodeString(text)
	return l, err == nil && copy(l.file[:], file) == len(l.file)
}

// recordLoss comes before the bytes are dropped.
func (s *Store) recordLoss(n *Node, h zoidfs.Handle) error {
	if err := n.Roster.MakeMark(loss{time.Now().UnixNano(), h}.name()); err != nil {
		return err
	}
	_ = s.readMarks(n) // or else the next loss removes the old ones
	s.mu.Lock()
	alike := slices.DeleteFunc(slices.Clone(s.losses), func(l loss) bool { return (l.file == zoidfs.Handle{}) != (h == zoidfs.Handle{}) })
	s.mu.Unlock()
	slices.SortFunc(alike, func(a, b loss) int { return cmp.Compare(b.at, a.at) })
	for _, old := range alike[min(len(alike), keptLosses):] {
		_ = n.Roster.RemoveMark(old.name())
	}
	return nil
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
			return zoidfs.Errorf(syscall.ENODATA, "%s: two I/O nodes were lost with mirrored bytes, which may have been this file's", path)
		}
	}
	return nil
}

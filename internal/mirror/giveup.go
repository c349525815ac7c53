package mirror

import (
	"cmp"
	"context"
	"syscall"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/zoidfs"
)

// GiveUp has the I/O nodes drop the bytes of a file that they have mirrored and not stored. It takes the site key.
func GiveUp(ctx context.Context, node *forward.Client, path string) error {
	return node.Send(ctx, &forward.Message{Verb: verbGiveUpPath, Data: [][]byte{[]byte(path)}})
}

func (s *Store) onGiveUpPath(ctx context.Context, m *forward.Message) error {
	if m.NoWait {
		return zoidfs.ErrWouldBlock
	}
	n, _, err := s.member()
	if err != nil {
		return err
	}
	path := string(m.Data[0])
	h, missing := n.Backend.Locate(ctx, path)
	entries, err := s.entriesOf(ctx, h, false)
	// After the loss of the back end, a log may know its file by a name that is no longer the file's.
	entries = append(entries, s.entriesWhere(func(e entry) bool {
		st := s.streams[e.stream]
		return st != nil && st.logs[e.id] != nil && st.logs[e.id].path == path && e.file != h
	})...)
	if err != nil {
		return err
	}
	found, untold := false, error(nil)
	for _, e := range entries {
		now, err := s.statusOf(ctx, e, anyFailures)
		if err == nil && now.stored < now.last {
			found, untold = true, cmp.Or(untold, s.recordGiveUp(n, e.file)) // a full back end must still be able to shed the bytes
			err = s.giveUp(ctx, e, now.last)
		}
		if err != nil {
			return err
		}
	}
	switch {
	case !found:
		return cmp.Or(missing, zoidfs.Errorf(syscall.ENODATA, "the file has no mirrored bytes that are not stored"))
	case untold != nil:
		return zoidfs.Errorf(syscall.EIO, "the bytes were given up, but a drain by their writer will not say so: %v", untold)
	}
	return nil
}

// giveUp returns when a log has dropped its records up to a number. It asks again each time, since another node may
// have taken the log over.
func (s *Store) giveUp(ctx context.Context, e entry, number int64) error {
	return await.Poll(ctx, longestPause, func() (bool, error) {
		if _, err := s.toWriter(ctx, e, &forward.Message{Verb: verbGiveUp, Args: e.args(number)}); err != nil {
			return false, err
		}
		now, err := s.statusOf(ctx, e, anyFailures)
		return now.stored >= min(number, now.last), err
	})
}

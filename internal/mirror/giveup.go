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
	found := false
	for i := 0; i < len(entries) && err == nil; i++ {
		var st status
		if st, err = s.statusOf(ctx, entries[i], anyFailures); err == nil && st.stored < st.last {
			if !found {
				// A full back end may have no room for the mark, and must still be able to shed the bytes.
				if err := s.recordLoss(n, entries[i].file); err != nil {
					s.cfg.Logger.Warn("the file's writers will not hear that it was given up", "path", path, "cause", err)
				}
			}
			found = true
			if _, err = s.toWriter(ctx, entries[i], &forward.Message{Verb: verbGiveUp, Args: entries[i].args()}); err == nil {
				err = s.awaitDropped(ctx, entries[i])
			}
		}
	}
	if err == nil && !found {
		return cmp.Or(missing, zoidfs.Errorf(syscall.ENODATA, "the file has no mirrored bytes that are not stored"))
	}
	return err
}

// awaitDropped returns when a log that has been given up has no records.
func (s *Store) awaitDropped(ctx context.Context, e entry) error {
	return await.Poll(ctx, longestPause, func() (bool, error) {
		now, err := s.statusOf(ctx, e, anyFailures)
		return now.stored == now.last, err
	})
}

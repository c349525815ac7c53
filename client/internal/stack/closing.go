package stack

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// The kernel reports the last close of a file only after close has returned. For that moment the file
// seems to be open, and a hidden name that it has is still there. The calls that would show this wait
// for up to closePatience.

// awaitRelease comes before a file loses a name. It waits while every opening of the file may just have
// been closed, so that a closed file is not hidden as if it were open.
func (s *Stack) awaitRelease(h zoidfs.Handle) {
	for pause := 20 * time.Microsecond; s.mayBeClosed(h); pause = min(2*pause, lastPoll) {
		time.Sleep(pause)
	}
}

func (s *Stack) mayBeClosed(h zoidfs.Handle) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	o := s.opened[h]
	if o == nil {
		return false
	}
	for f := range o.files {
		if !f.wasJustFlushed() {
			return false
		}
	}
	return len(o.files) > 0
}

// vanishes reports whether a name that another client has hidden goes away within closePatience of began.
func (s *Stack) vanishes(ctx context.Context, at zoidfs.Name, began time.Time) bool {
	for pause := firstPoll; time.Since(began) < closePatience; pause = min(2*pause, lastPoll) {
		if _, err := s.fs.Lookup(ctx, at.Dir, at.Name); err != nil {
			return errors.Is(err, syscall.ENOENT)
		}
		time.Sleep(pause)
	}
	return false
}

// onceEmpty runs a call that removes or replaces victim. If that is a directory that held only hidden
// names, and those have gone since, it runs the call again.
func (s *Stack) onceEmpty(ctx context.Context, victim *zoidfs.Attr, remove func() error) error {
	err := remove()
	if !errors.Is(err, syscall.ENOTEMPTY) {
		return err
	}
	if left, _, failure := s.ReadDir(ctx, victim.Handle, 0, 1); failure != nil || len(left) > 0 {
		return err
	}
	return remove()
}

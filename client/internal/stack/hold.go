package stack

import (
	"context"

	"github.com/iofwd/iofwd/forward"
)

// Each opening has the I/O node hold its file, so that it stays usable if another client removes it. The
// opening's number is the hold's id.

func (f *File) withHold(ctx context.Context) context.Context { return forward.WithHold(ctx, f.id) }

func (f *File) letGo() { f.stack.recovery.LetGo(f.id) }

// holdAgainAfterEachLoss gives each new session the holds that ended with the old one.
func (s *Stack) holdAgainAfterEachLoss(session uint64) {
	for {
		var err error
		if session, err = s.recovery.AwaitSession(session); err != nil {
			return
		}
		for _, f := range s.openFiles() {
			_, _ = s.recovery.GetAttr(f.withHold(context.Background()), f.handle, 0) // the file's next call tells
			s.mu.Lock()
			if _, open := f.opened.files[f]; !open {
				f.letGo()
			}
			s.mu.Unlock()
		}
	}
}

// isShared reports whether f's file has another opening here.
func (f *File) isShared() bool {
	f.stack.mu.Lock()
	defer f.stack.mu.Unlock()
	return len(f.opened.files) > 1
}

func (s *Stack) openFiles() (files []*File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range s.opened {
		for f := range o.files {
			files = append(files, f)
		}
	}
	return files
}

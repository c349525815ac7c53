package shield

import (
	"context"
	"errors"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// The back end forgets handles when its table is full, and learns them again from lookups. A lookup that
// Static answers from memory teaches it nothing, so Static notes where every lookup found its handle, hit or
// miss, and repeats the lookups when a handle turns out to be stale. If it has lost that note too, the client
// hears ESTALE and looks the path up again, which brings the note back.

// withHandle makes a call on h, and makes it again if h was stale and could be taught to the back end.
func withHandle[V any](ctx context.Context, s *Static, h zoidfs.Handle, call func() (V, error)) (V, error) {
	v, err := call()
	if errors.Is(err, syscall.ESTALE) && s.reteach(ctx, h) {
		return call()
	}
	return v, err
}

// reteach looks h up where it was found, and reports whether it is still there. It does so as the daemon, as
// the back end itself does to reach a handle, and shows the caller nothing of what it finds.
func (s *Static) reteach(ctx context.Context, h zoidfs.Handle) bool {
	for _, at := range s.places.Names(h) {
		found, err := withHandle(ctx, s, at.Dir, func() ([]zoidfs.Attr, error) { return s.FS.Lookup(anonymous{ctx}, at.Dir, at.Name) })
		if err == nil && found[0].Handle == h {
			return true
		}
		// The tree has changed after all. Keeping the name would leave it stale until the next refresh.
		if err == nil || errors.Is(err, syscall.ENOENT) {
			s.memory.Load().forget(question{op: opLookup, user: userOf(ctx), handle: at.Dir, name: at.Name})
		}
	}
	return false
}

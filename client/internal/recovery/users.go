package recovery

import (
	"context"

	"github.com/iofwd/iofwd/zoidfs"
)

// A cache's own calls have no user, and an I/O node wants one who may make them. So they are made for
// whoever last opened the file to read, or to write.

// Entrust notes that the user in ctx has opened a pinned file with those permissions.
func (r *FS) Entrust(ctx context.Context, h zoidfs.Handle, may zoidfs.Check) {
	u := zoidfs.UserOf(ctx)
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.pins[h]
	if u == nil || p == nil {
		return
	}
	r.entrusted.Store(true)
	if may&zoidfs.MayRead != 0 {
		p.reader = u
	}
	if may&zoidfs.MayWrite != 0 {
		p.writer = u
	}
}

func (r *FS) userOf(h zoidfs.Handle, writing bool) *zoidfs.User {
	if !r.entrusted.Load() {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch p := r.pins[h]; {
	case p == nil:
		return nil
	case writing && p.writer != nil || p.reader == nil:
		return p.writer
	default:
		return p.reader
	}
}

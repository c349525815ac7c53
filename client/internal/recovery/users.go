package recovery

import (
	"slices"

	"github.com/iofwd/iofwd/zoidfs"
)

// A cache's own calls have no user, and an I/O node wants one who may make them. So they are made for
// one who has the file open: its owner, whom no chmod can shut out, or else the latest.

// An opener is a user who has a file open.
type opener struct {
	user  *zoidfs.User
	may   zoidfs.Check
	owner bool
}

// Entrust notes that u has opened a pinned file with those permissions, until release is called.
func (r *FS) Entrust(h zoidfs.Handle, u *zoidfs.User, may zoidfs.Check, owner bool) (release func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p, o := r.pins[h], &opener{u, may, owner}
	if p == nil {
		return func() {}
	}
	r.entrusted.Store(true)
	if may&zoidfs.MayRead != 0 {
		p.reader = u
	}
	if may&zoidfs.MayWrite != 0 {
		p.writer = u
	}
	p.openers = append(p.openers, o)
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		p.openers = slices.DeleteFunc(p.openers, func(other *opener) bool { return other == o })
	}
}

func (r *FS) userOf(h zoidfs.Handle, writing bool) *zoidfs.User {
	if !r.entrusted.Load() {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.pins[h]
	if p == nil {
		return nil
	}
	u, need := p.reader, zoidfs.MayRead // these outlast their openings
	if writing && p.writer != nil || u == nil {
		u, need = p.writer, zoidfs.MayWrite
	}
	for _, o := range p.openers {
		if o.may&need != 0 {
			if u = o.user; o.owner {
				break
			}
		}
	}
	return u
}

package shield

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// Sharing is a layer in which equal calls of one user that wait at the same time share the next answer. That
// answer comes from a call below which began after all of them had arrived, so it is as fresh as their own
// would have been. A call that meets no equal one goes straight through.
type Sharing struct {
	layer.Passthrough
	shared atomic.Uint64

	lookups  rounds[[]zoidfs.Attr]
	attrs    rounds[zoidfs.Attr]
	targets  rounds[string]
	listings rounds[page]
	xattrs   rounds[[]byte]
	spaces   rounds[zoidfs.StatFS]
}

// NewSharing returns the layer in front of below.
func NewSharing(below zoidfs.FS) *Sharing { return &Sharing{Passthrough: layer.Pass(below)} }

// Shared counts the calls that got the answer to another's call.
func (s *Sharing) Shared() uint64 { return s.shared.Load() }

// share answers q for the user in ctx. An answer that others have too is copied with clone.
func share[V any](ctx context.Context, s *Sharing, r *rounds[V], q question, clone func(V) V, ask func() (V, error)) (V, error) {
	// Static has shared these already. It keeps their answers, so the back end takes more care over them.
	if rider.IsStatic(ctx) {
		return ask()
	}
	q.user = userOf(ctx)
	answer, as, err := r.do(ctx, q, ask)
	if as == follower {
		s.shared.Add(1)
	}
	if as != alone {
		answer = clone(answer)
	}
	return answer, err
}

// byValue clones an answer that refers to nothing which a caller could change.
func byValue[V any](v V) V { return v }

func (p page) clone() page { return page{slices.Clone(p.entries), p.end} }

// Lookup implements [zoidfs.FS]. Only lookups of one name are shared: the server walks a path name by name.
func (s *Sharing) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	if len(names) != 1 {
		return s.FS.Lookup(ctx, dir, names...)
	}
	return share(ctx, s, &s.lookups, question{op: opLookup, handle: dir, name: names[0]}, slices.Clone,
		func() ([]zoidfs.Attr, error) { return s.FS.Lookup(ctx, dir, names...) })
}

// GetAttr implements [zoidfs.FS].
func (s *Sharing) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	return share(ctx, s, &s.attrs, question{op: opGetAttr, handle: h, check: check}, byValue,
		func() (zoidfs.Attr, error) { return s.FS.GetAttr(ctx, h, check) })
}

// Readlink implements [zoidfs.FS].
func (s *Sharing) Readlink(ctx context.Context, h zoidfs.Handle) (string, error) {
	return share(ctx, s, &s.targets, question{op: opReadlink, handle: h}, byValue,
		func() (string, error) { return s.FS.Readlink(ctx, h) })
}

// ReadDir implements [zoidfs.FS].
func (s *Sharing) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	p, err := share(ctx, s, &s.listings, question{op: opReadDir, handle: dir, offset: cookie, limit: limit}, page.clone,
		func() (p page, err error) {
			p.entries, p.end, err = s.FS.ReadDir(ctx, dir, cookie, limit)
			return p, err
		})
	return p.entries, p.end, err
}

// GetXAttr implements [zoidfs.XAttrer].
func (s *Sharing) GetXAttr(ctx context.Context, h zoidfs.Handle, name string) ([]byte, error) {
	return share(ctx, s, &s.xattrs, question{op: opGetXAttr, handle: h, name: name}, slices.Clone,
		func() ([]byte, error) { return zoidfs.GetXAttr(ctx, s.FS, h, name) })
}

// StatFS implements [zoidfs.FS].
func (s *Sharing) StatFS(ctx context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	return share(ctx, s, &s.spaces, question{op: opStatFS, handle: h}, byValue,
		func() (zoidfs.StatFS, error) { return s.FS.StatFS(ctx, h) })
}

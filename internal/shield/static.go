package shield

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/nametab"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// Static is a layer that keeps the answers to calls marked by [rider.WithStatic] until [Static.Refresh], each
// for the user who asked. Concurrent misses share one call below. Other calls pass untouched.
type Static struct {
	layer.Passthrough
	memory atomic.Pointer[memory]
	places *nametab.Table // where the handles in recent lookups were found; see reteach

	hits, misses atomic.Uint64
}

// StaticStats holds the counters of a [Static].
type StaticStats struct {
	Hits   uint64 `json:"hits"`       // answers that took no call below
	Misses uint64 `json:"misses"`     // answers that took one
	Bytes  int64  `json:"kept_bytes"` // the memory that answers take now
}

// NewStatic returns the layer in front of below, whose GetAttr must check the caller's permissions. The layer
// takes about limit bytes of memory at most.
func NewStatic(below zoidfs.FS, limit int64) *Static {
	const bytesPerPlace = 512 // with the longest name
	forPlaces := limit / 8
	s := &Static{Passthrough: layer.Pass(below), places: nametab.New(int(forPlaces / bytesPerPlace))}
	s.memory.Store(newMemory(limit - forPlaces))
	return s
}

// Refresh forgets every answer. A call that begins afterwards gets none that was asked for before: calls that
// are under way put theirs into the memory that is dropped here.
func (s *Static) Refresh() { s.memory.Store(newMemory(s.memory.Load().limit)) }

// Stats returns the counters.
func (s *Static) Stats() StaticStats {
	return StaticStats{s.hits.Load(), s.misses.Load(), s.memory.Load().size()}
}

// recall answers q for the user in ctx, from m or else by ask. The caller must not change the value.
func recall[V any](ctx context.Context, s *Static, m *memory, q question, ask func() (V, error)) (V, error) {
	q.user = userOf(ctx)
	a, known := m.get(q)
	counter := &s.hits
	if !known {
		a, _, a.err = m.misses.do(ctx, q, func() (answer, error) {
			a, known := m.get(q) // the round before may have brought it
			if !known {
				counter = &s.misses
				a.value, a.err = withHandle(ctx, s, q.handle, ask)
				m.keep(q, a)
			}
			return a, a.err
		})
	}
	counter.Add(1)
	value, _ := a.value.(V)
	return value, a.err
}

// Lookup implements [zoidfs.FS].
func (s *Static) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	if !rider.IsStatic(ctx) {
		return s.FS.Lookup(ctx, dir, names...)
	}
	if err := zoidfs.CheckWalk(names); err != nil {
		return nil, err
	}
	attrs := make([]zoidfs.Attr, 0, len(names))
	for _, name := range names {
		attr, err := s.lookup(ctx, zoidfs.Name{Dir: dir, Name: name})
		if err != nil {
			return nil, err
		}
		attrs, dir = append(attrs, attr), attr.Handle
		if attr.IsSymlink() {
			break
		}
	}
	return attrs, nil
}

func (s *Static) lookup(ctx context.Context, at zoidfs.Name) (zoidfs.Attr, error) {
	m := s.memory.Load()
	attr, err := recall(ctx, s, m, question{op: opLookup, handle: at.Dir, name: at.Name}, func() (zoidfs.Attr, error) {
		found, err := s.FS.Lookup(ctx, at.Dir, at.Name)
		if err != nil {
			return zoidfs.Attr{}, err
		}
		m.keep(question{op: opGetAttr, user: userOf(ctx), handle: found[0].Handle}, answer{value: found[0]})
		return found[0], nil
	})
	if err == nil {
		s.places.Learn(at, &attr)
	}
	return attr, err
}

// GetAttr implements [zoidfs.FS].
func (s *Static) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if !rider.IsStatic(ctx) {
		return s.FS.GetAttr(ctx, h, check)
	}
	return s.getAttr(ctx, s.memory.Load(), h, check)
}

// getAttr revalidates on a miss, or it could keep what a cache below has from before the refresh.
func (s *Static) getAttr(ctx context.Context, m *memory, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	return recall(ctx, s, m, question{op: opGetAttr, handle: h, check: check &^ zoidfs.Revalidate},
		func() (zoidfs.Attr, error) { return s.FS.GetAttr(ctx, h, check|zoidfs.Revalidate) })
}

// ReadDir implements [zoidfs.FS]. It keeps each entry as the answer to a lookup too. The back end gives an
// entry's attributes only to a user who may look it up.
func (s *Static) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	if !rider.IsStatic(ctx) {
		return s.FS.ReadDir(ctx, dir, cookie, limit)
	}
	m := s.memory.Load()
	if _, err := s.getAttr(ctx, m, dir, zoidfs.MayRead); err != nil {
		return nil, false, err
	}
	q := question{op: opReadDir, handle: dir, offset: cookie, limit: min(limit, zoidfs.MaxDirEntries)}
	p, err := recall(ctx, s, m, q, func() (p page, err error) {
		if p.entries, p.end, err = s.FS.ReadDir(ctx, dir, cookie, limit); err != nil {
			return page{}, err
		}
		user := userOf(ctx)
		for _, e := range p.entries {
			if !lacksAttributes(e) {
				m.keep(question{op: opLookup, user: user, handle: dir, name: e.Name}, answer{value: e.Attr})
			}
		}
		return p, nil
	})
	return slices.Clone(p.entries), p.end, err
}

// Readlink implements [zoidfs.FS].
func (s *Static) Readlink(ctx context.Context, h zoidfs.Handle) (string, error) {
	if !rider.IsStatic(ctx) {
		return s.FS.Readlink(ctx, h)
	}
	return recall(ctx, s, s.memory.Load(), question{op: opReadlink, handle: h},
		func() (string, error) { return s.FS.Readlink(ctx, h) })
}

// StatFS implements [zoidfs.FS].
func (s *Static) StatFS(ctx context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	if !rider.IsStatic(ctx) {
		return s.FS.StatFS(ctx, h)
	}
	return recall(ctx, s, s.memory.Load(), question{op: opStatFS, handle: h},
		func() (zoidfs.StatFS, error) { return s.FS.StatFS(ctx, h) })
}

// GetXAttr implements [zoidfs.XAttrer].
func (s *Static) GetXAttr(ctx context.Context, h zoidfs.Handle, name string) ([]byte, error) {
	if !rider.IsStatic(ctx) {
		return zoidfs.GetXAttr(ctx, s.FS, h, name)
	}
	value, err := recall(ctx, s, s.memory.Load(), question{op: opGetXAttr, handle: h, name: name},
		func() ([]byte, error) { return zoidfs.GetXAttr(ctx, s.FS, h, name) })
	return slices.Clone(value), err
}

// ListXAttrs implements [zoidfs.XAttrer].
func (s *Static) ListXAttrs(ctx context.Context, h zoidfs.Handle) ([]string, error) {
	if !rider.IsStatic(ctx) {
		return zoidfs.ListXAttrs(ctx, s.FS, h)
	}
	names, err := recall(ctx, s, s.memory.Load(), question{op: opListXAttrs, handle: h},
		func() ([]string, error) { return zoidfs.ListXAttrs(ctx, s.FS, h) })
	return slices.Clone(names), err
}

// FindHole implements [zoidfs.HoleFinder].
func (s *Static) FindHole(ctx context.Context, h zoidfs.Handle, offset int64, data bool) (int64, error) {
	if !rider.IsStatic(ctx) {
		return zoidfs.FindHole(ctx, s.FS, h, offset, data)
	}
	m := s.memory.Load()
	if _, err := s.getAttr(ctx, m, h, zoidfs.MayRead); err != nil {
		return 0, err
	}
	q := question{op: opFindHole, handle: h, offset: uint64(offset)}
	if data {
		q.op = opFindData
	}
	return recall(ctx, s, m, q, func() (int64, error) { return zoidfs.FindHole(anonymous{ctx}, s.FS, h, offset, data) })
}

package ioncache

import (
	"context"
	"errors"
	"slices"

	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/zoidfs"
)

// shares records under which lease each dirty byte of a block was written, so
// that one client's bytes can be dropped without another's.
type shares struct {
	list   []share
	pieces int // ranges in all of them
}

type share struct {
	lease *zoidfs.Lease
	bytes extent.Set
}

// canOverwrite reports whether a visit can be written before the block is written back.
// Another client's dirty bytes cannot be overwritten: if the newer bytes were
// then dropped, the older would be lost with them.
func (s *shares) canOverwrite(lease *zoidfs.Lease, v *visit, dirty extent.Set) bool {
	return len(s.list) == 0 || !v.overlaps(dirty) ||
		!slices.ContainsFunc(s.list, func(other share) bool { return other.lease != lease && v.overlaps(other.bytes) })
}

func (s *shares) add(lease *zoidfs.Lease, r extent.Range) {
	if lease == nil {
		return
	}
	i := slices.IndexFunc(s.list, func(own share) bool { return own.lease == lease })
	if i < 0 {
		i = len(s.list)
		s.list = slices.Grow(s.list, 1)[:i+1] // with the storage of an earlier share
		s.list[i].lease = lease
	}
	bytes := &s.list[i].bytes
	s.pieces -= len(*bytes)
	bytes.Add(r)
	s.pieces += len(*bytes)
}

func (s *shares) remove(r extent.Range) {
	s.pieces = 0
	for i := range s.list {
		s.list[i].bytes.Remove(r)
		s.pieces += len(s.list[i].bytes)
	}
}

func (s *shares) clear() {
	for i := range s.list {
		s.list[i].lease = nil
		s.list[i].bytes.Clear()
		if cap(s.list[i].bytes) > 32 && i > 0 {
			s.list[i].bytes = nil
		}
	}
	s.list, s.pieces = s.list[:0], 0
	if cap(s.list) > 128 {
		s.list = nil
	}
}

func (s *shares) fading() bool {
	return slices.ContainsFunc(s.list, func(own share) bool { return len(own.bytes) > 0 && own.lease.Fading() })
}

// fence drops the dirty bytes of expired leases.
func (t *table) fence(b *block) {
	for i := range b.shares.list {
		if s := &b.shares.list[i]; len(s.bytes) > 0 && s.lease.Expired() {
			t.counts.fenced.Add(uint64(s.bytes.Bytes()))
			b.dirty.RemoveAll(s.bytes)
			b.shares.pieces -= len(s.bytes)
			s.bytes.Clear()
			t.expire(b.file)
		}
	}
	if b.dirty.empty() {
		b.shares.clear()
	}
}

// beginFlight makes b's dirty bytes flying, if they still may be written, and adds
// their leases to g.
func (fl *flusher) beginFlight(b *block, g *guard) {
	fl.table.fence(b)
	for _, s := range b.shares.list {
		if len(s.bytes) > 0 && !slices.Contains(g.leases, s.lease) {
			g.leases = append(g.leases, s.lease)
		}
	}
	b.flying.take(&b.dirty)
	b.shares, b.inFlight = b.inFlight, b.shares
}

// abortFlight undoes beginFlight.
func (b *block) abortFlight() {
	b.dirty.take(&b.flying)
	for _, s := range b.inFlight.list {
		for _, r := range s.bytes {
			b.shares.add(s.lease, r)
		}
	}
}

var errFenced = errors.New("a writer's lease expired during the write-back")

// A guard is the context of a write-back. The back end looks at Err before each
// system call, so a node that was frozen halfway through a list of extents does
// not go on with it. An expiry does not close Done: nobody needs waking for it.
type guard struct {
	context.Context
	leases []*zoidfs.Lease
}

func (g *guard) Err() error {
	if slices.ContainsFunc(g.leases, (*zoidfs.Lease).Expired) {
		return errFenced
	}
	return g.Context.Err()
}

// DirtyByLease returns how many bytes each writer has here that are not yet written back.
func (c *Cache) DirtyByLease() map[*zoidfs.Lease]int64 {
	dirty := map[*zoidfs.Lease]int64{}
	for f := range c.table.eachPinned() {
		for _, b := range f.held {
			for _, s := range slices.Concat(b.shares.list, b.inFlight.list) {
				dirty[s.lease] += int64(s.bytes.Bytes())
			}
		}
	}
	return dirty
}

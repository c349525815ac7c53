package stack

import (
	"context"
	"syscall"

	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

// Yield takes an extent out of this node's cache, for another node to Adopt. See
// [ioncache.Cache.Yield].
func (f *File) Yield(ctx context.Context, e zoidfs.Extent, limit int) (ioncache.Handover, error) {
	s := f.stack
	if s.cache == nil {
		return ioncache.Handover{}, nil
	}
	// Some dirty bytes may be another opening's, whose commit must find them stored.
	if f.isShared() || f.denied&zoidfs.MayRead != 0 {
		return ioncache.Handover{}, s.cache.Evict(ctx, f.handle, e)
	}
	return s.cache.Yield(ctx, f.handle, e, limit)
}

// Adopt replaces what this node's cache has of an extent with what another has yielded. A user who may
// not write the file chooses that other node, and so gets nothing into a cache that other users read.
func (f *File) Adopt(ctx context.Context, e zoidfs.Extent, got *ioncache.Handover) error {
	if f.denied&zoidfs.MayWrite != 0 {
		if len(got.Dirty.Extents) > 0 {
			return syscall.EBADF
		}
		got = new(ioncache.Handover)
	}
	if cache := f.stack.cache; cache != nil {
		if err := cache.Evict(ctx, f.handle, e); err != nil {
			return err
		}
		if err := cache.Offer(ctx, f.handle, &got.Clean); err != nil {
			return err
		}
	}
	if len(got.Dirty.Extents) == 0 {
		return nil
	}
	return f.Write(ctx, &got.Dirty)
}

// EvictBelow has the I/O node store and drop what it has of an extent.
func (f *File) EvictBelow(ctx context.Context, e zoidfs.Extent) error {
	return f.stack.recovery.Evict(ctx, f.handle, e)
}

// Dirty is [ioncache.Cache.Dirty].
func (f *File) Dirty() []zoidfs.Extent {
	if f.stack.cache == nil {
		return nil
	}
	return f.stack.cache.Dirty(f.handle)
}

// Node returns a name for the I/O node that no other has, and the session there. While
// there is no connection, the name is empty.
func (s *Stack) Node() (name string, session uint64) { return s.recovery.Node() }

package layer

import (
	"context"

	"github.com/iofwd/iofwd/zoidfs"
)

// A Call describes an optional call in the terms that layers care about, so that none needs a method for
// each. A layer may replace the handles before it makes the call.
type Call struct {
	Source *zoidfs.Handle // the file whose bytes it looks at, or nil
	Target *zoidfs.Handle // the file that it changes, or nil; doing that twice gives what doing it once would

	// Make makes the call on the layer below.
	Make func(ctx context.Context, below zoidfs.FS) error
}

// Handles returns the files that the call names.
func (c Call) Handles() (handles []zoidfs.Handle) {
	for _, h := range [...]*zoidfs.Handle{c.Source, c.Target} {
		if h != nil {
			handles = append(handles, *h)
		}
	}
	return handles
}

// A Relay is embedded in a layer, and gives it the optional calls. It hands each to a function of the
// layer, which refuses, checks, translates, repeats or simply makes it.
type Relay func(context.Context, Call) error

// Allocate implements [zoidfs.Allocator].
func (r Relay) Allocate(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent, flags zoidfs.AllocateFlags) error {
	return r(ctx, Call{Target: &h, Make: func(ctx context.Context, below zoidfs.FS) error {
		return zoidfs.Allocate(ctx, below, h, e, flags)
	}})
}

// FindHole implements [zoidfs.HoleFinder].
func (r Relay) FindHole(ctx context.Context, h zoidfs.Handle, offset int64, data bool) (found int64, err error) {
	err = r(ctx, Call{Source: &h, Make: func(ctx context.Context, below zoidfs.FS) (err error) {
		found, err = zoidfs.FindHole(ctx, below, h, offset, data)
		return err
	}})
	return found, err
}

// Copy implements [zoidfs.Copier].
func (r Relay) Copy(ctx context.Context, from zoidfs.Handle, e zoidfs.Extent, to zoidfs.Handle, offset int64) (n int64, err error) {
	err = r(ctx, Call{Source: &from, Target: &to, Make: func(ctx context.Context, below zoidfs.FS) (err error) {
		n, err = zoidfs.Copy(ctx, below, from, e, to, offset)
		return err
	}})
	return n, err
}

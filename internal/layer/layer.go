// Package layer helps to write an FS that stands on another.
//
// A layer that embeds a [zoidfs.FS] hides the optional interfaces of the FS below it. A layer that
// only watches some calls can embed a [Passthrough] instead. A layer that refuses, checks or translates calls
// embeds only a [Relay], so that no call can pass it unseen. Package layertest tests both kinds.
package layer

import (
	"context"

	"github.com/iofwd/iofwd/zoidfs"
)

// A Passthrough hands every call to an FS. For an optional call that the FS lacks, it does what the function
// of that name in package zoidfs does.
type Passthrough struct {
	zoidfs.FS
	Relay
}

// Pass returns the Passthrough to an FS.
func Pass(below zoidfs.FS) Passthrough {
	return Passthrough{below, func(ctx context.Context, call Call) error { return call.Make(ctx, below) }}
}

var _ Full = Passthrough{}

// Pin implements [zoidfs.Pinner].
func (p Passthrough) Pin(ctx context.Context, h zoidfs.Handle) (func(), error) {
	return zoidfs.Pin(ctx, p.FS, h)
}

// Evict implements [zoidfs.Evicter].
func (p Passthrough) Evict(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent) error {
	return zoidfs.Evict(ctx, p.FS, h, e)
}

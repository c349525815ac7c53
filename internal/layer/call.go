package layer

import (
	"context"

	"github.com/iofwd/iofwd/zoidfs"
)

// A Call describes an optional call in the terms that layers care about, so that none needs a method for
// each. Fields that do not apply are nil.
type Call struct {
	Source *zoidfs.Handle // the file whose bytes it looks at
	Target *zoidfs.Handle // the file whose bytes it changes; doing that twice gives what doing it once would

	// The back end checks by itself whether the caller may touch these.
	Examined *zoidfs.Handle // the file whose attributes it looks at
	Altered  *zoidfs.Handle // the file whose attributes it changes, perhaps its permissions too
	Names    []*zoidfs.Name // the directory entries that it changes

	// Make makes the call on the layer below.
	Make func(ctx context.Context, below zoidfs.FS) error

	// A call that must happen once has one of these. They say whether it took effect, if its reply was lost.
	// Happened looks for itself. NamesShow is given the files that were at Names before and are there now, or
	// nil where there is none, and is asked only if they differ.
	Happened  func(ctx context.Context, below zoidfs.FS) (bool, error)
	NamesShow func(before, now []*zoidfs.Attr) error
}

// Mutates reports whether the call changes anything.
func (c Call) Mutates() bool { return c.Target != nil || c.Altered != nil || len(c.Names) > 0 }

// Handles returns the files whose cached writes must be stored before the call.
func (c Call) Handles() (handles []zoidfs.Handle) {
	for _, h := range [...]*zoidfs.Handle{c.Source, c.Target, c.Altered} {
		if h != nil {
			handles = append(handles, *h)
		}
	}
	return handles
}

// Arguments returns every handle that the call names. A layer may replace them before it makes the call.
func (c Call) Arguments() (handles []*zoidfs.Handle) {
	for _, h := range [...]*zoidfs.Handle{c.Source, c.Target, c.Examined, c.Altered} {
		if h != nil {
			handles = append(handles, h)
		}
	}
	for _, at := range c.Names {
		handles = append(handles, &at.Dir)
	}
	return handles
}

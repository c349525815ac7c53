package recovery

import (
	"context"
	"slices"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/zoidfs"
)

// relay makes an optional call.
func (r *FS) relay(ctx context.Context, call layer.Call) error {
	var handles []zoidfs.Handle
	for _, h := range call.Arguments() {
		handles = append(handles, *h)
	}
	send := func() error { return call.Make(ctx, r.Client) }
	switch {
	case call.Target != nil:
		r.noteSize(*call.Target, -1)
		return r.change(ctx, *call.Target, func(ctx context.Context) error {
			return r.retry(ctx, func() error { return call.Make(ctx, r.Client) }, handles...)
		})
	case call.NamesShow != nil:
		return r.changeNames(ctx, call, send, handles)
	case call.Happened != nil:
		return r.once(ctx, send, func() (bool, error) {
			happened, err := call.Happened(ctx, r)
			if err != nil {
				return false, unknownOutcome(err)
			}
			return happened, nil
		}, handles...)
	}
	return r.retry(ctx, send, handles...)
}

// changeNames makes an optional call on directory entries. It looks at them before the call, to be able to
// tell its outcome, and after it, to learn where the files are now.
func (r *FS) changeNames(ctx context.Context, call layer.Call, send func() error, handles []zoidfs.Handle) error {
	before, err := r.findAll(ctx, call.Names)
	if err != nil {
		return err
	}
	for i, attr := range before {
		// A new node's file at that name could be another one, so it must not be taken for this one.
		if attr != nil && localhandle.Is(attr.Handle) {
			r.Names.Unlink(*call.Names[i], zoidfs.Unlinked{Handle: attr.Handle})
		}
	}
	err = r.once(ctx, send, func() (bool, error) {
		now, err := r.findAll(ctx, call.Names)
		if err != nil {
			return false, unknownOutcome(err)
		}
		if slices.EqualFunc(before, now, isSameFile) {
			return false, nil
		}
		return true, call.NamesShow(before, now)
	}, handles...)
	_, _ = r.findAll(ctx, call.Names) // if this fails, the files are searched for when they are needed
	return err
}

func (r *FS) findAll(ctx context.Context, names []*zoidfs.Name) ([]*zoidfs.Attr, error) {
	found := make([]*zoidfs.Attr, len(names))
	for i, at := range names {
		var err error
		if found[i], err = r.lookAt(ctx, *at); err != nil {
			return nil, err
		}
	}
	return found, nil
}

func isSameFile(a, b *zoidfs.Attr) bool {
	return a == b || a != nil && b != nil && a.Handle == b.Handle
}

package testbed

import (
	"context"
	"slices"
	"sync"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Call is a call that passes through a Tap.
type Call struct {
	Op      string // the method's name
	Handle  zoidfs.Handle
	Extents []zoidfs.Extent
}

// A Hook runs around a call. It may wait, fail without calling do, or fail after.
type Hook func(ctx context.Context, call Call, do func() error) error

// A Tap records the calls that move data or change names, and lets a test
// interfere with them.
type Tap struct {
	mu    sync.Mutex
	hook  Hook
	calls []Call
}

// Set replaces the hook. Nil lets calls pass.
func (t *Tap) Set(hook Hook) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.hook = hook
}

// Fail makes calls of one kind fail.
func (t *Tap) Fail(op string, err error) {
	t.Set(func(_ context.Context, call Call, do func() error) error {
		if call.Op == op {
			return err
		}
		return do()
	})
}

// Hold makes calls of one kind wait until the function it returns is called.
func (t *Tap) Hold(op string) (release func()) {
	gate := make(chan struct{})
	t.Set(func(ctx context.Context, call Call, do func() error) error {
		if call.Op == op {
			select {
			case <-gate:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return do()
	})
	return sync.OnceFunc(func() { close(gate) })
}

// Calls returns the calls of one kind that have begun.
func (t *Tap) Calls(op string) []Call {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(t.calls), func(c Call) bool { return c.Op != op })
}

func (t *Tap) pass(ctx context.Context, call Call, do func() error) error {
	t.mu.Lock()
	hook := t.hook
	t.calls = append(t.calls, call)
	t.mu.Unlock()
	if hook == nil {
		return do()
	}
	return hook(ctx, call, do)
}

// Wrap returns fsys with the tap on it.
func (t *Tap) Wrap(fsys zoidfs.FS) zoidfs.FS {
	wrapped := tapped{layer.Pass(fsys), t}
	wrapped.Relay = func(ctx context.Context, call layer.Call) error {
		if !call.Mutates() {
			return call.Make(ctx, fsys)
		}
		return t.pass(ctx, Call{Op: Optional}, func() error { return call.Make(ctx, fsys) })
	}
	return wrapped
}

// Optional is the Op of every optional call that changes something.
const Optional = "Optional"

type tapped struct {
	layer.Passthrough
	tap *Tap
}

// through passes a call that has one result.
func through[V any](ctx context.Context, t tapped, call Call, do func() (V, error)) (v V, err error) {
	err = t.tap.pass(ctx, call, func() (err error) {
		v, err = do()
		return err
	})
	return v, err
}

func (t tapped) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	if req.NoWait {
		return 0, zoidfs.ErrWouldBlock
	}
	return through(ctx, t, Call{"Read", h, slices.Clone(req.Extents)}, func() (int64, error) { return t.FS.Read(ctx, h, req) })
}

func (t tapped) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	if req.NoWait {
		return zoidfs.Receipt{}, zoidfs.ErrWouldBlock
	}
	return through(ctx, t, Call{"Write", h, slices.Clone(req.Extents)}, func() (zoidfs.Receipt, error) { return t.FS.Write(ctx, h, req) })
}

func (t tapped) Append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	return through(ctx, t, Call{Op: "Append", Handle: h}, func() (int64, error) { return t.FS.Append(ctx, h, data) })
}

func (t tapped) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	return t.tap.pass(ctx, Call{Op: "Commit", Handle: h}, func() error { return t.FS.Commit(ctx, h, mine) })
}

func (t tapped) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	return t.tap.pass(ctx, Call{Op: "Resize", Handle: h}, func() error { return t.FS.Resize(ctx, h, size) })
}

func (t tapped) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (attr zoidfs.Attr, created bool, err error) {
	err = t.tap.pass(ctx, Call{Op: "Create"}, func() (err error) {
		attr, created, err = t.FS.Create(ctx, at, how)
		return err
	})
	return attr, created, err
}

func (t tapped) Mkdir(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	return through(ctx, t, Call{Op: "Mkdir"}, func() (zoidfs.Attr, error) { return t.FS.Mkdir(ctx, at, how) })
}

func (t tapped) Symlink(ctx context.Context, at zoidfs.Name, target string) (zoidfs.Attr, error) {
	return through(ctx, t, Call{Op: "Symlink"}, func() (zoidfs.Attr, error) { return t.FS.Symlink(ctx, at, target) })
}

func (t tapped) Link(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	return through(ctx, t, Call{Op: "Link"}, func() (zoidfs.Attr, error) { return t.FS.Link(ctx, h, at) })
}

func (t tapped) Remove(ctx context.Context, at zoidfs.Name, dir bool) (zoidfs.Unlinked, error) {
	return through(ctx, t, Call{Op: "Remove"}, func() (zoidfs.Unlinked, error) { return t.FS.Remove(ctx, at, dir) })
}

func (t tapped) Rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) (moved zoidfs.Handle, u zoidfs.Unlinked, err error) {
	err = t.tap.pass(ctx, Call{Op: "Rename"}, func() (err error) {
		moved, u, err = t.FS.Rename(ctx, from, to, flags)
		return err
	})
	return moved, u, err
}

package pvfs

import (
	"context"
	"time"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/zoidfs"
)

// The calls here cost [Model.Call], whether they succeed or fail. A deferred call's arguments are
// evaluated at once, so the time that each passes is that of its beginning.

// relay charges the optional calls that a [layer.Relay] provides.
func (e *emulated) relay(ctx context.Context, call layer.Call) error {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return call.Make(ctx, e.FS)
}

// Lookup costs a call for each name, since a file system finds one after the other.
func (e *emulated) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	defer e.chargeCalls(ctx, time.Now(), len(names))
	return e.FS.Lookup(ctx, dir, names...)
}

// Evict costs a sync.
func (e *emulated) Evict(ctx context.Context, h zoidfs.Handle, x zoidfs.Extent) error {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.Passthrough.Evict(ctx, h, x)
}

func (e *emulated) StatFS(ctx context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	st, err := e.FS.StatFS(ctx, h)
	st.Stripe = e.emulator.model.Stripe
	return st, err
}

func (e *emulated) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Commit(ctx, h, mine)
}

func (e *emulated) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.GetAttr(ctx, h, check)
}

func (e *emulated) SetAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (zoidfs.Attr, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.SetAttr(ctx, h, set)
}

func (e *emulated) Readlink(ctx context.Context, h zoidfs.Handle) (string, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Readlink(ctx, h)
}

func (e *emulated) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Resize(ctx, h, size)
}

func (e *emulated) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, bool, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Create(ctx, at, how)
}

func (e *emulated) Mkdir(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Mkdir(ctx, at, how)
}

func (e *emulated) Symlink(ctx context.Context, at zoidfs.Name, target string) (zoidfs.Attr, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Symlink(ctx, at, target)
}

func (e *emulated) Link(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Link(ctx, h, at)
}

func (e *emulated) Remove(ctx context.Context, at zoidfs.Name, dir bool) (zoidfs.Unlinked, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Remove(ctx, at, dir)
}

func (e *emulated) Rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) (zoidfs.Handle, zoidfs.Unlinked, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Rename(ctx, from, to, flags)
}

func (e *emulated) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.ReadDir(ctx, dir, cookie, limit)
}

func (e *emulated) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (zoidfs.Lock, error) {
	defer e.chargeCalls(ctx, time.Now(), 1)
	return e.FS.Lock(ctx, h, lock)
}

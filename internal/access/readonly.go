package access

import (
	"context"
	"syscall"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/zoidfs"
)

// ReadOnly returns an FS that refuses to change fsys.
func ReadOnly(fsys zoidfs.FS) zoidfs.FS {
	return readOnly{below: fsys, Relay: func(ctx context.Context, call layer.Call) error {
		if call.Mutates() {
			return errReadOnly
		}
		return call.Make(ctx, fsys)
	}}
}

// A readOnly does not embed the layer below, so that it passes only the calls that are written out here.
type readOnly struct {
	layer.Relay
	below zoidfs.FS
}

var _ layer.Full = readOnly{}

const errReadOnly = syscall.EROFS

func (r readOnly) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if check&zoidfs.MayWrite != 0 {
		return zoidfs.Attr{}, errReadOnly
	}
	return r.below.GetAttr(ctx, h, check)
}

// Create finds a file that is there, as open(2) does.
func (r readOnly) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, bool, error) {
	attrs, err := r.Lookup(ctx, at.Dir, at.Name)
	if err != nil || how.Exclusive || attrs[0].IsDir() {
		return zoidfs.Attr{}, false, errReadOnly
	}
	return attrs[0], false, nil
}

func (r readOnly) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (zoidfs.Lock, error) {
	if lock.Type == zoidfs.WriteLock && !lock.Flock && !lock.Test {
		return zoidfs.Lock{}, errReadOnly
	}
	return r.below.Lock(ctx, h, lock)
}

func (readOnly) SetAttr(context.Context, zoidfs.Handle, zoidfs.SetAttr) (zoidfs.Attr, error) {
	return zoidfs.Attr{}, errReadOnly
}

func (readOnly) Write(context.Context, zoidfs.Handle, *zoidfs.IO) (zoidfs.Receipt, error) {
	return zoidfs.Receipt{}, errReadOnly
}

func (readOnly) Append(context.Context, zoidfs.Handle, []byte) (int64, error) { return 0, errReadOnly }

func (readOnly) Resize(context.Context, zoidfs.Handle, int64) error { return errReadOnly }

func (readOnly) Mkdir(context.Context, zoidfs.Name, zoidfs.Create) (zoidfs.Attr, error) {
	return zoidfs.Attr{}, errReadOnly
}

func (readOnly) Symlink(context.Context, zoidfs.Name, string) (zoidfs.Attr, error) {
	return zoidfs.Attr{}, errReadOnly
}

func (readOnly) Link(context.Context, zoidfs.Handle, zoidfs.Name) (zoidfs.Attr, error) {
	return zoidfs.Attr{}, errReadOnly
}

func (readOnly) Remove(context.Context, zoidfs.Name, bool) (zoidfs.Unlinked, error) {
	return zoidfs.Unlinked{}, errReadOnly
}

func (readOnly) Rename(context.Context, zoidfs.Name, zoidfs.Name, zoidfs.RenameFlags) (zoidfs.Handle, zoidfs.Unlinked, error) {
	return zoidfs.Handle{}, zoidfs.Unlinked{}, errReadOnly
}

// The calls below change nothing.

func (r readOnly) Null(ctx context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	return r.below.Null(ctx, files...)
}

func (r readOnly) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	return r.below.Lookup(ctx, dir, names...)
}

func (r readOnly) Readlink(ctx context.Context, h zoidfs.Handle) (string, error) {
	return r.below.Readlink(ctx, h)
}

func (r readOnly) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	return r.below.Read(ctx, h, req)
}

func (r readOnly) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	return r.below.Commit(ctx, h, mine)
}

func (r readOnly) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	return r.below.ReadDir(ctx, dir, cookie, limit)
}

func (r readOnly) StatFS(ctx context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	return r.below.StatFS(ctx, h)
}

func (r readOnly) Pin(ctx context.Context, h zoidfs.Handle) (func(), error) {
	return zoidfs.Pin(ctx, r.below, h)
}

func (r readOnly) Evict(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent) error {
	return zoidfs.Evict(ctx, r.below, h, e)
}

package access

import (
	"context"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// ReadOnly returns an FS that refuses to change fsys.
func ReadOnly(fsys zoidfs.FS) zoidfs.FS { return readOnly{fsys} }

type readOnly struct{ zoidfs.FS }

const errReadOnly = syscall.EROFS

func (r readOnly) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if check&zoidfs.MayWrite != 0 {
		return zoidfs.Attr{}, errReadOnly
	}
	return r.FS.GetAttr(ctx, h, check)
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
	return r.FS.Lock(ctx, h, lock)
}

func (r readOnly) Evict(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent) error {
	return zoidfs.Evict(ctx, r.FS, h, e)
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

package stack

import (
	"cmp"
	"context"

	"github.com/iofwd/iofwd/zoidfs"
)

// Allocate is [zoidfs.Allocator.Allocate].
func (f *File) Allocate(ctx context.Context, e zoidfs.Extent, flags zoidfs.AllocateFlags) error {
	return zoidfs.Allocate(ctx, f.stack.fs, f.handle, e, flags)
}

// FindHole is [zoidfs.HoleFinder.FindHole].
func (f *File) FindHole(ctx context.Context, offset int64, data bool) (int64, error) {
	return zoidfs.FindHole(ctx, f.stack.fs, f.handle, offset, data)
}

// CopyFrom is [zoidfs.Copier.Copy]. It fails if an earlier write to src has, since the copy would lack those bytes.
func (f *File) CopyFrom(ctx context.Context, src *File, e zoidfs.Extent, offset int64) (int64, error) {
	if err := cmp.Or(src.checkLocks(ctx), src.secure(ctx)); err != nil {
		return 0, err
	}
	return zoidfs.Copy(ctx, f.stack.fs, src.handle, e, f.handle, offset)
}

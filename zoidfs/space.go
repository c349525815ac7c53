package zoidfs

import (
	"context"
	"errors"
	"syscall"
)

// The calls in this file are optional. Each has a function that makes it on any FS. Like every call, they
// come after all writes that have returned.

// AllocateFlags modify [Allocator.Allocate], and have the values that Linux gives the mode of fallocate(2).
type AllocateFlags uint8

const (
	// KeepSize leaves the file's size alone, even if the extent lies past its end.
	KeepSize AllocateFlags = 0x01
	// PunchHole frees the extent, which then reads as zeros. It needs KeepSize.
	PunchHole AllocateFlags = 0x02
	// ZeroRange makes the extent read as zeros, and reserves space for it.
	ZeroRange AllocateFlags = 0x10

	// AllAllocateFlags holds the flags above. Any other gives EOPNOTSUPP.
	AllAllocateFlags = KeepSize | PunchHole | ZeroRange
)

// Allocator is implemented by an FS that can reserve and free space within a file.
type Allocator interface {
	// Allocate reserves space for e, so that writing it will not fail for lack of room. The change is
	// stable on return. It fails with EOPNOTSUPP if the back end cannot do what is asked.
	Allocate(ctx context.Context, h Handle, e Extent, flags AllocateFlags) error
}

// Allocate uses fsys's own method, and fails with EOPNOTSUPP if it or its I/O node has none.
func Allocate(ctx context.Context, fsys FS, h Handle, e Extent, flags AllocateFlags) error {
	return optional(fsys, syscall.EOPNOTSUPP, func(a Allocator) error { return a.Allocate(ctx, h, e, flags) })
}

// HoleFinder is implemented by an FS that knows where a file has holes.
type HoleFinder interface {
	// FindHole returns the first offset from the given one on that is in a hole or, if data is set, that is
	// not. The end of the file counts as a hole, and any hole may be reported as data. It fails with ENXIO
	// if the offset is not within the file, or if no data follows.
	FindHole(ctx context.Context, h Handle, offset int64, data bool) (int64, error)
}

// FindHole uses fsys's own method. If it or its I/O node has none, the whole file counts as data.
func FindHole(ctx context.Context, fsys FS, h Handle, offset int64, data bool) (int64, error) {
	if f, ok := fsys.(HoleFinder); ok {
		if found, err := f.FindHole(ctx, h, offset, data); !errors.Is(err, syscall.ENOSYS) {
			return found, err
		}
	}
	attr, err := fsys.GetAttr(ctx, h, 0)
	switch {
	case err != nil:
		return 0, err
	case offset < 0 || offset >= attr.Size:
		return 0, syscall.ENXIO
	case data:
		return offset, nil
	}
	return attr.Size, nil
}

// Copier is implemented by an FS that can copy between files where they are stored.
type Copier interface {
	// Copy copies e of one file to an offset in another, or elsewhere in the same one, and returns how many
	// bytes it copied. That may be fewer than asked, but is 0 only at the end of the source. They are stable
	// on return. Ranges that overlap give EINVAL.
	Copy(ctx context.Context, from Handle, e Extent, to Handle, offset int64) (int64, error)
}

// Copy uses fsys's own method, and fails with EOPNOTSUPP if it or its I/O node has none.
func Copy(ctx context.Context, fsys FS, from Handle, e Extent, to Handle, offset int64) (n int64, err error) {
	err = optional(fsys, syscall.EOPNOTSUPP, func(c Copier) (err error) {
		n, err = c.Copy(ctx, from, e, to, offset)
		return err
	})
	return n, err
}

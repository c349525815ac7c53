package mount

import (
	"context"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// Around each of these calls that changes a file, the kernel writes and drops the pages concerned, and
// takes the new size by itself.

func (fs *fileSystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	f, e := fs.file(in.Fh), zoidfs.Extent{Offset: int64(in.Offset), Length: int64(in.Length)}
	flags := zoidfs.AllocateFlags(in.Mode)
	if in.Mode&^uint32(zoidfs.AllAllocateFlags) != 0 {
		return fuse.ENOTSUP
	}
	err := fs.change(&in.Caller, task{files: []zoidfs.Handle{f.node.handle}, do: func(context.Context) error {
		return f.Allocate(context.Background(), e, flags) // for whoever has the file open, as a write is
	}})
	if err == nil && flags&zoidfs.KeepSize == 0 {
		f.node.grewTo(e.End())
	}
	return fs.status("fallocate", in.NodeId, err)
}

// grewTo notes that a call of this node has made the file at least that long.
func (n *node) grewTo(size int64) {
	n.withPages(func(p *pageState) { p.size = max(p.size, size) })
}

// Lseek is called only to find data or holes.
func (fs *fileSystem) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	f := fs.file(in.Fh)
	err := fs.withPagesOf(&in.Caller, f.node, func() { fs.flushMapping(f.node) }) // a mapping may have filled a hole
	if err == nil {
		err = patiently(cancel, &in.Caller, func(ctx context.Context) error {
			if err := fs.orphans.wait(ctx, f.node.handle); err != nil {
				return err
			}
			found, err := f.FindHole(ctx, int64(in.Offset), in.Whence == unix.SEEK_DATA)
			out.Offset = uint64(found)
			return err
		})
	}
	return fs.status("lseek", in.NodeId, err)
}

// CopyFileRange answers EOPNOTSUPP to have the kernel read and write instead. That is right if the target's
// pages are in use, or if the caller has been handed the descriptors and could not have opened both files.
func (fs *fileSystem) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	src, dst := fs.file(in.FhIn), fs.file(in.FhOut)
	e, offset := zoidfs.Extent{Offset: int64(in.OffIn), Length: int64(min(in.Len, 1<<30))}, int64(in.OffOut)
	if pages := dst.node.pagesNow(); pages.inUse() || dst.node.hasSetID() {
		return 0, fuse.ENOTSUP
	}
	var copied int64
	err := fs.change(&in.Caller, task{files: []zoidfs.Handle{src.node.handle, dst.node.handle}, do: func(ctx context.Context) (err error) {
		copied, err = dst.CopyFrom(ctx, src.File, e, offset)
		return err
	}})
	switch {
	case errors.Is(err, unix.EACCES):
		return 0, fuse.ENOTSUP
	case err != nil:
		return 0, fs.status("copy", in.NodeIdOut, err)
	case copied > 0:
		dst.node.grewTo(offset + copied)
	}
	return uint32(copied), fuse.OK
}

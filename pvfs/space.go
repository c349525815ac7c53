package pvfs

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/zoidfs"
)

var (
	_ zoidfs.Allocator  = (*Backend)(nil)
	_ zoidfs.HoleFinder = (*Backend)(nil)
	_ zoidfs.Copier     = (*Backend)(nil)
)

// Allocate implements [zoidfs.Allocator].
func (b *Backend) Allocate(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent, flags zoidfs.AllocateFlags) error {
	if err := zoidfs.CheckExtent(e); err != nil {
		return err
	}
	if flags&^zoidfs.AllAllocateFlags != 0 {
		return unix.EOPNOTSUPP
	}
	u := zoidfs.UserOf(ctx)
	d, err := b.acquireFor(u, h, forWrite)
	if err != nil {
		return err
	}
	defer b.letRun(h)
	defer b.release(d)
	fd, err := b.writingFD(u, d)
	if err != nil {
		return err
	}
	if b.beginWrite(d, time.Time{}, e.End()) {
		defer b.endWrite(d)
	}
	err = b.as(u, func() error {
		return mutate(ctx, func() error { return unix.Fallocate(fd, uint32(flags), e.Offset, e.Length) })
	})
	if err != nil {
		return err
	}
	return b.sync(d)
}

// FindHole implements [zoidfs.HoleFinder].
func (b *Backend) FindHole(ctx context.Context, h zoidfs.Handle, offset int64, data bool) (found int64, err error) {
	if b.kind.CachesSizes { // the kernel would take an old size for the end
		return 0, unix.ENOSYS
	}
	d, err := b.begin(ctx, nil, h, new(zoidfs.IO), b.forReading())
	if err != nil {
		return 0, err
	}
	defer b.release(d)
	if err := d.checkRegular(); err != nil {
		return 0, err
	}
	if !b.isLocal(d) { // a file server knows nothing of its client's cache, nor the kernel of other nodes' writes
		b.syncWrites(h)
		if _, err := b.attr(d, unix.AT_STATX_FORCE_SYNC); err != nil {
			return 0, err
		}
	}
	whence := unix.SEEK_HOLE
	if data {
		whence = unix.SEEK_DATA
	}
	err = retry(func() (err error) {
		found, err = unix.Seek(d.fd, offset, whence)
		return err
	})
	return max(found, 0), err
}

// One call of Copy moves at most maxCopy bytes, so that it keeps no worker for long, in parts of copyPart.
const maxCopy, copyPart = 64 << 20, 1 << 20

// Copy implements [zoidfs.Copier]. It reads and writes as any client would. The kernel's own copy goes by
// its cached size and pages, which on a network file system can be old.
func (b *Backend) Copy(ctx context.Context, from zoidfs.Handle, e zoidfs.Extent, to zoidfs.Handle, offset int64) (copied int64, err error) {
	if from == to && max(e.Offset, offset)-min(e.Offset, offset) < e.Length {
		return 0, zoidfs.Errorf(unix.EINVAL, "the ranges of a copy within one file overlap")
	}
	e.Length = min(e.Length, maxCopy)
	for _, side := range [...]zoidfs.Extent{e, {Offset: offset, Length: e.Length}} {
		if err := zoidfs.CheckExtent(side); err != nil {
			return 0, err
		}
	}
	buf := bufpool.Get(int(min(e.Length, copyPart)))
	defer bufpool.Put(buf)
	var written zoidfs.Span
	for copied < e.Length {
		part := buf.Bytes[:min(e.Length-copied, copyPart)]
		n, err := b.Read(ctx, from, zoidfs.At(part, e.Offset+copied))
		if err == nil && n > 0 {
			var receipt zoidfs.Receipt
			receipt, err = b.Write(ctx, to, zoidfs.At(part[:n], offset+copied))
			written.Add(receipt.Span)
		}
		if err != nil {
			return 0, err
		}
		if copied += n; n < int64(len(part)) {
			break
		}
	}
	if copied == 0 {
		return 0, nil
	}
	if err := b.Commit(ctx, to, written); err != nil {
		return 0, err
	}
	return copied, nil
}

package pvfs

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	align      = bufpool.Align
	bounceSize = 1 << 20
)

var errNoDirect = zoidfs.Errorf(unix.EINVAL, "the file system does not support direct I/O (O_DIRECT)")

func aligned(bufs [][]byte) bool {
	for _, p := range bufs {
		if len(p)%align != 0 || !bufpool.Aligned(p) {
			return false
		}
	}
	return true
}

// preadDirect reads once: a short direct read is the end of the file, and
// another from that unaligned offset could be refused.
func preadDirect(fd int, p []byte, offset int64) (n int, err error) {
	err = retry(func() error {
		n, err = unix.Pread(fd, p, offset)
		return err
	})
	return max(n, 0), err
}

// readDirect reads a run through fd, which has O_DIRECT. What is not aligned
// passes through a buffer that is.
func readDirect(fd int, run zoidfs.Extent, bufs [][]byte) (int64, error) {
	if len(bufs) == 1 && run.Offset%align == 0 && run.Length <= 1<<30 && aligned(bufs) {
		n, err := preadDirect(fd, bufs[0], run.Offset)
		return int64(n), err
	}
	bounce := bufpool.Get(bounceSize)
	defer bufpool.Put(bounce)
	data := iovec.Over(bufs)
	for pos := run.Offset; pos < run.End(); {
		skip := pos % align
		want := min(run.End()-pos, bounceSize-skip)
		n, err := preadDirect(fd, bounce.Bytes[:(skip+want+align-1)/align*align], pos-skip)
		got := min(max(int64(n)-skip, 0), want)
		data.Scatter(bounce.Bytes[skip:][:got])
		if pos += got; got < want {
			return pos - run.Offset, err
		}
	}
	return run.Length, nil
}

// writeDirect writes the aligned middle of a run through direct, and its edges
// through buffered. Rounding the edges out instead would rewrite bytes that
// another I/O node may be writing.
func writeDirect(ctx context.Context, direct, buffered int, run zoidfs.Extent, bufs [][]byte) error {
	start := min((run.Offset+align-1)/align*align, run.End())
	end := max(run.End()/align*align, start)
	data := iovec.Over(bufs)
	edge := func(from, to int64) error {
		return writeRun(ctx, buffered, zoidfs.Extent{Offset: from, Length: to - from}, data.Take(nil, int(to-from)))
	}
	if err := edge(run.Offset, start); err != nil {
		return err
	}
	middle := zoidfs.Extent{Offset: start, Length: end - start}
	if err := writeAligned(ctx, direct, middle, data.Take(nil, int(middle.Length))); err != nil {
		return err
	}
	return edge(end, run.End())
}

func writeAligned(ctx context.Context, fd int, run zoidfs.Extent, bufs [][]byte) error {
	if aligned(bufs) {
		return writeRun(ctx, fd, run, bufs)
	}
	bounce := bufpool.Get(bounceSize)
	defer bufpool.Put(bounce)
	data := iovec.Over(bufs)
	for pos := run.Offset; pos < run.End(); pos += bounceSize {
		chunk := bounce.Bytes[:min(run.End()-pos, bounceSize)]
		data.Gather(chunk)
		if err := writeRun(ctx, fd, zoidfs.Extent{Offset: pos, Length: int64(len(chunk))}, [][]byte{chunk}); err != nil {
			return err
		}
	}
	return nil
}

package client

import (
	"io"
	"syscall"

	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

// An Extent is a range of a file's bytes.
type Extent = zoidfs.Extent

// ReadList reads the extents, in order, into the buffers, in order. Both must add
// up to the same number of bytes. Extents that rise without overlapping travel
// together. At the first one that the file ends in, it stops with [io.EOF].
func (f *File) ReadList(extents []Extent, bufs ...[]byte) (n int64, err error) {
	short := false
	err = f.do("read", reading, func() error {
		if err := f.file.CatchUp(f.ctx); err != nil {
			return err
		}
		return eachRising(extents, bufs, func(req *zoidfs.IO, size int64) (bool, error) {
			got, err := f.file.Read(f.ctx, req)
			n, short = n+got, got < size
			return !short, err
		})
	})
	if err == nil && short {
		err = io.EOF
	}
	return n, err
}

// WriteList writes the buffers, in order, to the extents, in order. Both must add
// up to the same number of bytes. Extents that rise without overlapping travel
// together.
func (f *File) WriteList(extents []Extent, bufs ...[]byte) (n int64, err error) {
	err = f.do("write", writingAt, func() error {
		return eachRising(extents, bufs, func(req *zoidfs.IO, size int64) (bool, error) {
			err := f.file.Write(f.ctx, req)
			if err == nil {
				n += size
			}
			return true, err
		})
	})
	return n, err
}

// eachRising checks a whole list, and then calls do for each run of it that makes
// one request, while that returns true.
func eachRising(extents []Extent, bufs [][]byte, do func(req *zoidfs.IO, size int64) (bool, error)) error {
	var left int64
	for _, p := range bufs {
		left += int64(len(p))
	}
	for _, e := range extents {
		if e.Offset < 0 || e.Length < 0 || e.Length > zoidfs.MaxSize-e.Offset {
			return zoidfs.Errorf(syscall.EINVAL, "no file has an extent of %d bytes at offset %d", e.Length, e.Offset)
		}
		if left -= e.Length; left < 0 {
			break
		}
	}
	if left != 0 {
		return zoidfs.Errorf(syscall.EINVAL, "the extents and the buffers do not add up to the same number of bytes")
	}
	for data := iovec.Over(bufs); len(extents) > 0; {
		run, size := 1, extents[0].Length
		for ; run < len(extents) && extents[run].Offset >= extents[run-1].End(); run++ {
			size += extents[run].Length
		}
		if more, err := do(&zoidfs.IO{Extents: extents[:run], Data: data.Take(nil, int(size))}, size); !more || err != nil {
			return err
		}
		extents = extents[run:]
	}
	return nil
}

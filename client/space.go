package client

import (
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// These values of whence make [File.Seek] go to the next data or the next hole, as on Linux. Past the last
// one, it fails with ENXIO.
const (
	SeekData = 3
	SeekHole = 4
)

// Allocate reserves or frees space as fallocate(2) does. It fails with EOPNOTSUPP where the back end or the
// I/O node cannot.
func (f *File) Allocate(e Extent, flags zoidfs.AllocateFlags) error {
	return f.do("fallocate", writing, func() error { return f.file.Allocate(f.ctx, e, flags) })
}

// CopyFrom has the I/O node copy e of src to an offset in f, so that the bytes do not cross the network. It
// copies less only if src ends sooner, and the bytes are stored on return. Both files must be of one Client.
// It fails with EOPNOTSUPP where the I/O node cannot do it.
func (f *File) CopyFrom(src *File, e Extent, offset int64) (copied int64, err error) {
	if src.client != f.client {
		return 0, pathError("copy", f.name, syscall.EXDEV)
	}
	// The source is only checked. To stay in use on two files at once could deadlock with their closes.
	if err := src.do("copy", reading, func() error { return nil }); err != nil {
		return 0, err
	}
	err = f.do("copy", writingAt, func() error {
		for {
			n, err := f.file.CopyFrom(f.ctx, src.file, Extent{Offset: e.Offset + copied, Length: e.Length - copied}, offset+copied)
			if copied += n; err != nil || n == 0 || copied == e.Length {
				return err
			}
		}
	})
	return copied, err
}

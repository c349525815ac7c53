package testbed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// A FileModel is what a plain file system would hold for a file.
type FileModel struct {
	Data  []byte
	label []byte // the value of its one extended attribute, or nil
}

// Resize cuts the file, or extends it with zeros.
func (f *FileModel) Resize(size int) {
	f.Data = append(f.Data[:min(size, len(f.Data))], make([]byte, max(size-len(f.Data), 0))...)
}

// Part returns what a read would.
func (f *FileModel) Part(offset, length int) []byte {
	return f.Data[min(offset, len(f.Data)):min(offset+length, len(f.Data))]
}

// Store puts p at an offset.
func (f *FileModel) Store(offset int, p []byte) {
	if len(p) > 0 {
		f.Resize(max(len(f.Data), offset+len(p)))
		copy(f.Data[offset:], p)
	}
}

// CheckHole seeks data in the real file from an offset on, and fails if that skips any.
func (f *FileModel) CheckHole(file io.Seeker, offset int) error {
	found, err := file.Seek(int64(offset), unix.SEEK_DATA)
	if errors.Is(err, syscall.ENXIO) {
		found, err = int64(max(offset, len(f.Data))), nil
	}
	if err == nil && len(bytes.Trim(f.Part(offset, int(found)-offset), "\x00")) > 0 {
		return fmt.Errorf("the file has data between %d and %d, where it shows a hole", offset, found)
	}
	return err
}

// Labeller is what Label needs of a client.
type Labeller interface {
	GetXAttr(ctx context.Context, name, attribute string) ([]byte, error)
	SetXAttr(ctx context.Context, name, attribute string, value []byte, flags zoidfs.XAttrFlags) error
	RemoveXAttr(ctx context.Context, name, attribute string) error
}

// Label checks the extended attribute of the real file, and then sets it, or removes it if the value is empty.
// It uses the calls that would fail if they were done twice.
func (f *FileModel) Label(ctx context.Context, c Labeller, name string, value []byte) error {
	const attribute = "user.label"
	old := f.label
	got, err := c.GetXAttr(ctx, name, attribute)
	if old == nil && !errors.Is(err, syscall.ENODATA) || !bytes.Equal(got, old) {
		return errors.Join(fmt.Errorf("%s has the attribute %x, want %x", name, got, old), err)
	}
	if f.label = value; len(value) == 0 {
		f.label = nil
	}
	switch {
	case f.label != nil && old != nil:
		return c.SetXAttr(ctx, name, attribute, value, zoidfs.XAttrReplace)
	case f.label != nil:
		return c.SetXAttr(ctx, name, attribute, value, zoidfs.XAttrCreate)
	case old != nil:
		return c.RemoveXAttr(ctx, name, attribute)
	}
	return nil
}

package agent

import (
	"errors"
	"syscall"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/zoidfs"
)

var errUnordered = zoidfs.Errorf(syscall.EOPNOTSUPP, "atomic mode and seeking from the end need a view whose bytes rise and do not overlap")

// A fileView is a rank's view. One for reading may overlap itself, and the repeats of any may
// interleave. Those are walked run by run.
type fileView struct {
	view.View

	unordered    bool
	displacement int64
	filetype     view.Type
}

func newFileView(displacement int64, description []byte, writable bool) (v fileView, err error) {
	if v.filetype, err = decodeType(description); err != nil {
		return v, err
	}
	if err := v.filetype.CheckFiletype(writable); err != nil {
		return v, zoidfs.Errorf(syscall.EDOM, "%v", err) // the library has a class for it
	}
	v.displacement = displacement
	v.View, err = view.New(displacement, v.filetype)
	if v.unordered = errors.Is(err, view.ErrUnordered); err != nil && !v.unordered {
		return v, zoidfs.Errorf(syscall.EINVAL, "%v", err)
	}
	return v, nil
}

func (v *fileView) contiguous() bool { return !v.unordered && v.Contiguous() }

func (v *fileView) before(offset int64) (int64, error) {
	if v.unordered {
		return 0, errUnordered
	}
	return v.Before(offset), nil
}

func (v *fileView) offset(position int64) (offset int64, err error) {
	if v.unordered {
		err = v.eachRun(position, []byte{0}, func(a collective.Access) (bool, error) {
			offset = a.Position
			return false, nil
		})
		return offset, err
	}
	if v.View != (view.View{}) && v.filetype.Size() == 0 {
		return v.displacement, nil
	}
	if err := v.Check(position, 1); err != nil {
		return 0, zoidfs.Errorf(syscall.EINVAL, "%v", err)
	}
	return v.Offset(position), nil
}

// eachRun calls do for one run of an unordered view after another, while it says to go on.
func (v *fileView) eachRun(position int64, data []byte, do func(collective.Access) (bool, error)) error {
	_, extent := v.filetype.Bounds()
	if copies := position/v.filetype.Size() + int64(len(data)) + 1; position < 0 || position > 1<<61 || copies > 1<<61/max(extent, -extent, 1) {
		return zoidfs.Errorf(syscall.EINVAL, "position %d is not in the view", position)
	}
	c := v.filetype.Walk(position, int64(len(data)))
	for offset, n := c.Next(); n > 0; offset, n = c.Next() {
		if more, err := do(collective.Access{Position: v.displacement + offset, Data: data[:n]}); err != nil || !more {
			return err
		}
		data = data[n:]
	}
	return nil
}

package pvfs_test

import (
	"errors"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestAnAppendFailsIfTheSizeCannotBeConfirmed(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	b := testbed.Backend(t, dir, pvfs.Options{})
	h := create(t, b, "log")
	testbed.Must(b.Append(ctx, h, []byte("first ")))

	b.PretendKernelKeepsSize(2)
	if _, err := b.Append(ctx, h, []byte("misplaced ")); !errors.Is(err, syscall.EBUSY) {
		t.Errorf("the append gave %v, want EBUSY", err)
	}
	if attr, err := b.GetAttr(ctx, h, zoidfs.Revalidate); err != nil || attr.Size != 6 {
		t.Errorf("a stat gave size %d and error %v", attr.Size, err)
	}

	b.PretendKernelKeepsSize(6)
	testbed.Must(b.Append(ctx, h, []byte("second")))
	testbed.Holds(t, dir+"/log", []byte("first second"))
}

package stack_test

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

// watched calls back in each revalidation.
type watched struct {
	zoidfs.FS
	revalidating func()
}

func (w watched) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if check&zoidfs.Revalidate != 0 {
		w.revalidating()
	}
	return w.FS.GetAttr(ctx, h, check)
}

func TestADoubtOutlastsARevalidationThatBeganBeforeIt(t *testing.T) {
	var open atomic.Pointer[stack.File]
	var revalidations atomic.Int32
	ctx, node := t.Context(), testbed.StartNode(t, ion.Config{Root: t.TempDir(), Wrap: func(fsys zoidfs.FS) zoidfs.FS {
		return watched{fsys, func() {
			if revalidations.Add(1) == 1 {
				open.Load().Doubt()
			}
		}}
	}})
	s := testbed.Must(stack.Dial(ctx, stack.Options{ClientOptions: forward.ClientOptions{Addresses: []string{node.Addr()}, Key: testbed.Key}}))
	f, _, err := s.Create(ctx, zoidfs.Name{Name: "f"}, zoidfs.Create{Mode: 0o600})
	testbed.OK(t, err)
	open.Store(f)
	f.Doubt()
	for range 3 {
		testbed.Must(f.ReadAt(ctx, make([]byte, 1), 0))
	}
	if n := revalidations.Load(); n != 2 {
		t.Errorf("two doubts led to %d revalidations", n)
	}
	f.Release()
	testbed.OK(t, s.Close(ctx))
}

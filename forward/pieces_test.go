package forward_test

import (
	"context"
	"errors"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

// forbidHoles returns a hook that fails the test if a write begins past the end of the file.
// It calls before ahead of each write.
func forbidHoles(t *testing.T, path string, before func()) testbed.Hook {
	return func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op == "Write" {
			before()
			if size := testbed.Must(os.Stat(path)).Size(); call.Extents[0].Offset > size {
				t.Errorf("a write at %d has overtaken the one at %d", call.Extents[0].Offset, size)
			}
		}
		return do()
	}
}

func TestPiecesTravelSideBySideAndAreWrittenInOrder(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	c, data := testbed.Dial(t, r.Addr()), testbed.Noise(1, 12<<20)
	h := open(t, c, "f")
	requests := r.Stats().Requests
	r.tap.Set(forbidHoles(t, r.dir+"/f", func() {
		testbed.Eventually(t, "all pieces have arrived", func() bool { return r.Stats().Requests == requests+12 })
	}))
	testbed.OK(t, c.Commit(t.Context(), h, testbed.Must(c.Write(t.Context(), h, zoidfs.At(data, 0))).Span))
	testbed.Holds(t, r.dir+"/f", data)
	if calls := r.tap.Calls("Write"); len(calls) != 2 {
		t.Errorf("the pieces that waited were not joined: %v", calls)
	}
}

func TestPiecesStayInOrderOverBrokenConnections(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	proxy := testbed.NewProxy(t, r.Addr())
	c, data := testbed.Dial(t, proxy.Addr()), testbed.Noise(1, 40<<20)
	h := open(t, c, "f")
	var writes atomic.Int32
	r.tap.Set(forbidHoles(t, r.dir+"/f", func() {
		if writes.Add(1)%2 == 0 {
			proxy.Cut()
		}
	}))
	testbed.Must(c.Write(t.Context(), h, zoidfs.At(data, 0)))
	testbed.Holds(t, r.dir+"/f", data)
	if s := r.Stats(); s.BytesWritten != uint64(len(data)) {
		t.Errorf("some pieces were written twice: %+v", s)
	}
}

func TestNoPieceIsWrittenAfterOneThatFailed(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	c := testbed.Dial(t, r.Addr())
	h := open(t, c, "f")
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op == "Write" && call.Extents[0].Offset == 0 {
			time.Sleep(5 * time.Millisecond) // so that some wait, and some come after
			return syscall.EDQUOT
		}
		return do()
	})
	if _, err := c.Write(t.Context(), h, zoidfs.At(make([]byte, 20<<20), 0)); !errors.Is(err, syscall.EDQUOT) {
		t.Errorf("got %v", err)
	}
	testbed.Must(c.Write(t.Context(), h, zoidfs.At([]byte("x"), 1))) // it waits for the abandoned pieces
	testbed.Holds(t, r.dir+"/f", []byte("\x00x"))
}

func TestAWriteThatContinuesLostOnesIsRefused(t *testing.T) {
	dir := t.TempDir()
	node := testbed.StartNode(t, ion.Config{Root: dir})
	c := testbed.Dial(t, node.Addr())
	h := open(t, c, "f")
	next := zoidfs.At([]byte("b"), 1)
	next.Verifier = testbed.Must(c.Write(t.Context(), h, zoidfs.At([]byte("a"), 0))).Verifier
	testbed.Must(c.Write(t.Context(), h, next))
	node.Restart()
	next.Extents[0].Offset = 2
	for _, when := range []string{"while it reconnects", "in the new session"} {
		if _, err := c.Write(t.Context(), h, next); !errors.Is(err, zoidfs.ErrLost) {
			t.Errorf("%s: got %v", when, err)
		}
		open(t, c, "f")
	}
	testbed.Holds(t, dir+"/f", []byte("ab"))
}

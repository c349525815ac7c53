package stack_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

// A rank has one file open on a compute node of its own.
type rank struct {
	*stack.File
	t     *testing.T
	stack *stack.Stack
}

func dial(t *testing.T, opts stack.Options, addresses ...string) *stack.Stack {
	opts.ClientOptions = forward.ClientOptions{Addresses: addresses, Key: testbed.Key}
	s := testbed.Must(stack.Dial(t.Context(), opts))
	t.Cleanup(func() {
		ctx, cancel := context.WithCancel(context.Background())
		cancel() // the nodes may be gone
		_ = s.Close(ctx)
	})
	return s
}

func open(t *testing.T, s *stack.Stack) *stack.File {
	f, attr, err := s.Create(t.Context(), zoidfs.Name{Name: "f"}, zoidfs.Create{Mode: 0o600})
	if err == nil && f == nil {
		f, _, err = s.Open(t.Context(), attr.Handle, os.O_RDWR)
	}
	testbed.OK(t, err)
	return f
}

func newRank(t *testing.T, s *stack.Stack) rank {
	r := rank{open(t, s), t, s}
	r.BeRanks(true, func() {})
	return r
}

// twoRanks opens the file "f" on two psets, each of which can fail over to the other.
func twoRanks(t *testing.T, c *testbed.Cluster, cache int64) (a, b rank) {
	opts := stack.Options{Cache: cache}
	return newRank(t, dial(t, opts, c.Addresses(0)...)), newRank(t, dial(t, opts, c.Addresses(1)...))
}

func (r rank) write(text string, offset int64) {
	r.t.Helper()
	testbed.OK(r.t, r.WriteAt(r.t.Context(), []byte(text), offset))
}

func (r rank) sees(want string) {
	r.t.Helper()
	p := make([]byte, len(want)+1)
	n, err := r.ReadAt(r.t.Context(), p, 0)
	testbed.OK(r.t, err)
	testbed.Same(r.t, "a rank's read", p[:n], []byte(want))
	if size := testbed.Must(r.stack.FS().GetAttr(r.t.Context(), r.Handle(), 0)).Size; size != int64(len(want)) {
		r.t.Fatalf("the size is %d, not %d", size, len(want))
	}
}

// homeOf returns the index of the node that serves the one shared file.
func homeOf(t *testing.T, c *testbed.Cluster) int {
	for i, n := range c.Nodes {
		if n.Status().Sharing.SharedFiles > 0 {
			return i
		}
	}
	t.Fatal("no node serves a shared file")
	return 0
}

func TestAFileThatOneNodeUsesIsCachedUntilAnotherDoes(t *testing.T) {
	t.Parallel()
	c := testbed.StartCluster(t, 2, ion.Config{Server: forward.ServerOptions{Lease: 20 * time.Second}})
	a, b := twoRanks(t, c, 1<<20)
	for i := range int64(100) {
		a.write("a", i)
	}
	if s := a.stack.CacheStats(); s.WriteBacks > 10 {
		t.Errorf("100 writes took %d write-backs", s.WriteBacks)
	}
	b.sees(strings.Repeat("a", 100))

	b.Release()
	testbed.Eventually(t, "the file is cached again", func() bool {
		a.sees(strings.Repeat("a", 100))
		_, left := a.stack.Caching(a.Handle())
		return left > 0
	})
	testbed.OK(t, a.Flush(t.Context()))
	a.Release()
	testbed.Eventually(t, "nothing is left of the claims", func() bool {
		x, y := c.Nodes[0].Status().Sharing, c.Nodes[1].Status().Sharing
		return x.Claims+y.Claims+x.SharedFiles+y.SharedFiles == 0
	})
}

func TestSharedWritesShowWhileTheBackEndTakesNothing(t *testing.T) {
	t.Parallel()
	var tap testbed.Tap
	c := testbed.StartCluster(t, 2, ion.Config{Wrap: tap.Wrap, Server: forward.ServerOptions{Lease: 20 * time.Second}})
	a, b := twoRanks(t, c, 1<<20)
	a.sees("")
	b.sees("")
	resume := tap.Hold("Commit")
	want := ""
	for i := range int64(20) {
		a.write("a", 2*i)
		b.sees(want + "a")
		b.write("b", 2*i+1)
		want += "ab"
		a.sees(want)
	}
	resume()
	testbed.OK(t, errors.Join(a.Flush(t.Context()), b.Flush(t.Context())))
	testbed.Holds(t, filepath.Join(c.Root, "f"), []byte(want))
}

func TestRanksOverwriteTruncateAndAppend(t *testing.T) {
	t.Parallel()
	for name, cache := range map[string]int64{"cached": 1 << 20, "without a cache": 0} {
		for _, state := range []string{"members", "alone"} {
			t.Run(name+", "+state, func(t *testing.T) {
				t.Parallel()
				c := testbed.StartCluster(t, 2, ion.Config{State: map[string]string{"alone": testbed.NoState}[state]})
				a, b := twoRanks(t, c, cache)
				a.write("aaaa", 0)
				b.write("bb", 1)
				a.sees("abba")
				a.write("c", 2)
				testbed.OK(t, b.Resize(t.Context(), 3))
				a.sees("abc")
				a.write("d", 3)
				_, _, err := b.Append(t.Context(), []byte("e"))
				testbed.OK(t, err)
				a.sees("abcde")
				b.write("f", 5)
				if hole := testbed.Must(a.FindHole(t.Context(), 0, false)); hole != 6 {
					t.Errorf("the first hole is at %d", hole)
				}
				testbed.OK(t, errors.Join(a.Flush(t.Context()), b.Flush(t.Context())))
				testbed.Holds(t, filepath.Join(c.Root, "f"), []byte("abcdef"))
			})
		}
	}
}

func TestWritersOfTheSameBytesAllGetOn(t *testing.T) {
	t.Parallel()
	c := testbed.StartCluster(t, 2, ion.Config{})
	var ranks []rank
	var writers sync.WaitGroup
	for i := range 3 {
		r := newRank(t, dial(t, stack.Options{Cache: 1 << 20}, c.Addresses(i%2)...))
		ranks = append(ranks, r)
		writers.Go(func() {
			for round := range 15 {
				if err := r.WriteAt(t.Context(), fmt.Appendf(nil, "%d%02d", i, round), 0); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	last := make([]byte, 3)
	testbed.Must(ranks[0].ReadAt(t.Context(), last, 0))
	if string(last[1:]) != "14" {
		t.Fatalf("%q is nobody's last write", last)
	}
	for _, r := range ranks {
		r.sees(string(last))
	}
}

func TestSharedBytesOutlastTheirHome(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*testbed.Node){
		"killed": (*testbed.Node).Kill, "restarted": (*testbed.Node).Restart,
		"stopped": func(n *testbed.Node) { testbed.OK(t, n.Shutdown()) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testbed.StartCluster(t, 2, ion.Config{})
			a, b := twoRanks(t, c, 1<<20)
			b.sees("")
			a.write("aaaa", 0)
			b.write("bb", 1) // if a could still send these bytes again, they might land last
			a.write("c", 4)
			lose(c.Nodes[homeOf(t, c)])
			b.sees("abbac")
			a.sees("abbac")
			testbed.OK(t, errors.Join(a.Flush(t.Context()), b.Flush(t.Context())))
			testbed.Holds(t, filepath.Join(c.Root, "f"), []byte("abbac"))
		})
	}
}

func TestCachedBytesAreWaitedForWhenTheirNodeDies(t *testing.T) {
	t.Parallel()
	c := testbed.StartCluster(t, 2, ion.Config{})
	a, b := twoRanks(t, c, 1<<20)
	a.write("only in memory", 0)
	c.Nodes[0].Kill()
	b.sees("only in memory")
}

func TestNodesThatCannotReachEachOtherSyncEachWrite(t *testing.T) {
	t.Parallel()
	c := testbed.StartCluster(t, 2, ion.Config{Advertise: "unix:" + filepath.Join(testbed.ShortTempDir(t), "nobody")})
	a, b := twoRanks(t, c, 1<<20)
	a.write("a", 0)
	b.write("b", 1)
	a.sees("ab")
	a.write("c", 2)
	testbed.Holds(t, filepath.Join(c.Root, "f"), []byte("abc"))
	if why := c.Nodes[0].Status().Sharing.WithoutHomes; !strings.Contains(why, "cannot reach") {
		t.Errorf("the status gives the reason %q", why)
	}
}

func TestTheClientsOfANodeThatLosesItsPlaceFailOver(t *testing.T) {
	t.Parallel()
	c := testbed.StartCluster(t, 2, ion.Config{})
	a, b := twoRanks(t, c, 1<<20)
	a.write("only in memory", 0)
	_, session := a.stack.Node()
	testbed.Eventually(t, "the state directory is gone", func() bool { return os.RemoveAll(filepath.Join(c.Root, ".iofwd")) == nil })
	testbed.Eventually(t, "the session has ended", func() bool {
		_, now := a.stack.Node()
		return now != session
	})
	b.sees("only in memory")
}

func TestAWriteThatMayShowIsNotGivenUp(t *testing.T) {
	t.Parallel()
	var tap testbed.Tap
	c := testbed.StartCluster(t, 2, ion.Config{Wrap: tap.Wrap, State: testbed.NoState})
	for _, cache := range []int64{1 << 20, 0} {
		a, _ := twoRanks(t, c, cache)
		ctx, interrupt := context.WithCancel(t.Context())
		tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
			if call.Op == "Write" {
				interrupt()
			}
			return do()
		})
		if err := a.WriteAt(ctx, []byte("x"), 0); err != nil || ctx.Err() == nil {
			t.Errorf("with a cache of %d, the write gave %v", cache, err)
		}
		interrupt()
	}
}

func TestAFailedWriteBackAtTheHomeReachesTheWriter(t *testing.T) {
	t.Parallel()
	var tap testbed.Tap
	c := testbed.StartCluster(t, 2, ion.Config{Wrap: tap.Wrap})
	a, b := twoRanks(t, c, 1<<20)
	a.sees("")
	b.sees("")
	tap.Fail("Write", syscall.ENOSPC)
	for i, r := range []rank{a, b} {
		if err := errors.Join(r.WriteAt(t.Context(), []byte("x"), int64(i)), r.Flush(t.Context())); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("rank %d heard %v", i, err)
		}
	}
}

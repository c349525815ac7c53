package mirror_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/mirror"
	"github.com/iofwd/iofwd/internal/testbed"
)

// A site is a cluster whose back end a test can hold up.
type site struct {
	*testbed.Cluster
	t   *testing.T
	tap *testbed.Tap
	log *testbed.Log
}

func newSite(t *testing.T, nodes int) *site {
	s := &site{t: t, tap: new(testbed.Tap), log: new(testbed.Log)}
	s.Cluster = testbed.StartCluster(t, nodes, ion.Config{Wrap: s.tap.Wrap, Server: forward.ServerOptions{Lease: 5 * time.Second, Logger: s.logger()}})
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(s.log)
		}
	})
	return s
}

func (s *site) logger() *slog.Logger { return slog.New(slog.NewTextHandler(s.log, nil)) }

func (s *site) dial(pset int, opts ...client.Option) *client.Client {
	opts = append([]client.Option{client.WithKey(testbed.Key), client.WithCache(1 << 20), client.WithLogger(s.logger())}, opts...)
	c := testbed.Must(client.Dial(s.t.Context(), strings.Join(s.Addresses(pset), ","), opts...))
	s.t.Cleanup(func() { _ = c.Close() })
	return c
}

func (s *site) write(c *client.Client, name string, data []byte) error {
	f, err := c.OpenFile(s.t.Context(), name, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(testbed.Err(f.Write(data)), f.Close())
}

// checkpoint writes a file that is larger than the compute node's cache, and switches that node off.
func (s *site) checkpoint(name string, opts ...client.Option) []byte {
	s.t.Helper()
	data, c := testbed.Noise(uint64(len(name)), 3<<20+7), s.dial(0, append(opts, client.WithCloseMirrored())...)
	testbed.OK(s.t, errors.Join(s.write(c, name, data), c.Close()))
	return data
}

func (s *site) shows(pset int, name string, want []byte) {
	s.t.Helper()
	got, err := s.dial(pset).ReadFile(s.t.Context(), name)
	testbed.OK(s.t, err)
	testbed.Same(s.t, name, got, want)
	testbed.Holds(s.t, filepath.Join(s.Root, name), want)
}

func (s *site) stats(node int) *mirror.Stats { return s.Nodes[node].Status().Mirrors }

// partner returns the node that holds the first one's copies.
func (s *site) partner() int {
	for i := range s.Nodes {
		if s.stats(i).CopyBytes > 0 {
			return i
		}
	}
	s.t.Fatal("no node holds copies")
	return 0
}

// refuseLater holds the back end's writes up until refuse is called, and then has them fail.
func (s *site) refuseLater() (refuse func()) {
	now := make(chan struct{})
	s.tap.Set(func(ctx context.Context, call testbed.Call, do func() error) error {
		if call.Op != "Write" {
			return do()
		}
		select {
		case <-now:
		case <-ctx.Done():
		}
		return syscall.ENOSPC
	})
	return func() { close(now) }
}

func (s *site) awaitEmpty() {
	s.t.Helper()
	testbed.Eventually(s.t, "no bytes or marks are left", func() bool {
		for i := range s.Nodes {
			if m := s.stats(i); m.Bytes+m.CopyBytes > 0 {
				return false
			}
		}
		return len(testbed.Must(filepath.Glob(filepath.Join(s.Root, ".iofwd/*/mark-mirror-*")))) == 0
	})
}

func TestNothingButReadingAndDrainingWaitsForTheBackEnd(t *testing.T) {
	t.Parallel()
	for name, cache := range map[string]int64{"cached": 1 << 20, "without a cache": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, ctx := newSite(t, 3), t.Context()
			resume := s.tap.Hold("Write")
			data := s.checkpoint("new", client.WithCache(cache))
			if own, copies := s.stats(0), s.stats(s.partner()); own.Bytes != int64(len(data)) || copies.CopyBytes != own.Bytes || own.Files != 1 {
				t.Errorf("the owner has %+v, and the partner %+v", own, copies)
			}
			past := time.Unix(1e9, 5)
			for pset, name := range []string{"new", "b", "c"} {
				c, next := s.dial(pset), []string{"b", "c", "final"}[pset]
				past = past.Add(-time.Hour)
				testbed.OK(t, errors.Join(c.Chmod(ctx, name, 0o400), c.Chtimes(ctx, name, past, past), c.Rename(ctx, name, next)))
				c = s.dial((pset + 1) % 3)
				info, entries := testbed.Must(c.Stat(ctx, next)), testbed.Must(c.ReadDir(ctx, "."))
				if listed := testbed.Must(entries[0].Info()); info.Size() != int64(len(data)) || !info.ModTime().Equal(past) || listed.Size() != info.Size() {
					t.Fatalf("stat shows %d bytes at %v, and the listing %d", info.Size(), info.ModTime(), listed.Size())
				}
			}
			testbed.Holds(t, filepath.Join(s.Root, "final"), nil)
			time.AfterFunc(50*time.Millisecond, resume)
			s.shows(2, "final", data)
			if info := testbed.Must(os.Stat(filepath.Join(s.Root, "final"))); !info.ModTime().Equal(past) || info.Mode() != 0o400 {
				t.Errorf("the back end has %v at %v", info.Mode(), info.ModTime())
			}
			s.awaitEmpty()
		})
	}
}

func TestSyncAndDrainMeanTheBackEnd(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t, 2), t.Context()
	c := s.dial(0, client.WithCloseMirrored())
	for name, finish := range map[string]func(*client.File) error{
		"sync":               (*client.File).Sync,
		"the client's drain": func(f *client.File) error { return errors.Join(f.Close(), c.Drain(ctx)) },
		"the owner's drain":  func(f *client.File) error { return errors.Join(f.Close(), s.Nodes[0].Drain(ctx)) },
		"the other's drain":  func(f *client.File) error { return errors.Join(f.Close(), s.Nodes[1].Drain(ctx)) },
	} {
		time.AfterFunc(100*time.Millisecond, s.tap.Hold("Write"))
		f := testbed.Must(c.Create(ctx, name))
		testbed.Must(f.Write([]byte(name)))
		testbed.OK(t, finish(f))
		testbed.Holds(t, filepath.Join(s.Root, name), []byte(name))
	}
}

func TestEitherNodeMayBeLost(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*site){
		"the owner":            func(s *site) { s.Nodes[0].Kill() },
		"the owner, restarted": func(s *site) { s.Nodes[0].Restart() },
		"the partner":          func(s *site) { s.Nodes[s.partner()].Kill() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 3)
			resume := s.tap.Hold("Write")
			data := s.checkpoint("f")
			third := 3 - s.partner()
			testbed.OK(t, s.dial(third).Rename(t.Context(), "f", "moved"))
			lose(s)
			for _, pset := range []int{third, 0} { // the second may be a node that has just joined
				if size := testbed.Must(s.dial(pset).Stat(t.Context(), "moved")).Size(); size != int64(len(data)) {
					t.Errorf("stat shows %d bytes", size)
				}
			}
			resume()
			s.shows(third, "moved", data)
		})
	}
}

func TestALaterWriteIsNotUndone(t *testing.T) {
	t.Parallel()
	for name, opts := range map[string][]client.Option{"default": nil, "mirrored": {client.WithCloseMirrored()}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 2)
			c := s.dial(1, opts...)
			f := testbed.Must(c.Create(t.Context(), "f")) // so no open makes it wait
			first := make(chan struct{})
			s.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
				if call.Op == "Write" && call.Extents[0].Length > 5 {
					<-first
				}
				return do()
			})
			data := s.checkpoint("f")
			time.AfterFunc(200*time.Millisecond, func() { close(first) })
			testbed.Must(f.WriteAt(data[:copy(data, "later")], 0))
			testbed.OK(t, f.Close())
			s.shows(0, "f", data)
		})
	}
}

func TestRefusedBytesAreKeptUntilTheyAreStoredRemovedOrGivenUp(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t, 2), t.Context()
	refuse := s.refuseLater()
	c, data := s.dial(0, client.WithCloseMirrored()), testbed.Noise(1, 100_000)
	unlucky := s.dial(0, client.WithCloseMirrored())
	testbed.OK(t, errors.Join(s.write(c, "kept", data), s.write(c, "removed", data), s.write(unlucky, "abandoned", data)))
	refuse()
	testbed.Eventually(t, "all three are refused", func() bool { return s.stats(0).RefusedFiles == 3 })
	if err := s.write(c, "new", data); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a new writer heard %v", err)
	}

	admin := testbed.Dial(t, s.Nodes[1].Addr())
	testbed.OK(t, errors.Join(s.dial(1).Remove(ctx, "removed"), mirror.GiveUp(ctx, admin, "/abandoned")))
	if err := mirror.GiveUp(ctx, admin, "new"); !errors.Is(err, syscall.ENODATA) {
		t.Errorf("giving up a file that is not mirrored: %v", err)
	}
	if first, second := unlucky.Drain(ctx), unlucky.Drain(ctx); !errors.Is(first, syscall.EIO) || !strings.Contains(first.Error(), "given up") || second != nil {
		t.Errorf("the drains of the file's writer gave %v, and then %v", first, second)
	}
	testbed.Eventually(t, "one file is left", func() bool { return s.stats(0).Files == 1 })
	for what, err := range map[string]error{
		"the client's drain": c.Drain(ctx), "the owner's drain": s.Nodes[0].Drain(ctx), "the partner's drain": admin.Drain(ctx),
		"the health check": s.Nodes[0].Health(ctx), "an open": testbed.Err(s.dial(1).Open(ctx, "kept")),
	} {
		if !errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), "/kept") {
			t.Errorf("%s gave %v", what, err)
		}
	}
	if !strings.Contains(s.log.String(), "path=/kept") {
		t.Error("the log does not name the file")
	}

	s.tap.Set(nil)
	testbed.Eventually(t, "the node is healthy", func() bool { return s.Nodes[0].Health(ctx) == nil })
	testbed.OK(t, c.Drain(ctx))
	s.shows(1, "kept", data)
	s.shows(1, "abandoned", nil)
	if stored := s.stats(0).StoredBytes; stored != uint64(len(data)) {
		t.Errorf("%d bytes were stored", stored)
	}
	s.awaitEmpty()
}

func TestNoWriterMissesThatItsFileWasGivenUpAmongMany(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t, 2), t.Context()
	refuse := s.refuseLater()
	first, others := s.dial(0, client.WithCloseMirrored()), s.dial(0, client.WithCloseMirrored())
	testbed.OK(t, s.write(first, "0", []byte("x")))
	const files = 70
	for i := 1; i < files; i++ {
		testbed.OK(t, s.write(others, strconv.Itoa(i), []byte("x")))
	}
	refuse()
	admin := testbed.Dial(t, s.Nodes[0].Addr())
	testbed.OK(t, mirror.GiveUp(ctx, admin, "0"))
	var group errgroup.Group
	for i := 1; i < files; i++ {
		group.Go(func() error { return mirror.GiveUp(ctx, admin, strconv.Itoa(i)) })
	}
	testbed.OK(t, group.Wait())
	if err := first.Drain(ctx); !errors.Is(err, syscall.EIO) {
		t.Errorf("the first writer's drain gave %v", err)
	}
	if marks := testbed.Must(filepath.Glob(filepath.Join(s.Root, ".iofwd/*/mark-loss-*"))); len(marks) >= files {
		t.Errorf("%d marks are kept", len(marks))
	}
}

func TestWithoutAPartnerCloseWaitsForTheBackEnd(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	c := s.dial(0, client.WithCloseMirrored())
	for _, name := range []string{"a", "b"} {
		time.AfterFunc(50*time.Millisecond, s.tap.Hold("Write"))
		testbed.OK(t, s.write(c, name, []byte(name)))
		testbed.Holds(t, filepath.Join(s.Root, name), []byte(name))
	}
	if n := strings.Count(s.log.String(), "no partner"); n != 1 {
		t.Errorf("the log says so %d times", n)
	}
}

func TestAFullShareMakesWritersWait(t *testing.T) {
	t.Parallel()
	s := newSite(t, 2)
	resume, data, done := s.tap.Hold("Write"), testbed.Noise(2, 20<<20), make(chan error)
	c := s.dial(0, client.WithCloseMirrored())
	go func() { done <- s.write(c, "f", data) }()
	limit := s.stats(0).Limit
	testbed.Eventually(t, "the share is nearly full", func() bool { return s.stats(1).CopyBytes > limit-1<<20 })
	select {
	case err := <-done:
		t.Fatalf("the close has returned %v", err)
	case <-time.After(100 * time.Millisecond):
	}
	if own, copies := s.stats(0).Bytes, s.stats(1).CopyBytes; limit != 6<<20 || own > limit || copies > limit {
		t.Errorf("%d bytes and %d of copies, in a share of %d", own, copies, limit)
	}
	resume()
	testbed.OK(t, <-done)
	s.shows(1, "f", data)
}

func TestNodesStopOnlyWhenTheirBytesAndCopiesAreStored(t *testing.T) {
	t.Parallel()
	for node, name := range []string{"the owner", "the partner"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 2)
			resume := s.tap.Hold("Write")
			data := s.checkpoint("f")
			time.AfterFunc(200*time.Millisecond, resume)
			testbed.OK(t, s.Nodes[node].Shutdown())
			testbed.Holds(t, filepath.Join(s.Root, "f"), data)
			s.awaitEmpty()
		})
	}
}

func TestBytesOutlastTheLossOfTheBackEndUnderBothNodes(t *testing.T) {
	t.Parallel()
	s := newSite(t, 2)
	resume := s.tap.Hold("Write")
	data := s.checkpoint("f")
	testbed.OK(t, os.Rename(s.Root, s.Root+".away"))
	for _, n := range s.Nodes {
		testbed.Eventually(t, "the node has lost its back end", func() bool { return n.Status().Sharing == nil })
	}
	resume()
	testbed.OK(t, os.Rename(s.Root+".away", s.Root))
	s.AwaitMembers(t, 2)
	s.shows(1, "f", data)
	s.awaitEmpty()
}

func TestAMarkThatItsPartnerNeverHeardOfIsRemoved(t *testing.T) {
	t.Parallel()
	s := newSite(t, 2)
	dir := filepath.Dir(testbed.Must(filepath.Glob(filepath.Join(s.Root, ".iofwd/*/member-*")))[0])
	owner, partner := s.Nodes[0].Status().Membership.Self, s.Nodes[1].Status().Membership.Self
	testbed.OK(t, os.Symlink("mark", dir+"/mark-mirror-1-0000000000000001-"+owner+"-"+partner))
	s.Nodes[0].Restart()
	s.awaitEmpty()
	if strings.Contains(s.log.String(), "are lost") {
		t.Error("it has passed for a loss")
	}
}

func TestTheLossOfBothNodesIsToldAndHoldsNobodyUpForEver(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	s := &site{t: t, tap: new(testbed.Tap), log: new(testbed.Log)}
	s.Cluster = testbed.StartCluster(t, 2, ion.Config{Wrap: s.tap.Wrap, Server: forward.ServerOptions{Lease: 1500 * time.Millisecond, Logger: s.logger()}})
	resume := s.tap.Hold("Write")
	c := s.dial(0, client.WithCloseMirrored())
	testbed.OK(t, s.write(c, "f", []byte("lost")))
	s.Nodes[0].Kill()
	s.Nodes[1].Restart()
	resume()
	if err := c.Drain(t.Context()); !errors.Is(err, syscall.EIO) {
		t.Errorf("the writer's drain gave %v", err)
	}
	testbed.Must(s.dial(1).Stat(t.Context(), "f"))
	testbed.Eventually(t, "the log tells of the loss", func() bool { return strings.Contains(s.log.String(), "are lost") })
}

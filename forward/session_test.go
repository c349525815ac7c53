package forward_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestARequestSentAgainIsAppliedOnce(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	proxy := testbed.NewProxy(t, r.Addr())
	c := testbed.Dial(t, proxy.Addr())
	h := open(t, c, "log")
	r.tap.Set(func(_ context.Context, _ testbed.Call, do func() error) error {
		proxy.Cut()
		time.Sleep(20 * time.Millisecond) // the request comes again while it still runs
		return do()
	})
	for i := range int64(3) {
		if offset, err := c.Append(t.Context(), h, []byte("x")); err != nil || offset != i {
			t.Fatalf("append %d: at %d, %v", i, offset, err)
		}
	}
	testbed.Must(c.Mkdir(t.Context(), zoidfs.Name{Name: "d"}, zoidfs.Create{Mode: 0o755}))
	testbed.Holds(t, r.dir+"/log", []byte("xxx"))
	if s := r.Stats(); s.Repeats != 4 {
		t.Errorf("%+v", s)
	}
}

func TestTrafficSurvivesBrokenConnections(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	proxy := testbed.NewProxy(t, r.Addr())
	c := testbed.Dial(t, proxy.Addr())
	var group sync.WaitGroup
	for w := range 4 {
		h, log := open(t, c, fmt.Sprint(w)), open(t, c, "log")
		group.Go(func() {
			for i := range 25 {
				data := testbed.Noise(uint64(100*w+i), 1+i*60_000)
				got := make([]byte, len(data))
				err := errors.Join(testbed.Err(c.Write(t.Context(), h, zoidfs.At(data, 0))), testbed.Err(c.Read(t.Context(), h, zoidfs.At(got, 0))),
					testbed.Err(c.Append(t.Context(), log, []byte("x"))))
				if err != nil || !bytes.Equal(got, data) {
					t.Errorf("wrong bytes, or %v", err)
				}
				if i%3 == w {
					proxy.Cut()
				}
			}
		})
	}
	group.Wait()
	testbed.Holds(t, r.dir+"/log", bytes.Repeat([]byte("x"), 100))
}

func TestACancelledWriteCannotLandAfterALaterOne(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	c := testbed.Dial(t, r.Addr())
	h, release := open(t, c, "f"), r.tap.Hold("Write")
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		testbed.Eventually(t, "it has arrived", func() bool { return len(r.tap.Calls("Write")) == 1 })
		cancel()
	}()
	if _, err := c.Write(ctx, h, zoidfs.At([]byte("old"), 0)); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	r.tap.Set(nil)
	time.AfterFunc(50*time.Millisecond, release)
	testbed.Must(c.Write(t.Context(), h, zoidfs.At([]byte("new"), 0)))
	testbed.OK(t, r.Shutdown(t.Context()))
	testbed.Holds(t, r.dir+"/f", []byte("new"))
}

func hoardingNode(t *testing.T, dir string, lease time.Duration, tap *testbed.Tap) *testbed.Node {
	return testbed.StartNode(t, ion.Config{
		Root: dir, Cache: new(ioncache.DefaultConfig(4<<20, 1<<20).Plain()), Server: forward.ServerOptions{Lease: lease}, Wrap: tap.Wrap,
	})
}

func TestFailoverWaitsUntilTheOldNodeMayNoLongerWrite(t *testing.T) {
	t.Parallel()
	dir, tap := t.TempDir(), new(testbed.Tap)
	first, spare := hoardingNode(t, dir, time.Second, tap), hoardingNode(t, dir, time.Second, new(testbed.Tap))
	proxy := testbed.NewProxy(t, first.Addr())
	c := testbed.Dial(t, proxy.Addr(), spare.Addr())
	h := open(t, c, "f")
	old := testbed.Must(c.Write(t.Context(), h, zoidfs.At([]byte("old"), 0)))
	release := tap.Hold("Write") // its back end is too slow for it to store them in time
	proxy.Darken()

	open(t, c, "f")
	if err := c.Commit(t.Context(), h, old.Span); !errors.Is(err, zoidfs.ErrLost) {
		t.Errorf("committing the old write gives %v", err)
	}
	testbed.OK(t, c.Commit(t.Context(), h, testbed.Must(c.Write(t.Context(), h, zoidfs.At([]byte("new"), 0))).Span))
	release()
	testbed.OK(t, first.Drain(t.Context()))
	testbed.Holds(t, dir+"/f", []byte("new"))
	if s := first.Status().Cache; s.Fenced != 3 {
		t.Errorf("%+v", s)
	}
}

func TestAnIdleClientKeepsItsSession(t *testing.T) {
	t.Parallel()
	c := testbed.Dial(t, newRig(t, forward.ServerOptions{Lease: 3 * time.Second}).Addr())
	session := c.Session()
	time.Sleep(5 * time.Second)
	if testbed.Must(c.Null(t.Context())); c.Session() != session {
		t.Error("the session was replaced")
	}
}

func TestNoWaitAfterAShutdownOrWithoutWrites(t *testing.T) {
	dir := t.TempDir()
	nodes := []*testbed.Node{}
	for range 3 {
		nodes = append(nodes, hoardingNode(t, dir, time.Hour, new(testbed.Tap)))
	}
	c := testbed.Dial(t, nodes[0].Addr(), nodes[1].Addr(), nodes[2].Addr())
	testbed.Must(c.Write(t.Context(), open(t, c, "f"), zoidfs.At([]byte("drained"), 0)))
	testbed.OK(t, nodes[0].Shutdown())
	testbed.Holds(t, dir+"/f", []byte("drained"))
	testbed.Must(c.Lookup(t.Context(), zoidfs.Root(), "f"))
	nodes[1].Kill()
	testbed.Must(c.Lookup(t.Context(), zoidfs.Root(), "f"))
}

func TestWritesOfAClientThatClosedAreKept(t *testing.T) {
	dir := t.TempDir()
	node := hoardingNode(t, dir, time.Hour, new(testbed.Tap))
	c := testbed.Dial(t, node.Addr())
	testbed.Must(c.Write(t.Context(), open(t, c, "f"), zoidfs.At([]byte("kept"), 0)))
	testbed.OK(t, c.Close())
	testbed.Eventually(t, "the session is gone", func() bool { return node.Status().Server.Sessions == 0 })
	testbed.OK(t, node.Drain(t.Context()))
	testbed.Holds(t, dir+"/f", []byte("kept"))
	if _, err := c.Null(t.Context()); !errors.Is(err, os.ErrClosed) {
		t.Errorf("a call after Close gives %v", err)
	}
}

func TestWithoutANodeCallsWaitAndThenFail(t *testing.T) {
	node := hoardingNode(t, t.TempDir(), time.Second, new(testbed.Tap))
	var log testbed.Log
	opts := forward.ClientOptions{
		Addresses: []string{node.Addr()}, Key: testbed.Key, Timeout: 300 * time.Millisecond,
		Logger: slog.New(slog.NewTextHandler(&log, nil)),
	}
	c := testbed.Must(forward.Dial(t.Context(), opts))
	defer c.Close()
	node.Kill()
	for range 3 {
		_, err := c.Null(t.Context())
		if wantText(t, err, "no I/O node answers: waited 300ms for "+node.Addr()); !errors.Is(err, syscall.ETIMEDOUT) {
			t.Errorf("%v is no timeout", err)
		}
	}
	if text := log.String(); strings.Count(text, "\n") != 1 || !strings.Contains(text, "lost the I/O node") {
		t.Errorf("log: %q", text)
	}

	opts.Timeout = time.Hour
	if _, err := forward.Dial(t.Context(), opts); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("a first connection gives %v", err)
	}
	node.Restart()
	testbed.Eventually(t, "calls work again", func() bool { return testbed.Err(c.Null(t.Context())) == nil })
}

func TestUncommittedBytesDoNotOutlastTheirLock(t *testing.T) {
	dir := t.TempDir()
	node := hoardingNode(t, dir, time.Hour, new(testbed.Tap))
	leaver, next := testbed.Dial(t, node.Addr()), testbed.Dial(t, hoardingNode(t, dir, time.Hour, new(testbed.Tap)).Addr())
	h, lock := open(t, leaver, "f"), zoidfs.Lock{Type: zoidfs.WriteLock}
	testbed.Must(leaver.Lock(t.Context(), h, lock))
	testbed.Must(leaver.Write(t.Context(), h, zoidfs.At([]byte("old"), 0)))
	testbed.OK(t, leaver.Close())
	open(t, next, "f")
	testbed.Eventually(t, "the lock is free", func() bool { return testbed.Must(next.Lock(t.Context(), h, lock)).Type == zoidfs.Unlock })
	testbed.OK(t, next.Commit(t.Context(), h, testbed.Must(next.Write(t.Context(), h, zoidfs.At([]byte("new"), 0))).Span))
	testbed.OK(t, node.Drain(t.Context()))
	testbed.Holds(t, dir+"/f", []byte("new"))
}

func TestAWriterOnASlowLinkKeepsItsSession(t *testing.T) {
	t.Parallel()
	r := newRig(t, forward.ServerOptions{Lease: 4 * time.Second})
	proxy := testbed.NewProxy(t, r.Addr())
	proxy.Throttle(1 << 20)
	c := testbed.Dial(t, proxy.Addr())
	session := c.Session()
	if testbed.Must(c.Write(t.Context(), open(t, c, "f"), zoidfs.At(make([]byte, 8<<20), 0))); c.Session() != session {
		t.Error("the session was replaced")
	}
}

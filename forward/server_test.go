package forward_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/race"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// A rig is a server on a tapped back end.
type rig struct {
	*forward.Server
	dir string
	tap *testbed.Tap
}

func newRig(t *testing.T, opts forward.ServerOptions) *rig {
	r := &rig{dir: t.TempDir(), tap: new(testbed.Tap)}
	r.Server = testbed.Serve(t, r.tap.Wrap(testbed.Backend(t, r.dir, pvfs.Options{})), opts)
	return r
}

func open(t testing.TB, c *forward.Client, name string) zoidfs.Handle {
	t.Helper()
	attr, _, err := c.Create(t.Context(), zoidfs.Name{Name: name}, zoidfs.Create{Mode: 0o644})
	testbed.OK(t, err)
	return attr.Handle
}

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

// stillServes moves more than a base window through a new client.
func (r *rig) stillServes(t *testing.T) {
	t.Helper()
	c, data := testbed.Dial(t, r.Addr()), testbed.Noise(1, 3<<20)
	testbed.Must(c.Write(t.Context(), open(t, c, "check"), zoidfs.At(data, 0)))
	testbed.Holds(t, r.dir+"/check", data)
}

func (r *rig) raw(t *testing.T) net.Conn {
	conn := testbed.Must(forward.DialRaw(r.Addr(), testbed.Key))
	t.Cleanup(func() { conn.Close() })
	return conn
}

func (r *rig) stranger(t *testing.T) net.Conn {
	conn := testbed.Must(net.Dial("tcp", r.Addr()))
	t.Cleanup(func() { conn.Close() })
	return conn
}

func TestBothSidesProveTheKeyWithoutSendingIt(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	proxy := testbed.NewProxy(t, r.Addr())
	proxy.Record()
	testbed.Must(testbed.Dial(t, proxy.Addr()).Null(t.Context()))
	traffic := proxy.Record()
	if len(traffic) == 0 || bytes.Contains(traffic, testbed.Key[:8]) {
		t.Errorf("traffic: %q", traffic)
	}

	impostor := testbed.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer impostor.Close()
	go func() { forward.ServeImpostor(testbed.Must(impostor.Accept())) }()
	for _, opts := range []forward.ClientOptions{
		{Addresses: []string{r.Addr()}, Key: []byte("another key, long enough")},
		{Addresses: []string{impostor.Addr().String()}, Key: testbed.Key},
	} {
		if _, err := forward.Dial(t.Context(), opts); !errors.Is(err, forward.ErrWrongKey) {
			t.Errorf("%v: %v", opts.Addresses, err)
		}
	}
}

func TestListening(t *testing.T) {
	r := newRig(t, forward.ServerOptions{Address: ":0"})
	if !strings.HasPrefix(r.Addr(), "127.0.0.1:") {
		t.Errorf("without a host it listens on %s", r.Addr())
	}
	dir := testbed.ShortTempDir(t)
	live, dead, file := filepath.Join(dir, "live"), filepath.Join(dir, "dead"), filepath.Join(dir, "file")
	newRig(t, forward.ServerOptions{Address: "unix:" + live})
	testbed.OK(t, errors.Join(os.WriteFile(file, []byte("x"), 0o644), syscall.Mknod(dead, syscall.S_IFSOCK|0o600, 0)))
	for _, address := range []string{r.Addr(), "unix:" + live, "unix:" + file, "unix:" + dir} {
		if _, err := forward.Listen(nil, forward.ServerOptions{Address: address, Key: testbed.Key}); !errors.Is(err, syscall.EADDRINUSE) {
			t.Errorf("%s: %v", address, err)
		}
	}
	testbed.Holds(t, file, []byte("x"))
	newRig(t, forward.ServerOptions{Address: "unix:" + dead}).stillServes(t)
}

func TestLimitsAreRefusedWithTheirNames(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	for text, c := range map[string]struct {
		conn  func(*testing.T) net.Conn
		frame []byte
	}{
		"does not speak the iofwd protocol":                 {r.stranger, []byte("GET / HTTP/1.1\r\nHost: example\r\n\r\n")},
		"protocol versions 7 to 9":                          {r.stranger, forward.HelloFrame(7, 9)},
		"header of 4294967295 bytes is larger":              {r.raw, forward.RequestPrefix(1<<32-1, 0, 0)},
		"payload of 4294967295 bytes is larger":             {r.raw, forward.RequestPrefix(0, 1<<32-1, 0)},
		"exceeds the client's credit":                       {r.raw, forward.RequestPrefix(0, 1<<20, 1<<20)},
		"out of turn or past the limit":                     {r.raw, append(forward.WantFrame(forward.MaxLoan), forward.WantFrame(1)...)},
		"malformed header":                                  {r.raw, append(forward.RequestPrefix(1, 0, 4096), 0xc1)},
		"4097 extents are more than the limit of 4096":      {r.raw, append(forward.WantFrame(1<<20), forward.ReadFrame(0, zoidfs.Handle{}, 4097, 1)...)},
		"the extents of one request must cover 0 to 104857": {r.raw, append(forward.WantFrame(2<<20), forward.ReadFrame(0, zoidfs.Handle{}, 2, 1<<20)...)},
	} {
		conn := c.conn(t)
		testbed.Must(conn.Write(c.frame))
		wantText(t, forward.NextVerdict(conn), text)
		conn.Close()
	}
	r.stillServes(t)
}

func TestASilentStrangerIsDismissed(t *testing.T) {
	t.Parallel()
	wantText(t, forward.NextVerdict(newRig(t, forward.ServerOptions{}).stranger(t)), "the handshake took longer than the limit of 5s")
}

func TestStrangersGiveWayToClientsAndClientsAreLimited(t *testing.T) {
	r := newRig(t, forward.ServerOptions{MaxConns: 3})
	for range 10 {
		r.stranger(t)
	}
	for range 3 {
		r.stillServes(t)
	}
	_, err := forward.Dial(t.Context(), forward.ClientOptions{Addresses: []string{r.Addr()}, Key: testbed.Key})
	wantText(t, err, "the limit of 3 connections is reached")
}

func TestAPeerThatNeverReadsIsCutOff(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	testbed.OK(t, os.WriteFile(r.dir+"/f", make([]byte, 1<<20), 0o644))
	h := open(t, testbed.Dial(t, r.Addr()), "f")
	for name, frame := range map[string]func(uint64) []byte{
		"reads": func(id uint64) []byte { time.Sleep(time.Millisecond); return forward.ReadFrame(id, h, 1, 1<<20) },
		"pings": func(uint64) []byte { return bytes.Repeat(forward.PingFrame(), 1000) },
	} {
		conn, before := r.raw(t), r.Stats().Refused
		_, err := conn.Write(forward.WantFrame(forward.MaxLoan))
		for id := uint64(0); err == nil && id < 5000; id++ {
			_, err = conn.Write(frame(id))
		}
		if err == nil || r.Stats().Refused != before+1 {
			t.Errorf("%s: it is still being served", name)
		}
	}
	testbed.Eventually(t, "the loans are back", func() bool { return r.Lent() == 0 })
}

func TestHoardedCreditIsTakenBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, forward.ServerOptions{Lease: 5 * time.Second})
	hoarders := []net.Conn{r.raw(t), r.raw(t)}
	for _, conn := range hoarders {
		testbed.Must(conn.Write(forward.WantFrame(forward.MaxLoan)))
	}
	testbed.Eventually(t, "all is lent", func() bool { return r.Lent() == 2*forward.MaxLoan })
	r.stillServes(t)
	wantText(t, forward.NextVerdict(hoarders[0]), "does not return the credit")
}

func TestManyClientsShareTheBudget(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	var inside, most atomic.Int64
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op == "Write" {
			most.Store(max(most.Load(), inside.Add(1)))
			defer inside.Add(-1)
			time.Sleep(20 * time.Millisecond)
		}
		return do()
	})
	var group sync.WaitGroup
	data := testbed.Noise(1, 4<<20)
	for range 24 {
		c := testbed.Dial(t, r.Addr())
		h := open(t, c, "f")
		group.Go(func() {
			got := make([]byte, len(data))
			if err := errors.Join(testbed.Err(c.Write(t.Context(), h, zoidfs.At(data, 0))), testbed.Err(c.Read(t.Context(), h, zoidfs.At(got, 0)))); err != nil || !bytes.Equal(got, data) {
				t.Errorf("wrong bytes, or %v", err)
			}
		})
	}
	group.Wait()
	if s := r.Stats(); most.Load() > 2*forward.MaxLoan>>20 || s.Refused != 0 {
		t.Errorf("%d MiB were inside at once; %+v", most.Load(), s)
	}
	testbed.Eventually(t, "idle loans are returned", func() bool { return r.Lent() == 0 })
}

func TestWorkersAreBoundedAndShared(t *testing.T) {
	r := newRig(t, forward.ServerOptions{Workers: 8})
	greedy := testbed.Dial(t, r.Addr())
	h, release := open(t, greedy, "f"), r.tap.Hold("Resize")
	var group sync.WaitGroup
	for range 20 {
		group.Go(func() {
			if err := greedy.Resize(t.Context(), h, 0); err != nil {
				t.Error(err)
			}
		})
	}
	testbed.Eventually(t, "all have arrived", func() bool { return r.Stats().Requests == 21 })
	r.stillServes(t)
	if n := len(r.tap.Calls("Resize")); n != 2 {
		t.Errorf("one client has %d of 8 workers", n)
	}
	release()
	group.Wait()
}

func TestRepliesComeInAnyOrderAndHitsNeedNoWorker(t *testing.T) {
	var tap testbed.Tap
	cache := testbed.Cache(t, tap.Wrap(testbed.Backend(t, t.TempDir(), pvfs.Options{})), ioncache.DefaultConfig(4<<20, 1<<20).Plain())
	c := testbed.Dial(t, testbed.Serve(t, cache, forward.ServerOptions{Workers: 1}).Addr())
	h, req := open(t, c, "f"), zoidfs.At(make([]byte, 4096), 0)
	testbed.Must(c.Write(t.Context(), h, req))
	release, done := tap.Hold("Mkdir"), make(chan error)
	go func() { done <- testbed.Err(c.Mkdir(t.Context(), zoidfs.Name{Name: "d"}, zoidfs.Create{Mode: 0o755})) }()
	testbed.Eventually(t, "the worker is taken", func() bool { return len(tap.Calls("Mkdir")) == 1 })
	hits := func() {
		testbed.Must(c.Write(t.Context(), h, req))
		testbed.Must(c.Read(t.Context(), h, req))
	}
	testing.AllocsPerRun(200, hits) // until every slot has its buffers
	if allocations := testing.AllocsPerRun(500, hits); allocations > 0 && !race.Enabled {
		t.Errorf("%v allocations for a write and a read, on both sides", allocations)
	}
	release()
	testbed.OK(t, <-done)
}

func TestLargeHitsArriveWholeWhenTheSocketIsFull(t *testing.T) {
	cache := testbed.Cache(t, testbed.Backend(t, t.TempDir(), pvfs.Options{}), ioncache.DefaultConfig(32<<20, 1<<20))
	server := testbed.Serve(t, cache, forward.ServerOptions{})
	proxy := testbed.NewProxy(t, server.Addr())
	c, want := testbed.Dial(t, proxy.Addr()), make([]byte, 12<<20)
	for i := range want {
		want[i] = byte(i ^ i>>8 ^ i>>16)
	}
	h := open(t, c, "f")
	testbed.Must(c.Write(t.Context(), h, zoidfs.At(want, 0)))
	proxy.Throttle(64 << 20)
	testbed.All(t, 4, func(int) error {
		got := make([]byte, len(want))
		_, err := c.Read(t.Context(), h, zoidfs.At(got, 0))
		testbed.Same(t, "the read", got, want)
		return err
	})
}

// FuzzServer sends anything after the handshake. The server must neither crash
// nor leak credit.
func FuzzServer(f *testing.F) {
	server := testbed.Serve(f, testbed.Cache(f, testbed.Backend(f, f.TempDir(), pvfs.Options{}), ioncache.DefaultConfig(4<<10, 1<<10)),
		forward.ServerOptions{Lease: time.Second, MaxConns: 1 << 16})
	h := open(f, testbed.Dial(f, server.Addr()), "f")
	f.Add(bytes.Join([][]byte{forward.WantFrame(1 << 20), forward.ReadFrame(1, h, 3, 1000), forward.PingFrame(), forward.GoodbyeFrame()}, nil))
	f.Add(append(forward.RequestPrefix(1, 1, 4096), 0x90, 0))
	f.Fuzz(func(t *testing.T, stream []byte) {
		conn := testbed.Must(forward.DialRaw(server.Addr(), testbed.Key)).(*net.TCPConn)
		_, _ = conn.Write(stream)
		_ = conn.CloseWrite()
		_, _ = io.Copy(io.Discard, conn)
		_ = conn.SetLinger(0)
		conn.Close()
		testbed.Eventually(t, fmt.Sprintf("the credit is back after %x", stream), func() bool { return server.Lent() == 0 })
	})
}

func TestCreditsUnderContentionAndCancellation(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	ctx, cancel := context.WithTimeout(t.Context(), 40*time.Second)
	defer cancel()
	var group sync.WaitGroup
	noise := testbed.Noise(1, 7<<20)
	for n := range 12 {
		c := testbed.Dial(t, r.Addr())
		for w := range 3 {
			h, rng := open(t, c, fmt.Sprint(n, "-", w)), rand.New(rand.NewPCG(uint64(n), uint64(w)))
			group.Go(func() {
				buf := make([]byte, 6<<20)
				for range 10 {
					data := noise[rng.IntN(1<<20):][:1+rng.IntN([]int{6000, 70_000, 6 << 20}[rng.IntN(3)])]
					got := buf[:len(data)]
					short, cancel := context.WithTimeout(ctx, time.Duration(rng.IntN(20_000))*time.Microsecond)
					_, _ = c.Read(short, h, zoidfs.At(got, 0))
					clear(got)
					_, _ = c.Write(short, h, zoidfs.At(got, 0))
					cancel()
					if err := errors.Join(testbed.Err(c.Write(ctx, h, zoidfs.At(data, 0))), testbed.Err(c.Read(ctx, h, zoidfs.At(got, 0)))); err != nil || !bytes.Equal(got, data) {
						t.Errorf("wrong bytes, or %v", err)
						return
					}
				}
			})
		}
	}
	group.Wait()
	if s := r.Stats(); s.Refused > 0 {
		t.Errorf("%+v", s)
	}
	testbed.Eventually(t, "all credit is back", func() bool { return r.Lent() == 0 })
}

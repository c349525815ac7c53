package client_test

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
)

func TestFailOverToANodeWithOldBlocks(t *testing.T) {
	for name, age := range map[string]time.Duration{"fresh file": 0, "settled file": 3200 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			ctx, dir := t.Context(), t.TempDir()
			cfg := ion.Config{Root: dir, Cache: hoarding(), Server: forward.ServerOptions{Lease: 400 * time.Millisecond}}
			first, second := testbed.StartNode(t, cfg), testbed.StartNode(t, cfg)
			old, latest := bytes.Repeat([]byte("o"), 100), bytes.Repeat([]byte("N"), 100)
			testbed.OK(t, os.WriteFile(dir+"/f", old, 0o644))
			testbed.Must(dial(t, second.Addr()).ReadFile(ctx, "f"))

			testbed.OK(t, dial(t, first.Addr()).WriteFile(ctx, "f", latest, 0o644))
			time.Sleep(age)
			c := dial(t, first.Addr()+","+second.Addr())
			f := testbed.Must(c.OpenFile(ctx, "f", os.O_RDONLY, 0))
			first.Kill()
			got := make([]byte, 100)
			testbed.Must(f.ReadAt(got, 0))
			if !bytes.Equal(got, latest) {
				t.Errorf("after the fail-over the open file reads %.8q", got)
			}
			testbed.OK(t, f.Close())
			testbed.Same(t, "opened again", testbed.Must(c.ReadFile(ctx, "f")), latest)
		})
	}
}

func TestAnOrderlyShutdownLeavesNobodyInDoubt(t *testing.T) {
	cfg := ion.Config{Root: t.TempDir(), Cache: hoarding(), Server: forward.ServerOptions{Lease: time.Hour}} // nobody can wait that out
	first, spare := testbed.StartNode(t, cfg), testbed.StartNode(t, cfg)
	var stop atomic.Bool
	var appended atomic.Int64
	var group errgroup.Group
	for range 64 {
		c := dial(t, first.Addr()+","+spare.Addr(), client.WithCache(0), client.WithTimeout(20*time.Second))
		f := testbed.Must(c.OpenFile(t.Context(), "log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644))
		group.Go(func() (err error) {
			for ; err == nil && !stop.Load(); appended.Add(1) {
				_, err = f.WriteString("x")
			}
			return err
		})
	}
	time.Sleep(200 * time.Millisecond)
	testbed.OK(t, first.Shutdown())
	stop.Store(true)
	testbed.OK(t, group.Wait())
	testbed.Holds(t, cfg.Root+"/log", bytes.Repeat([]byte("x"), int(appended.Load())))
}

// Two daemons under one kernel (containers, say) stand behind one address.
func TestAnAddressThatMovesOnOneMachineIsFenced(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	cfg := ion.Config{Root: dir, Cache: hoarding(), Server: forward.ServerOptions{Lease: 2 * time.Second}}
	first, second := testbed.StartNode(t, cfg), testbed.StartNode(t, cfg)
	proxies := [2]*testbed.Proxy{testbed.NewProxy(t, first.Addr()), testbed.NewProxy(t, second.Addr())}
	ln := testbed.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer ln.Close()
	go func() {
		for i := range 1000 {
			near, err := ln.Accept()
			if err != nil {
				return
			}
			if far, err := net.Dial("tcp", proxies[min(i, 1)].Addr()); err == nil {
				go func() { _, _ = io.Copy(far, near); far.Close() }()
				go func() { _, _ = io.Copy(near, far); near.Close() }()
			}
		}
	}()
	c := dial(t, ln.Addr().String(), client.WithCache(1<<20))
	f := testbed.Must(c.Create(ctx, "f"))
	old, latest := bytes.Repeat([]byte("o"), 64<<10), bytes.Repeat([]byte("n"), 64<<10)
	testbed.Must(f.WriteAt(old, 0))
	testbed.Eventually(t, "the first node has the block", func() bool { return c.Stats().WriteBacks > 0 })
	proxies[0].Cut()
	testbed.Must(f.WriteAt(latest, 0))
	testbed.OK(t, f.Close())
	testbed.Holds(t, dir+"/f", latest)
	time.Sleep(1600 * time.Millisecond) // the first node stores a fading client's bytes
	testbed.Holds(t, dir+"/f", latest)
}

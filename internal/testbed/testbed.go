// Package testbed builds layers and I/O nodes for tests, and takes them down
// afterwards.
package testbed

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// Key is the key of every node made here.
var Key = []byte("a key that is only for tests")

// T is what this package needs of a test. A property test's T has it too.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// OK ends the test if there is an error.
func OK(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Must returns v, for a call that a test cannot go on without.
func Must[V any](v V, err error) V {
	if err != nil {
		panic(err)
	}
	return v
}

// Noise returns n bytes that depend on the seed.
func Noise(seed uint64, n int) []byte {
	p, source := make([]byte, n+8), rand.NewPCG(seed, 0)
	for i := 0; i < n; i += 8 {
		binary.LittleEndian.PutUint64(p[i:], source.Uint64())
	}
	return p[:n:n]
}

// Same ends the test unless got equals want.
func Same(t T, what string, got, want []byte) {
	t.Helper()
	if bytes.Equal(got, want) {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	t.Fatalf("%s: got %d bytes, want %d; from offset %d got %x, want %x",
		what, len(got), len(want), at, got[at:min(at+8, len(got))], want[at:min(at+8, len(want))])
}

// Holds ends the test unless the file at path holds want.
func Holds(t T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	OK(t, err)
	Same(t, path, got, want)
}

// Eventually waits until done returns true.
func Eventually(t T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Need skips the test if err says that the machine lacks something, except in CI,
// where it fails.
func Need(t testing.TB, what string, err error) {
	t.Helper()
	switch {
	case err == nil:
	case os.Getenv("CI") != "":
		t.Fatalf("needs %s: %v", what, err)
	default:
		t.Skipf("needs %s: %v", what, err)
	}
}

// Lengthy skips, under -short, a test that takes long for its size, not for its
// concurrency. The race detector runs with -short, so a test that alone covers
// some concurrent code must not call it.
func Lengthy(t *testing.T) {
	if testing.Short() {
		t.Skip("lengthy")
	}
}

// Backend exports dir.
func Backend(t T, dir string, opts pvfs.Options) *pvfs.Backend {
	t.Helper()
	b, err := pvfs.Open(dir, opts)
	OK(t, err)
	t.Cleanup(func() { _ = b.Close() })
	return b
}

// Cache puts a cache in front of below.
func Cache(t T, below zoidfs.FS, cfg ioncache.Config) *ioncache.Cache {
	t.Helper()
	c, err := ioncache.New(below, cfg)
	OK(t, err)
	t.Cleanup(func() { OK(t, c.Close()) })
	return c
}

// Serve serves fsys, by default on a free port.
func Serve(t T, fsys zoidfs.FS, opts forward.ServerOptions) *forward.Server {
	t.Helper()
	opts.Address, opts.Key = cmp.Or(opts.Address, ":0"), Key
	s, err := forward.Listen(fsys, opts)
	OK(t, err)
	t.Cleanup(func() { OK(t, s.Close()) })
	return s
}

// Dial connects to servers.
func Dial(t T, addresses ...string) *forward.Client {
	t.Helper()
	c, err := forward.Dial(context.Background(), forward.ClientOptions{Addresses: addresses, Key: Key})
	OK(t, err)
	t.Cleanup(func() { OK(t, c.Close()) })
	return c
}

// A Node is an embedded I/O node that can be killed and started again at the
// same address.
type Node struct {
	*ion.Node
	t   T
	cfg ion.Config
	up  bool
}

// StartNode starts a node, by default on a free port.
func StartNode(t T, cfg ion.Config) *Node {
	t.Helper()
	cfg.Server.Address, cfg.Server.Key = cmp.Or(cfg.Server.Address, ":0"), Key
	n := &Node{t: t, cfg: cfg}
	n.Restart()
	n.cfg.Server.Address = n.Addr()
	t.Cleanup(n.Kill)
	return n
}

// Kill stops the node as a crash would, unless it is down.
func (n *Node) Kill() {
	if n.up {
		n.up, _ = false, n.Node.Kill()
	}
}

// Shutdown stops the node in good order.
func (n *Node) Shutdown() error {
	n.up = false
	return n.Node.Shutdown(context.Background())
}

// Restart kills the node and starts a new one.
func (n *Node) Restart() {
	n.t.Helper()
	n.Kill()
	var err error
	// For a moment, another socket may have the port, or a forking child the old one.
	Eventually(n.t, "the address is free", func() bool {
		n.Node, err = ion.Start(n.cfg)
		return !errors.Is(err, syscall.EADDRINUSE)
	})
	OK(n.t, err)
	n.up = true
}

// ShortTempDir returns a directory with room in its path for a socket's name.
func ShortTempDir(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "iofwd")
	OK(t, err)
	t.Cleanup(func() { OK(t, os.RemoveAll(dir)) })
	return dir
}

// A Log collects text from many goroutines.
type Log struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Err returns the error of a call whose result does not matter.
func Err[V any](_ V, err error) error { return err }

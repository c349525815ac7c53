package ion

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestANodeKeepsAMissingNameUntilItIsRefreshed(t *testing.T) {
	dir := t.TempDir()
	n, err := Start(Config{Root: dir, Server: forward.ServerOptions{Address: "127.0.0.1:0", Key: []byte("a key that is only for tests")}})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = n.Kill() }()
	lookUp := func(want error) {
		t.Helper()
		if _, err := n.layers.Load().top.Lookup(rider.WithStatic(t.Context()), zoidfs.Root(), "d"); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	lookUp(syscall.ENOENT)
	if err := os.Mkdir(dir+"/d", 0o755); err != nil {
		t.Fatal(err)
	}
	lookUp(syscall.ENOENT)
	n.Refresh()
	lookUp(nil)
	if s := n.Status().Static; s.Hits != 1 || s.Misses != 2 || s.Bytes == 0 {
		t.Errorf("the status has %+v", s)
	}
}

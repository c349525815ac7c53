package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/keyfile"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// requestCounter returns a function that says how many requests the daemon has had while another one ran.
func requestCounter(t *testing.T, d *daemon) func(func()) int {
	c := dialWith(t, d, testbed.Must(keyfile.Path("")))
	count := func() int {
		var s ion.Status
		testbed.OK(t, json.Unmarshal(testbed.Must(c.Status(t.Context())), &s))
		return int(s.Server.Requests)
	}
	return func(do func()) int {
		before := count()
		do()
		return count() - before - 1 // less the status request
	}
}

// asUser runs do on a thread whose file calls are those of a user.
func asUser(uid int, do func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_, _ = unix.Setfsgid(uid), unix.Setfsuid(uid) // they cannot fail
	defer func() { _, _ = unix.Setfsuid(0), unix.Setfsgid(0) }()
	do()
}

func TestAMountThatMayNotReadItsCallersAsksAboutEachName(t *testing.T) {
	need(t, "setpriv")
	if !withFUSE(t) {
		return
	}
	d, blind := serve(t, openTempDir(t)), []string{"setpriv", "--bounding-set=-sys_ptrace"}
	plain, cached := mountUnder(t, blind, openTempDir(t), d.addr).dir, mountUnder(t, blind, openTempDir(t), d.addr, "--attr-cache=1h").dir
	shell(t, d.root, "mkdir -p a/b/c")
	if n := requestCounter(t, d)(func() { stat(t, plain+"/a/b/c") }); n < 3 {
		t.Errorf("a stat took %d requests, so the mount has read its caller", n)
	}
	for i, dir := range []string{plain, cached} {
		prints(t, dir, fmt.Sprintf(`echo old >a/b/f; echo gone >a/b/g; (cd %s; mv a old%d; mkdir -p a/b; echo new >a/b/f; echo more >a/b/h)
			cat a/b/h a/b/f; echo made >a/b/g; mv a/b/g a/b/f; rm a/b/h; ls a/b; cat a/b/f old%[2]d/b/[fg]`, d.root, i), "more\nnew\nf\nmade\nold\ngone")
	}
}

// A failingRoot fails the request that a mount makes only to have a path checked.
type failingRoot struct {
	layer.Passthrough
	failing atomic.Bool
}

func (f *failingRoot) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if h == zoidfs.Root() && f.failing.Load() {
		return zoidfs.Attr{}, unix.EIO
	}
	return f.FS.GetAttr(ctx, h, check)
}

func TestAChangeFailsIfItsPathCannotBeChecked(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	back := &failingRoot{Passthrough: layer.Pass(testbed.Backend(t, root, pvfs.Options{}))}
	key, _, err := keyfile.LoadOrCreate("")
	testbed.OK(t, err)
	server := testbed.Must(forward.Listen(back, forward.ServerOptions{Address: "127.0.0.1:0", Key: key}))
	t.Cleanup(func() { testbed.OK(t, server.Close()) })
	dir := mount(t, server.Addr(), "--attr-cache=1h").dir
	shell(t, root, "mkdir d; echo old >d/f; chmod 644 d/f")
	stat(t, dir+"/d/f")

	back.failing.Store(true)
	for name, change := range map[string]func() error{
		"truncate": func() error { return unix.Truncate(dir+"/d/f", 1) },
		"link":     func() error { return unix.Link(dir+"/d/f", dir+"/d/g") },
	} {
		if err := change(); !errors.Is(err, unix.EIO) {
			t.Errorf("%s gave %v, want the error of the check", name, err)
		}
	}
	back.failing.Store(false)
	prints(t, root, "stat -c '%s %h' d/f", "4 1")
}

func TestACallOnANameIsOneRequestAtAnyDepth(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, openTempDir(t))
	m, requests := mount(t, d.addr), requestCounter(t, d)
	content := testbed.Noise(1, 10_000)
	calls := []struct {
		name string
		want int
		do   func(dir int, path string) error
	}{
		{"stat of a missing file", 1, func(dir int, path string) error {
			if err := unix.Fstatat(dir, path, new(unix.Stat_t), 0); !errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("got %w", err)
			}
			return nil
		}},
		{"create, write and close", 2, func(dir int, path string) error {
			fd, err := unix.Openat(dir, path, unix.O_CREAT|unix.O_WRONLY|unix.O_TRUNC, 0o644)
			return errors.Join(err, testbed.Err(unix.Write(fd, content)), unix.Close(fd))
		}},
		{"stat", 1, func(dir int, path string) error { return unix.Fstatat(dir, path, new(unix.Stat_t), 0) }},
		{"open, read and close", 1, func(dir int, path string) error {
			fd, err := unix.Openat(dir, path, unix.O_RDONLY, 0)
			got := make([]byte, 2*len(content))
			err = errors.Join(err, unix.Fstat(fd, new(unix.Stat_t)))
			testbed.Same(t, path, got[:testbed.Must(unix.Read(fd, got))], content)
			return errors.Join(err, testbed.Err(unix.Read(fd, got)), unix.Close(fd))
		}},
		{"rename", 1, func(dir int, path string) error { return unix.Renameat(dir, path, dir, path+".new") }},
		{"remove", 1, func(dir int, path string) error { return unix.Unlinkat(dir, path+".new", 0) }},
		{"mkdir", 1, func(dir int, path string) error { return unix.Mkdirat(dir, path, 0o755) }},
		{"rmdir", 1, func(dir int, path string) error { return unix.Unlinkat(dir, path, unix.AT_REMOVEDIR) }},
	}
	top := int(openFile(t, m.dir, os.O_RDONLY).Fd())
	for _, depth := range []int{1, 8} {
		// The user owns only the last directory, as on a cluster.
		dir := strings.Repeat(fmt.Sprint(depth, "/"), depth)
		testbed.OK(t, errors.Join(os.MkdirAll(d.root+"/"+dir, 0o755), os.Chown(d.root+"/"+dir, alice, alice)))
		inside := int(openFile(t, m.dir+"/"+dir, os.O_RDONLY).Fd())
		for prefix, start := range map[string]int{m.dir + "/" + dir: unix.AT_FDCWD, dir: top, "": inside} {
			// Some calls take more: the kernel asks for attributes once a second, and a caller that the scheduler
			// keeps waiting cannot be looked at. So a file goes through all the calls again and again, until each
			// has been exact twice in a row, which a fault that adds a request to every other call does not allow.
			// Under the race detector so few deep calls are exact that once has to do.
			inARow, maxRounds := unlessShort(2, 1), 1000
			streaks, seen := make([]int, len(calls)), make([][]int, len(calls))
			for round := 0; slices.Min(streaks) < inARow && round < maxRounds; round++ {
				for i, call := range calls {
					n := requests(func() { asUser(alice, func() { testbed.OK(t, call.do(start, fmt.Sprint(prefix, "f", round))) }) })
					if seen[i] = append(seen[i], n); n == call.want {
						streaks[i]++
					} else if streaks[i] < inARow {
						streaks[i] = 0
					}
				}
			}
			for i, call := range calls {
				if streaks[i] < inARow {
					t.Fatalf("%s of %sf should take %d requests, but took %v", call.name, prefix, call.want, seen[i])
				}
			}
		}
	}
}

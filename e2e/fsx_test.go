package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// exercise makes random calls on one file, through several descriptors and
// mappings at once, and compares every result with a model. Given two views of
// the directory, it now and then closes everything, calls handOver, and changes view.
func exercise(t *testing.T, dirs []string, steps int, handOver func(dir string)) {
	const limit = 3 << 19 // on both sides of the size from which readers are paged
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	type slot struct {
		fd, flags int
		mapping   []byte
	}
	var (
		rng     = rand.New(rand.NewPCG(*seed, 4))
		noise   = testbed.Noise(*seed, 1<<18)
		model   []byte
		slots   [5]*slot
		history []string
		view    int
	)
	defer func() {
		if cause := recover(); cause != nil || t.Failed() {
			t.Errorf("%v after:\n%s", cause, strings.Join(history[max(0, len(history)-15):], "\n"))
		}
	}()
	resize := func(size int) { model = append(model, make([]byte, max(0, size-len(model)))...)[:size] }
	shut := func(i int) {
		if s := slots[i]; s != nil {
			slots[i] = nil
			testbed.OK(t, errors.Join(unix.Munmap(s.mapping), unix.Close(s.fd)))
		}
	}
	shutAll := func() {
		for i := range slots {
			shut(i)
		}
	}
	defer shutAll()
	for _, dir := range dirs { // an idle reader that uses the kernel's pages
		testbed.OK(t, os.WriteFile(dirs[0]+"/fsx", make([]byte, 1<<20), 0o644))
		handOver(dirs[0])
		if resize(1 << 20); *seed%2 == 1 {
			defer openFile(t, dir+"/fsx", os.O_RDONLY).Close()
		}
	}
	modes := []int{unix.O_RDONLY, unix.O_RDONLY, unix.O_WRONLY, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR, unix.O_WRONLY | unix.O_APPEND, unix.O_RDWR | unix.O_APPEND}
	for step := range steps {
		i, op, path := rng.IntN(len(slots)), rng.IntN(20), dirs[view]+"/fsx"
		at, n := rng.IntN(limit), 1+rng.IntN(1<<rng.IntN(18))
		if rng.IntN(2) == 0 {
			at = min(max(0, len(model)-3000+rng.IntN(6000)), limit-1)
		}
		data := noise[rng.IntN(1<<17):][:min(n, limit-at)]
		if slots[i] == nil || op == 0 {
			shut(i)
			s, protection := &slot{flags: modes[rng.IntN(len(modes))]}, unix.PROT_READ
			if s.flags != unix.O_RDONLY && rng.IntN(25) == 0 {
				s.flags |= unix.O_TRUNC
				resize(0)
			}
			s.fd = testbed.Must(unix.Open(path, s.flags|unix.O_CLOEXEC, 0))
			if s.flags&unix.O_RDWR != 0 {
				protection |= unix.PROT_WRITE
			}
			if s.flags&unix.O_WRONLY == 0 {
				s.mapping = testbed.Must(unix.Mmap(s.fd, 0, limit, protection, unix.MAP_SHARED))
			} else {
				s.mapping = testbed.Must(unix.Mmap(-1, 0, 1, protection, unix.MAP_PRIVATE|unix.MAP_ANON))
			}
			slots[i] = s
		}
		s := slots[i]
		readable, writable := s.flags&unix.O_WRONLY == 0, s.flags&unix.O_ACCMODE != unix.O_RDONLY
		from, to := min(at, len(model)), min(at+len(data), len(model))
		history = append(history, fmt.Sprintf("%d: view %d slot %d flags %#o op %d at %d+%d of %d", step, view, i, s.flags, op, at, len(data), len(model)))
		switch {
		case op < 5 && writable:
			if s.flags&unix.O_APPEND != 0 {
				at, data = len(model), data[:min(len(data), limit-len(model))]
			}
			if testbed.Must(unix.Pwrite(s.fd, data, int64(at))); len(data) > 0 {
				resize(max(len(model), at+len(data)))
				copy(model[at:], data)
			}
		case op < 8 && readable:
			got := make([]byte, len(data))
			testbed.Same(t, "read", got[:testbed.Must(unix.Pread(s.fd, got, int64(at)))], model[from:to])
		case op < 10 && readable:
			testbed.Same(t, "mapped", bytes.Clone(s.mapping[from:to]), model[from:to])
		case op < 13 && readable && writable:
			copy(s.mapping[from:to], data)
			copy(model[from:to], data)
		case op == 13 && writable:
			testbed.OK(t, unix.Ftruncate(s.fd, int64(at)))
			resize(at)
		case op == 14:
			testbed.OK(t, os.Truncate(path, int64(at)))
			resize(at)
		case op == 15:
			testbed.OK(t, errors.Join(unix.Flock(s.fd, unix.LOCK_EX), unix.Flock(s.fd, unix.LOCK_UN)))
		case op == 16 && n%2 == 0:
			testbed.OK(t, unix.Fsync(s.fd))
		case op == 16:
			testbed.OK(t, unix.Fchmod(s.fd, 0o644))
		case op == 17 && n%3 == 0:
			shutAll()
			handOver(dirs[view])
			view = (view + 1) % len(dirs)
		default:
			if end, size := testbed.Must(unix.Seek(s.fd, 0, io.SeekEnd)), stat(t, path).Size; end != size || size != int64(len(model)) {
				t.Fatalf("the end is at %d and the size is %d, want %d", end, size, len(model))
			}
		}
	}
	shutAll()
	handOver(dirs[view])
	for _, dir := range dirs {
		testbed.Holds(t, dir+"/fsx", model)
	}
}

func TestRandomCallsOnAFile(t *testing.T) {
	testbed.Lengthy(t)
	if !withFUSE(t) {
		return
	}
	steps := 600
	if *full {
		steps = 20_000
	}
	t.Run("native", func(t *testing.T) { exercise(t, []string{t.TempDir()}, steps, func(string) {}) })
	for _, flags := range [][]string{nil, {"--close=behind"}, {"--cache=0"}, {"--cache=256K"}} {
		for nodes := 1; nodes <= 2; nodes++ {
			t.Run(fmt.Sprint(nodes, flags), func(t *testing.T) {
				root, dirs := t.TempDir(), []string(nil)
				for range nodes {
					dirs = append(dirs, mount(t, serve(t, root).addr, flags...).dir)
				}
				exercise(t, dirs, steps, func(dir string) {
					if nodes == 2 && strings.Contains(t.Name(), "behind") {
						run(t, "cnclient", "drain", dir)
					}
				})
			})
		}
	}
}

package e2e

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// The kernel tells a mount of a file's last close only after close has returned. These tests look from
// another node at once, while the mount's own node is slow to get through that work.
func TestTheLateReleaseIsNotVisible(t *testing.T) {
	need(t, "strace")
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	slow := serveUnder(t, delaying("15ms", "pwritev", "pwritev2", "unlinkat", "fcntl"), root)
	here, there := mount(t, slow.addr).dir, mount(t, serve(t, root).addr).dir

	t.Run("a mapping that outlives its descriptor", func(t *testing.T) {
		for i, size := range []int{1, 5000, 3 << 20} {
			name, want := fmt.Sprint("/mapped", i), testbed.Noise(uint64(i), size)
			f := openFile(t, here+name, os.O_CREATE|os.O_RDWR)
			testbed.OK(t, f.Truncate(int64(size)))
			mapping := testbed.Must(unix.Mmap(int(f.Fd()), 0, size, readWrite, unix.MAP_SHARED))
			testbed.OK(t, f.Close())
			copy(mapping, want)
			testbed.OK(t, unix.Munmap(mapping))
			testbed.Holds(t, there+name, want)
		}
	})

	for name, check := range map[string]func(dir string) error{
		"a listing": func(dir string) error {
			entries, err := os.ReadDir(dir)
			if len(entries) > 0 {
				return fmt.Errorf("%s is listed", entries[0].Name())
			}
			return err
		},
		"rmdir": unix.Rmdir,
	} {
		t.Run(name+" after a removed file is closed", func(t *testing.T) {
			testbed.OK(t, os.Mkdir(here+"/"+name, 0o755))
			f := openFile(t, here+"/"+name+"/f", os.O_CREATE|os.O_RDWR)
			testbed.OK(t, errors.Join(os.Remove(f.Name()), f.Close()))
			testbed.OK(t, check(there+"/"+name))
		})
	}

	// Releasing a lock is what makes the release slow in the rest.
	t.Run("a closed file is removed", func(t *testing.T) {
		testbed.OK(t, os.Mkdir(here+"/closed", 0o755))
		f := openFile(t, here+"/closed/f", os.O_CREATE|os.O_RDWR)
		testbed.OK(t, errors.Join(lockers["fcntl"](f, unix.F_WRLCK, true), f.Close(), os.Remove(f.Name())))
		testbed.OK(t, unix.Rmdir(root+"/closed"))
	})
	t.Run("another node takes a closed file's lock", func(t *testing.T) {
		f, g := openFile(t, here+"/taken", os.O_CREATE|os.O_RDWR), openFile(t, there+"/taken", os.O_RDWR)
		testbed.OK(t, errors.Join(lockers["fcntl"](f, unix.F_WRLCK, true), f.Close()))
		testbed.OK(t, lockers["fcntl"](g, unix.F_WRLCK, false))
	})
	t.Run("a closed file's lock is tested", func(t *testing.T) {
		f, g := openFile(t, here+"/locked", os.O_CREATE|os.O_RDWR), openFile(t, there+"/locked", os.O_RDWR)
		probe := unix.Flock_t{Type: unix.F_WRLCK}
		testbed.OK(t, errors.Join(lockers["fcntl"](f, unix.F_WRLCK, true), f.Close(), unix.FcntlFlock(g.Fd(), unix.F_OFD_GETLK, &probe)))
		if probe.Type != unix.F_UNLCK {
			t.Error("the lock is still reported")
		}
	})
}

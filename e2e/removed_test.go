package e2e

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// openIn returns the paths of a process's open files, one on each line.
func openIn(p *process) (paths string) {
	dir := fmt.Sprintf("/proc/%d/fd/", p.cmd.Process.Pid)
	for _, fd := range testbed.Must(os.ReadDir(dir)) {
		target, _ := os.Readlink(dir + fd.Name())
		paths += target + "\n"
	}
	return paths
}

func holdsRemoved(p *process) bool { return strings.Contains(openIn(p), " (deleted)\n") }

// outlivesRemoval uses files through here while another node removes and replaces them through there.
func outlivesRemoval(t *testing.T, d *daemon, here, there string, before func()) {
	old := testbed.Noise(1, 3<<20)
	for _, name := range []string{"/read", "/mapped", "/lock"} {
		testbed.OK(t, os.WriteFile(there+name, old, 0o644))
	}
	read, made, mapped := openFile(t, here+"/read", os.O_RDONLY), openFile(t, here+"/made", os.O_CREATE|os.O_RDWR), openFile(t, here+"/mapped", os.O_RDONLY)
	mapping := testbed.Must(unix.Mmap(int(mapped.Fd()), 0, len(old), unix.PROT_READ, unix.MAP_PRIVATE))
	testbed.OK(t, errors.Join(mapped.Close(), testbed.Err(made.WriteString("before"))))
	before()
	holder, waiter := openFile(t, there+"/lock", os.O_RDWR), openFile(t, here+"/lock", os.O_RDWR)
	testbed.OK(t, lockers["flock"](holder, unix.F_WRLCK, false))
	got := waiting(t, lockers["flock"], waiter)

	put(t, there+"/new", "new")
	testbed.OK(t, errors.Join(os.Remove(there+"/read"), os.Remove(there+"/made"), os.Rename(there+"/new", there+"/mapped"), os.Remove(there+"/lock")))
	time.Sleep(2 * time.Second) // until the I/O node has closed what it does not need
	testbed.OK(t, errors.Join(holder.Close(), <-got))
	testbed.Same(t, "a removed file", testbed.Must(io.ReadAll(read)), old)
	if st := testbed.Must(read.Stat()).Sys().(*syscall.Stat_t); st.Nlink != 0 || st.Size != int64(len(old)) {
		t.Errorf("a removed file has %d links and %d bytes", st.Nlink, st.Size)
	}
	testbed.OK(t, errors.Join(testbed.Err(made.WriteString(", after")), made.Sync()))
	testbed.Same(t, "a file that was removed while it was written", testbed.Must(io.ReadAll(io.NewSectionReader(made, 0, 99))), []byte("before, after"))
	local := t.TempDir() + "/copy" // the kernel's copy gives EFAULT where the program's own would give SIGBUS
	testbed.OK(t, os.WriteFile(local, mapping, 0o644))
	testbed.Holds(t, local, old)
	testbed.Holds(t, here+"/mapped", []byte("new"))

	testbed.OK(t, errors.Join(unix.Munmap(mapping), read.Close(), made.Close(), waiter.Close()))
	testbed.Eventually(t, "the I/O node has let the removed files go", func() bool { return !holdsRemoved(d.process) })
}

func TestOpenFilesOutliveTheirRemovalElsewhere(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for _, remover := range []string{"the same I/O node", "another I/O node", "the back end", "Lustre", "after a restart"} {
		t.Run(remover, func(t *testing.T) {
			t.Parallel()
			first := t.TempDir()
			there, before := first, func() {}
			if remover == "Lustre" {
				first, there = profile(t, "lustre")
			}
			d := serve(t, first)
			here := mount(t, d.addr, "--cache=1M").dir
			switch remover {
			case "the same I/O node":
				there = mount(t, d.addr).dir
			case "another I/O node", "Lustre":
				there = mount(t, serve(t, there).addr).dir
			case "after a restart":
				revive := d.standby()
				before = func() {
					d.kill()
					revive()
					testbed.Eventually(t, "the files are held again", func() bool {
						held := openIn(d.process)
						return strings.Contains(held, "/read\n") && strings.Contains(held, "/made\n") && strings.Contains(held, "/mapped\n")
					})
				}
			}
			outlivesRemoval(t, d, here, there, before)
		})
	}
}

func TestHoldsEndWithTheirClient(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, t.TempDir(), "--lease=2s")
	m := mount(t, d.addr)
	openFile(t, m.dir+"/f", os.O_CREATE|os.O_RDWR)
	testbed.OK(t, os.Remove(d.root+"/f"))
	if time.Sleep(2 * time.Second); !holdsRemoved(d.process) {
		t.Error("the open file is not held")
	}
	m.kill()
	testbed.Eventually(t, "the file is let go", func() bool { return !holdsRemoved(d.process) })
}

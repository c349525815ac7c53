package e2e

import (
	"errors"
	"fmt"
	"go/build"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// A mounted is cnclient mount.
type mounted struct {
	*process
	dir string
}

// withFUSE is isolated for a test that mounts.
func withFUSE(t *testing.T) bool {
	t.Helper()
	testbed.Need(t, "FUSE", unix.Access("/dev/fuse", unix.R_OK|unix.W_OK))
	return isolated(t)
}

// openTempDir returns a directory that every user can reach.
func openTempDir(t *testing.T) string {
	dir := t.TempDir()
	testbed.OK(t, errors.Join(os.Chmod(dir, 0o755), os.Chmod(filepath.Dir(dir), 0o755)))
	return dir
}

func mount(t *testing.T, addresses string, flags ...string) *mounted {
	return mountUnder(t, nil, openTempDir(t), addresses, flags...)
}

func mountUnder(t *testing.T, wrapper []string, dir, addresses string, flags ...string) *mounted {
	t.Helper()
	m := &mounted{start(t, command(t, slices.Concat(wrapper, []string{bin + "/cnclient", "mount", "--ion", addresses, "--timeout=30s"}, flags, []string{dir})...)), dir}
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	if m.await("msg=mounted") == nil {
		t.Fatalf("cannot mount: %s", m.log.String())
	}
	return m
}

func isMounted(dir string) bool {
	return strings.Contains(string(testbed.Must(os.ReadFile("/proc/self/mounts"))), " "+dir+" ")
}

// shell runs a script in dir, and returns its output.
func shell(t *testing.T, dir, script string) string {
	t.Helper()
	return run(t, "bash", "-euo", "pipefail", "-c", "cd \"$0\"\n"+script, dir)
}

const nobody = 65534

var asNobody = []string{"setpriv", fmt.Sprint("--reuid=", nobody), fmt.Sprint("--regid=", nobody), "--clear-groups"}

func TestUnmounting(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, t.TempDir(), "--policy=plain")
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		m := mount(t, d.addr)
		open, unlinked := testbed.Must(os.Create(m.dir+"/open")), testbed.Must(os.Create(m.dir+"/unlinked"))
		testbed.OK(t, errors.Join(testbed.Err(open.WriteString("written, mapped")), os.Remove(unlinked.Name())))
		mapping := testbed.Must(unix.Mmap(int(open.Fd()), 0, 15, unix.PROT_WRITE, unix.MAP_SHARED))
		copy(mapping[9:], "MAPPED")
		if m.signal(sig); m.wait() != 0 || isMounted(m.dir) || len(exported(d.root)) != 1 {
			t.Errorf("after %v: exit status %d, mounted %v, or files are left", sig, m.wait(), isMounted(m.dir))
		}
		testbed.Holds(t, d.root+"/open", []byte("written, MAPPED"))
		wantError(t, "a later write", testbed.Err(open.WriteString("x")), syscall.ENOTCONN)
		testbed.OK(t, unix.Munmap(mapping))
	}

	m := mount(t, d.addr, "--close=behind")
	refused(t, "already mounted", d.cn("mount", m.dir)...)
	testbed.OK(t, errors.Join(os.WriteFile(m.dir+"/behind", []byte("stored"), 0o644), syscall.Unmount(m.dir, 0)))
	if status := m.wait(); status != 0 {
		t.Errorf("after umount: exit status %d", status)
	}
	testbed.Holds(t, d.root+"/behind", []byte("stored"))

	m = mount(t, d.addr)
	m.kill()
	refused(t, "is a dead mount point", d.cn("mount", m.dir)...)
	refused(t, "fusermount3 -uz "+m.dir, "cnclient", "drain")
	refused(t, "no such file", d.cn("mount", d.root+"/missing")...)
	refused(t, "not a directory", d.cn("mount", d.root+"/behind")...)
	refused(t, "not in an iofwd mount", "cnclient", "drain", d.root)
	refused(t, "/dev/fuse is missing", append([]string{"unshare", "--mount", "sh", "-c", `mount -t tmpfs none /dev && exec "$@"`, "sh", bin + "/cnclient"},
		d.cn("mount", t.TempDir())[1:]...)...)
}

func TestAnOrdinaryUserServesAndMounts(t *testing.T) {
	need(t, "fusermount3", "setpriv")
	if !withFUSE(t) {
		return
	}
	home := openTempDir(t)
	// The device gets the mode that distributions give it, for this test only.
	shell(t, home, `mkdir root mnt dev; chown -R nobody .; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse; umount dev`)
	user := append(slices.Clone(asNobody), "env", "XDG_CONFIG_HOME="+home)
	d := serveUnder(t, user, home+"/root")
	m := mountUnder(t, user, home+"/mnt", d.addr)
	out := run(t, append(user, "bash", "-euc", `cd "$0"
		umask 222; exec 3>read-only; echo one >&3; sync read-only; sleep 2; echo two >&3; exec 3>&-
		! (echo three >>read-only) 2>/dev/null || exit 9
		"$1" drain; cat read-only; stat -c '%a %u' read-only`, m.dir, bin+"/cnclient")...)
	if want := fmt.Sprintf("one\ntwo\n444 %d\n", nobody); out != want {
		t.Errorf("got %q, want %q", out, want)
	}
	if status := m.terminate(); status != 0 || isMounted(m.dir) {
		t.Errorf("exit status %d, mounted %v", status, isMounted(m.dir))
	}
}

func TestErrorsReachCloseOrDrain(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := failing(t, "pwritev")
	f := testbed.Must(os.OpenFile(mount(t, d.addr).dir+"/bad", os.O_WRONLY, 0))
	testbed.Must(f.WriteString("x"))
	wantError(t, "closing a copy", syscall.Close(testbed.Must(syscall.Dup(int(f.Fd())))), syscall.EIO)
	wantError(t, "close", f.Close(), syscall.EIO)

	m := mount(t, d.addr, "--close=behind")
	testbed.OK(t, os.WriteFile(m.dir+"/good", []byte("x"), 0o644))
	run(t, "cnclient", "drain", m.dir)
	testbed.Holds(t, d.root+"/good", []byte("x"))
	testbed.OK(t, os.WriteFile(m.dir+"/bad", []byte("x"), 0o644))
	refused(t, "/bad: input/output error", "cnclient", "drain", m.dir)
	if m.await("a closed file could not be stored.*path=/bad") == nil || m.terminate() != 1 {
		t.Errorf("the log or the exit status is silent")
	}
}

func TestAProcessThatWaitsForANodeCanBeKilled(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, t.TempDir())
	m := mount(t, d.addr, "--timeout=1h")
	d.kill()
	m.await("lost the I/O node")
	waiter := start(t, command(t, "stat", m.dir+"/f"))
	time.Sleep(200 * time.Millisecond)
	waiter.signal(syscall.SIGTERM)
	testbed.Eventually(t, "it has ended", waiter.ended)
}

func TestARestartGoesUnnoticedByTar(t *testing.T) {
	need(t, "tar")
	if !withFUSE(t) {
		return
	}
	sources := build.Default.GOROOT + unlessShort("/src/net", "/src/hash")
	if *full {
		sources = build.Default.GOROOT + "/src"
	}
	local, rng := t.TempDir(), rand.New(rand.NewPCG(*seed, 0))
	shell(t, local, `cp -rL `+sources+` tree; chmod -R u+w tree; for i in $(seq 50); do ln -s ../x$i tree/s$i; echo $i >tree/x$i; ln tree/x$i tree/h$i; done; tar cf tree.tar tree`)
	d := serve(t, t.TempDir())
	m := mount(t, d.addr)
	tar, kills := start(t, command(t, "tar", "xf", local+"/tree.tar", "-C", m.dir)), 0
	for ; !tar.ended() && kills < unlessShort(200, 40); kills++ {
		time.Sleep(time.Duration(20+rng.IntN(150)) * time.Millisecond)
		d.restart()
	}
	if t.Logf("%d kills", kills); tar.wait() != 0 || tar.log.String() != "" || kills < 2 {
		t.Fatalf("tar ends with %d, and says: %s", tar.wait(), tar.log.String())
	}
	run(t, "tar", "df", local+"/tree.tar", "-C", d.root)
	run(t, "diff", "-r", "--no-dereference", local+"/tree", d.root+"/tree")
}

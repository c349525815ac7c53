package e2e

import (
	"errors"
	"log"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/internal/testbed/imitation"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// With this variable set to a profile, the test program serves its first argument at its second.
const profileVariable = "E2E_PROFILE"

func init() {
	if name := os.Getenv(profileVariable); name != "" {
		syscall.Umask(0)
		server := testbed.Must(imitation.Mount(name, os.Args[1], os.Args[2]))
		log.Print("mounted")
		server.Wait()
		os.Exit(0)
	}
}

// imitate mounts store at dir, as one client of the file system that a profile describes.
func imitate(t *testing.T, name, store, dir string) *mounted {
	t.Helper()
	cmd := command(t, testbed.Must(os.Executable()), store, dir)
	cmd.Env = append(os.Environ(), profileVariable+"="+name)
	m := &mounted{start(t, cmd), dir}
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	if m.await("mounted") == nil {
		t.Fatalf("cannot mount: %s", m.log.String())
	}
	return m
}

// profile returns an imitated file system as each of two I/O nodes has it. Every user may write there.
func profile(t *testing.T, name string) (first, second string) {
	store := sharedDir(t)
	return imitate(t, name, store, openTempDir(t)).dir, imitate(t, name, store, openTempDir(t)).dir
}

// onEachProfile runs a test, in namespaces of its own, on two mounts of each profile.
func onEachProfile(t *testing.T, test func(t *testing.T, p imitation.Profile, first, second string)) {
	if !withFUSE(t) {
		return
	}
	for name, p := range imitation.Profiles {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			first, second := profile(t, name)
			test(t, p, first, second)
		})
	}
}

func TestSharingOnEachProfile(t *testing.T) {
	testbed.Lengthy(t)
	onEachProfile(t, func(t *testing.T, p imitation.Profile, first, second string) {
		testSharing(t, first, second, !p.MadeUpInodes) // a file needs one handle to have one home
	})
}

// The kernel disregards the answer to a stat if another has arrived meanwhile, even an older one.
func TestAppendsAndReadsAreNotMisledByAnOlderStat(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	store, ctx := sharedDir(t), t.Context()
	dir := imitate(t, "nfs"+imitation.SlowStat, store, openTempDir(t)).dir
	b := testbed.Backend(t, dir, pvfs.Options{})
	attr, _, err := b.Create(ctx, zoidfs.Name{Name: "log"}, zoidfs.Create{Mode: 0o644})
	testbed.OK(t, errors.Join(err, testbed.Err(b.Append(ctx, attr.Handle, []byte("first ")))))

	afterAnOlderStat := func(call func() error) {
		stated := make(chan error)
		go func() {
			stated <- unix.Statx(unix.AT_FDCWD, dir+"/log", unix.AT_STATX_FORCE_SYNC, unix.STATX_SIZE, new(unix.Statx_t))
		}()
		time.Sleep(imitation.SlowStatTime / 3)
		testbed.Must(openFile(t, store+"/log", os.O_WRONLY|os.O_APPEND).WriteString("elsewhere "))
		testbed.OK(t, errors.Join(call(), <-stated))
	}
	afterAnOlderStat(func() error { return testbed.Err(b.Append(ctx, attr.Handle, []byte("here "))) })
	testbed.Holds(t, store+"/log", []byte("first elsewhere here "))

	afterAnOlderStat(func() error { return testbed.Err(b.GetAttr(ctx, attr.Handle, zoidfs.Revalidate)) })
	got := make([]byte, 100)
	testbed.Same(t, "read", got[:testbed.Must(b.Read(ctx, attr.Handle, zoidfs.At(got, 0)))], []byte("first elsewhere here elsewhere "))
}

package e2e

import (
	"log"
	"os"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/internal/testbed/imitation"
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
		testSharing(t, first, second, p.Ranges == imitation.Global || p.Ranges == imitation.PerProcess)
	})
}

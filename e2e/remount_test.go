package e2e

import (
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

func isEmpty(t *testing.T, dir string) {
	t.Helper()
	if left := testbed.Must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("%v landed on the disk beneath the file system", left)
	}
}

// beneath returns a path that leads to dir whatever is mounted over it later.
func beneath(t *testing.T, dir string) string {
	other := t.TempDir()
	testbed.OK(t, unix.Mount(dir, other, "", unix.MS_BIND, ""))
	t.Cleanup(func() { _ = unix.Unmount(other, unix.MNT_DETACH) })
	return other
}

func TestAFileSystemThatIsMountedLateGetsTheBytes(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for _, below := range []string{"", "/below"} {
		point, store := t.TempDir(), t.TempDir()
		testbed.OK(t, errors.Join(os.MkdirAll(point+below, 0o755), os.MkdirAll(store+below, 0o755)))
		disk, d := beneath(t, point+below), serve(t, point+below)
		c := dial(t, d.addr)
		testbed.OK(t, unix.Mount(store, point, "", unix.MS_BIND, ""))
		t.Cleanup(func() { _ = unix.Unmount(point, unix.MNT_DETACH) })
		testbed.OK(t, c.WriteFile(t.Context(), "f", []byte("at once"), 0o644))
		testbed.OK(t, os.RemoveAll(disk+"/.iofwd")) // the daemon could not know that a mount would come
		isEmpty(t, disk)
		testbed.Eventually(t, "it joins on the file system", func() bool { return d.status().Membership.Self != "" })
		testbed.Holds(t, store+below+"/f", []byte("at once"))
	}
}

func TestClientsMoveOnWhileTheBackEndIsRemounted(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for name, lose := range map[string]func(*mounted){
		"it dies":         func(m *mounted) { m.kill() },
		"it is unmounted": func(m *mounted) { _ = unix.Unmount(m.dir, unix.MNT_DETACH) },
	} {
		t.Run(name, func(t *testing.T) {
			store, point := t.TempDir(), t.TempDir()
			disk, back := beneath(t, point), imitate(t, "gpfs", store, point)
			d, spare := serve(t, point, "--lease=2s", "--metrics=127.0.0.1:0"), serve(t, imitate(t, "gpfs", store, t.TempDir()).dir)
			want := testbed.Noise(1, 3<<20)
			moving := testbed.Must(dial(t, d.addr+","+spare.addr).Create(t.Context(), "moving"))
			staying := testbed.Must(dial(t, d.addr).Create(t.Context(), "staying"))
			testbed.OK(t, errors.Join(testbed.Err(moving.Write(want)), testbed.Err(staying.Write(want))))

			lose(back)
			testbed.OK(t, moving.Close())
			testbed.Holds(t, store+"/moving", want)

			_ = unix.Unmount(point, unix.MNT_DETACH)
			d.await("waiting for the back end.*is not mounted")
			refused(t, "is not mounted", d.cn("mkdir", "d")...)
			if status, text := fetch("http://" + d.await(`metrics=(\S+)`)[1] + "/healthz"); status != 503 || !strings.Contains(text, "is not mounted") {
				t.Errorf("its health is %d: %s", status, text)
			}

			imitate(t, "gpfs", store, point)
			testbed.OK(t, staying.Close())
			testbed.Holds(t, store+"/staying", want)
			if isEmpty(t, disk); d.terminate() != 0 {
				t.Error("the daemon does not stop in good order")
			}
		})
	}
}

func TestTheUnitRequiresTheRootsFileSystem(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	put(t, dir+"/config.toml", "version = 1\n[serve]\nroot = \"/lustre/my 100%\"\n")
	run(t, "env", "PATH="+bin+":/usr/bin:/bin", "IOFWD_CONFIG="+dir+"/config.toml", "../packaging/iofwd-generator", dir)
	testbed.Holds(t, dir+"/iofwd.service.d/root.conf", []byte("[Unit]\nRequiresMountsFor=\"/lustre/my 100%%\"\n"))
}

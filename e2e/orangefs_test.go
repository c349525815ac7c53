package e2e

import (
	"go/build"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

// orangeFSVariable names the directory in which OrangeFS is installed, with its FUSE client. No package has it.
const orangeFSVariable = "E2E_ORANGEFS"

// orangeFS starts a server, and returns a function that makes one more mount.
func orangeFS(t *testing.T, prefix string) func(t *testing.T, options string) string {
	dir := t.TempDir()
	shell(t, dir, `hostname localhost; `+prefix+`/bin/pvfs2-genconfig --quiet --protocol tcp --ioservers localhost --metaservers localhost \
		--storage $PWD/data --metadata $PWD/meta --logfile $PWD/log --fsname orangefs conf
		echo "tcp://localhost:3334/orangefs /orangefs pvfs2 defaults 0 0" >tab
		`+prefix+`/sbin/pvfs2-server conf -f`)
	start(t, command(t, prefix+"/sbin/pvfs2-server", dir+"/conf", "-d")).await("Server ready")
	t.Setenv("PVFS2TAB_FILE", dir+"/tab")
	return func(t *testing.T, options string) string {
		point := t.TempDir()
		start(t, command(t, prefix+"/bin/pvfs2fuse", "-f", "-o", options, point))
		t.Cleanup(func() { _ = syscall.Unmount(point, syscall.MNT_DETACH) })
		testbed.Eventually(t, "it is mounted", func() bool { return isMounted(point) })
		return point
	}
}

func TestInFrontOfOrangeFS(t *testing.T) {
	prefix := os.Getenv(orangeFSVariable)
	if prefix == "" {
		t.Skipf("needs OrangeFS, built from its source, in $%s", orangeFSVariable)
	}
	if !withFUSE(t) {
		return
	}
	mountAgain := orangeFS(t, prefix)
	for name, options := range map[string]string{"plain": "fs_spec=tcp://localhost:3334/orangefs", "advised": "use_ino"} {
		t.Run(name, func(t *testing.T) {
			first, second := mountAgain(t, options), mountAgain(t, options)
			testbed.OK(t, os.Mkdir(first+"/"+name, 0o755))
			first, second = first+"/"+name, second+"/"+name
			t.Log(run(t, "iofwd", "check", "--root", first))
			_, findings := checked(t, first)
			for finding, want := range map[string]bool{"flock": true, "file identity": name == "plain", "other nodes' changes": name == "plain"} {
				if slices.Contains(findings, finding+": caution") != want {
					t.Errorf("iofwd check finds %q", findings)
				}
			}
			copiesAndFailsOver(t, first, second, build.Default.GOROOT+"/src/net")
			if name == "advised" {
				testSharing(t, first, second, false)
			}
		})
	}
}

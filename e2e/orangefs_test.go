package e2e

import (
	"go/build"
	"os"
	"slices"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

func TestInFrontOfOrangeFS(t *testing.T) {
	if os.Getenv(orangeFSVariable) == "" {
		t.Skipf("needs OrangeFS, built from its source, in $%s", orangeFSVariable)
	}
	if !withFUSE(t) {
		return
	}
	client := orangeFS(t, t.TempDir())
	for name, option := range map[string]string{"plain": orangePlain, "advised": orangeForIofwd} {
		t.Run(name, func(t *testing.T) {
			first, second := mountPeer(t, append(client, option)).dir, mountPeer(t, append(client, option)).dir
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

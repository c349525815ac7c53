package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

// A version is one build of the programs: today's, or that of the last release.
type version struct {
	name     string
	programs string // the directory with iofwd and cnclient
	source   string // the root of the source tree
}

// callersEnvironment is the environment before TestMain changes it. The go command needs it to find its
// settings and its build cache.
var callersEnvironment = os.Environ()

func releaseDir() string { return bin + "/release" }

func releasedCommit() string {
	return strings.TrimSpace(string(testbed.Must(os.ReadFile("../.ci/released"))))
}

// releaseSource stays in Go's cache directory between runs. Go reuses a compiled package only if its source has not moved.
func releaseSource() string { return os.Getenv("GOCACHE") + "/iofwd-source-" + releasedCommit() }

// buildRelease builds without the race detector, because a race in a release can no longer be fixed.
var buildRelease = sync.OnceValue(func() error {
	step := func(script string, args ...string) error {
		cmd := exec.Command("bash", append([]string{"-euo", "pipefail", "-c", script, "bash"}, args...)...)
		cmd.Env = callersEnvironment
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("cannot build the release: %w\n%s", err, out)
		}
		return nil
	}
	err := buildOnce(releaseSource(), func(scratch string) error {
		return step(`git -C .. archive "$1" | tar -x -C "$2"`, releasedCommit(), scratch)
	})
	if err != nil {
		return err
	}
	return step(`CGO_ENABLED=0 go build -C "$1" -buildvcs=false -o "$2/" ./cmd/...`, releaseSource(), releaseDir())
})

// versions returns the last release, which it builds from the repository's history, and today's programs.
// A test calls it before isolated, because the build may have to download modules.
func versions(t *testing.T) (released, today version) {
	t.Helper()
	if os.Getenv(isolatedVariable) == "" {
		need(t, "git", "tar", "bash")
		commit := releasedCommit()
		testbed.Need(t, "the git history with the released commit "+commit, command(t, "git", "cat-file", "-e", commit+"^{commit}").Run())
		testbed.OK(t, buildRelease())
	}
	return version{"released", releaseDir(), releaseSource()}, version{"current", bin, ".."}
}

// bothWays runs a test with the release's clients and today's servers, and then the reverse.
func bothWays(t *testing.T, released, today version, test func(t *testing.T, clients, servers version)) {
	for _, pair := range [][2]version{{released, today}, {today, released}} {
		t.Run(pair[0].name+" on "+pair[1].name, func(t *testing.T) { test(t, pair[0], pair[1]) })
	}
}

// line turns a command line that begins with iofwd or cnclient into one that runs this version's program.
func (v version) line(args ...string) []string {
	return slices.Concat([]string{v.programs + "/" + args[0]}, args[1:])
}

// substitute returns a wrapper that runs this version's program in place of the program that it is given.
func (v version) substitute(program string) []string {
	return []string{"sh", "-c", `shift; exec "$0" "$@"`, v.programs + "/" + program}
}

func (v version) serve(t *testing.T, root string, flags ...string) *daemon {
	t.Helper()
	return serveUnder(t, v.substitute("iofwd"), root, flags...)
}

func (v version) mount(t *testing.T, addresses string, flags ...string) *mounted {
	t.Helper()
	return mountUnder(t, v.substitute("cnclient"), openTempDir(t), addresses, flags...)
}

// agent starts a resident agent for a daemon.
func (v version) agent(t *testing.T, d *daemon) *process {
	t.Helper()
	p := start(t, command(t, v.line(d.cn("agent")...)...))
	if p.await("msg=serving") == nil {
		t.Fatalf("the %s agent has ended", v.name)
	}
	return p
}

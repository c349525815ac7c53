// Package e2e tests the programs as their users meet them: as processes.
package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/internal/race"
	"github.com/iofwd/iofwd/internal/testbed"
)

var (
	full    = flag.Bool("full", false, "run the long forms of the tests")
	seed    = flag.Uint64("seed", 1, "seed of the random tests")
	compare = flag.Int("compare", 0, "measure beside the peers, so many times each")

	// bin holds the programs, and the configuration directory with their key.
	bin = os.Getenv(binVariable)
)

const binVariable, isolatedVariable = "E2E_BIN", "E2E_ISOLATED"

func TestMain(m *testing.M) {
	if role := os.Getenv(rawVariable); role != "" {
		rawPeer(role)
	}
	if bin != "" { // this is a copy, in namespaces of its own
		os.Exit(m.Run())
	}
	// Most tests wait for timers, leases and syncs more than they compute. A -parallel of the caller's is parsed later, and wins.
	if err := flag.Set("test.parallel", strconv.Itoa(runtime.GOMAXPROCS(0)+2)); err != nil {
		log.Fatal(err)
	}
	bin = testbed.Must(os.MkdirTemp("", "iofwd-e2e"))
	build := exec.Command("go", "build", "-race="+strconv.FormatBool(race.Enabled), "-o", bin+"/", "../cmd/...")
	if !race.Enabled {
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
	}
	if out, err := build.CombinedOutput(); err != nil {
		log.Fatalf("%v\n%s", err, out)
	}
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "IOFWD_") {
			os.Unsetenv(name)
		}
	}
	if err := os.Chmod(bin, 0o755); err != nil { // some tests run as another user
		log.Fatal(err)
	}
	os.Setenv(binVariable, bin)
	// Tests that compile keep Go's own cache, which would move with the variables below.
	os.Setenv("GOCACHE", strings.TrimSpace(string(testbed.Must(exec.Command("go", "env", "GOCACHE").Output()))))
	os.Setenv("XDG_CONFIG_HOME", bin+"/config")
	os.Setenv("XDG_CACHE_HOME", bin+"/cache")
	os.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0")
	code := m.Run()
	os.RemoveAll(bin)
	os.Exit(code)
}

// command prepares one of ours, or else a program on the path. It cannot outlive
// the test.
func command(t testing.TB, args ...string) *exec.Cmd {
	if args[0] == "iofwd" || args[0] == "cnclient" {
		args = append([]string{filepath.Join(bin, args[0])}, args[1:]...)
	}
	limit := time.Duration(8+60**compare) * time.Minute
	if *full {
		limit *= 4
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}, 5*time.Second
	return cmd
}

// run returns the standard output of a program that must succeed.
func run(t testing.TB, args ...string) string {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := command(t, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		t.Fatalf("%s: %v\n%.4000s%s", args, err, &stdout, &stderr)
	}
	return stdout.String()
}

// unlessShort returns the usual size of a test, or the smaller under -short. The race detector needs each path
// taken, not taken often, and makes every call many times as costly.
func unlessShort[T any](usual, short T) T {
	if testing.Short() {
		return short
	}
	return usual
}

// withVariable returns a command line that runs another with a variable set. A parallel test cannot call t.Setenv.
func withVariable(name, value string, line []string) []string {
	return append([]string{"env", name + "=" + value}, line...)
}

// buildOnce makes a directory unless it is there, by having fill work in another that it then renames. Several tests or
// processes may do so at once.
func buildOnce(dir string, fill func(scratch string) error) error {
	exists := func() bool { return testbed.Err(os.Stat(dir)) == nil }
	if exists() {
		return nil
	}
	scratch, err := os.MkdirTemp(filepath.Dir(dir), "scratch")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	if err := errors.Join(os.Chmod(scratch, 0o755), fill(scratch)); err != nil {
		return err
	}
	if err := os.Rename(scratch, dir); err != nil && !exists() {
		return err
	}
	return nil
}

// progress matches what a drain says if it takes long.
var progress = regexp.MustCompile(`(?m)^draining: .*\n`)

// refused checks that a program fails with one line that holds text.
func refused(t testing.TB, text string, args ...string) {
	t.Helper()
	var stderr bytes.Buffer
	cmd := command(t, args...)
	cmd.Stderr = &stderr
	if out, _ := cmd.Output(); cmd.ProcessState.ExitCode() != 1 || len(out) > 0 || strings.Count(progress.ReplaceAllString(stderr.String(), ""), "\n") != 1 || !strings.Contains(stderr.String(), text) {
		t.Errorf("%s: %v with %q and %q; want one line with %q", args, cmd.ProcessState, out, &stderr, text)
	}
}

func need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		testbed.Need(t, program, testbed.Err(exec.LookPath(program)))
	}
}

// A process runs in the background.
type process struct {
	t    testing.TB
	cmd  *exec.Cmd
	log  testbed.Log
	done chan struct{}
}

func start(t testing.TB, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, done: make(chan struct{})}
	cmd.Stderr = &p.log
	testbed.OK(t, cmd.Start())
	go func() {
		defer close(p.done)
		_ = cmd.Wait()
	}()
	t.Cleanup(func() {
		p.kill()
		if text := p.log.String(); strings.Contains(text, "DATA RACE") || strings.Contains(text, "panic:") || t.Failed() && text != "" {
			t.Errorf("%s said:\n%.1500s", cmd.Args, text)
		}
	})
	return p
}

func (p *process) signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.done
}

// wait returns the exit status.
func (p *process) wait() int {
	<-p.done
	return p.cmd.ProcessState.ExitCode()
}

func (p *process) terminate() int {
	p.signal(syscall.SIGTERM)
	return p.wait()
}

func (p *process) ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// await returns the submatches of a line of the log, or nil if the process ends
// without writing it.
func (p *process) await(pattern string) (match []string) {
	p.t.Helper()
	line := regexp.MustCompile(pattern)
	testbed.Eventually(p.t, fmt.Sprintf("%s logs %s", p.cmd.Args, pattern), func() bool {
		ended := p.ended()
		match = line.FindStringSubmatch(p.log.String())
		return match != nil || ended
	})
	return match
}

// peak returns the most MiB that the process has had resident.
func (p *process) peak() int {
	status := testbed.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)))
	return testbed.Must(strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))) >> 10
}

func (p *process) staysUnder(mib int) {
	p.t.Helper()
	peak := p.peak()
	if p.t.Logf("at most %d MiB were resident", peak); peak >= mib && !race.Enabled {
		p.t.Errorf("that is not under %d MiB", mib)
	}
}

// A daemon is iofwd serve.
type daemon struct {
	*process
	root, addr string
	args       []string
}

func serve(t testing.TB, root string, flags ...string) *daemon {
	return serveUnder(t, nil, root, flags...)
}

// serveUnder runs the daemon through a program that ends by executing it.
func serveUnder(t testing.TB, wrapper []string, root string, flags ...string) *daemon {
	t.Helper()
	d := &daemon{process: &process{t: t}, root: root}
	d.args = slices.Concat(wrapper, []string{bin + "/iofwd", "serve", "--root", root, "--listen", "127.0.0.1:0", "--cache", "16M", "--no-root-squash"}, flags)
	d.start()
	d.args = append(d.args, "--listen", d.addr)
	return d
}

func (d *daemon) start() {
	d.t.Helper()
	testbed.Eventually(d.t, "the port is free", func() bool { // for a moment, a connection may have it
		d.process = start(d.t, command(d.t, d.args...))
		match := d.await(`msg=serving .*address=(\S+) `)
		if match != nil {
			d.addr = match[1]
		} else if !strings.Contains(d.log.String(), "address already in use") {
			d.t.Fatalf("%s: %s", d.args, d.log.String())
		}
		return match != nil
	})
}

// standby returns a function that does what start does, but without forking. A
// child would close this process's files, which on a mount waits for a daemon.
func (d *daemon) standby() func() {
	cmd := command(d.t, append([]string{"sh", "-c", `read -r go; exec "$@"`, "sh"}, d.args...)...)
	gate := testbed.Must(cmd.StdinPipe())
	next := start(d.t, cmd)
	return func() {
		d.process = next
		if testbed.OK(d.t, gate.Close()); d.await("msg=serving") == nil {
			d.t.Fatalf("%s: %s", d.args, d.log.String())
		}
	}
}

func (d *daemon) restart() {
	d.kill()
	d.start()
}

func (d *daemon) status() (s ion.Status) {
	d.t.Helper()
	testbed.OK(d.t, json.Unmarshal([]byte(run(d.t, "iofwd", "status", "--json", "--ion", d.addr)), &s))
	return s
}

// exported lists a daemon's root on the back end, without the state directory.
func exported(root string) []os.DirEntry {
	return slices.DeleteFunc(testbed.Must(os.ReadDir(root)), func(e os.DirEntry) bool { return e.Name() == member.DefaultDir })
}

// cn returns the command line of a cnclient command on this daemon.
func (d *daemon) cn(args ...string) []string {
	return append([]string{"cnclient", args[0], "--ion", d.addr}, args[1:]...)
}

func dial(t testing.TB, addresses string, opts ...client.Option) *client.Client {
	t.Helper()
	c, err := client.Dial(t.Context(), addresses, append([]client.Option{client.WithLogger(slog.New(slog.DiscardHandler)), client.WithTimeout(20 * time.Second)}, opts...)...)
	testbed.OK(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// isolated reports whether the test runs in network and mount namespaces of its
// own, where whatever it sets up vanishes with it. If not, it runs the test there,
// in parallel with others. The copy has a process to itself, so it may call t.Setenv.
func isolated(t *testing.T) bool {
	t.Helper()
	if os.Getenv(isolatedVariable) == "" {
		t.Parallel()
	}
	return isolatedAlone(t)
}

// isolatedAlone is isolated for a test that has to have the cores to itself.
func isolatedAlone(t *testing.T) bool {
	t.Helper()
	if os.Getenv(isolatedVariable) != "" {
		run(t, "ip", "link", "set", "lo", "up")
		return true
	}
	need(t, "ip", "unshare")
	unshare := []string{"unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"}
	testbed.Need(t, "namespaces", command(t, append(unshare, "true")...).Run())
	cmd := command(t, append(unshare, testbed.Must(os.Executable()), "-test.v", "-test.run=^"+t.Name()+"$"+subtests(),
		fmt.Sprint("-test.short=", testing.Short()), fmt.Sprint("-full=", *full), fmt.Sprint("-seed=", *seed), fmt.Sprint("-compare=", *compare))...)
	cmd.Env = append(os.Environ(), isolatedVariable+"=1")
	var said bytes.Buffer
	if cmd.Stdout, cmd.Stderr = &said, &said; *compare > 0 {
		cmd.Stdout = io.MultiWriter(&said, os.Stdout)
	}
	err := cmd.Run()
	switch out := said.Bytes(); {
	case err != nil:
		t.Fatalf("%v\n%s", err, out)
	case *compare > 0:
	case bytes.Contains(out, []byte("--- SKIP: "+t.Name()+" ")):
		t.Skipf("%s", out)
	case !bytes.Contains(out, []byte("--- PASS: "+t.Name()+" ")):
		t.Fatalf("the test did not run:\n%s", out)
	default:
		t.Logf("%s", out)
	}
	return false
}

// subtests returns the part of -run that chooses among them.
func subtests() string {
	pattern := flag.Lookup("test.run").Value.String()
	return pattern[len(strings.Split(pattern, "/")[0]):]
}

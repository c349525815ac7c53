package e2e

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// delaying returns a wrapper under which a daemon is held up before each of those system calls.
func delaying(delay string, calls ...string) []string {
	set := "?" + strings.Join(calls, ",?") // not every processor has them all
	return []string{"strace", "-DDD", "-f", "-o/dev/null", "-e", "trace=" + set, "-e", "inject=" + set + ":delay_enter=" + delay}
}

// perlAt starts a script in dir. It stops at each call of gate until a line is written to it.
func perlAt(t *testing.T, dir, script string) (*process, io.Writer) {
	cmd := command(t, "perl", "-MFcntl=:DEFAULT,:flock", "-MIO::Handle", "-e", `chdir $ARGV[0] or die; sub gate { warn "at the gate\n"; <STDIN> } `+script, dir)
	gate := testbed.Must(cmd.StdinPipe())
	return start(t, cmd), gate
}

// endsWithin reports whether a process ends in time.
func (p *process) endsWithin(d time.Duration) bool {
	select {
	case <-p.done:
		return true
	case <-time.After(d):
		return false
	}
}

func TestACallerCanBeKilledWhileItsNodeIsFrozen(t *testing.T) {
	need(t, "perl")
	if !withFUSE(t) {
		return
	}
	// Each file starts out as "old;". The script's last call waits for the node until the signals come.
	const open, lockRecord = `open F, "+<", $f or die; `, `pack("s x62", F_WRLCK)`
	kill := []syscall.Signal{syscall.SIGKILL}
	cases := []struct {
		name, script, want string
		signals            []syscall.Signal
	}{
		{"append", `open F, ">>", $f; gate; syswrite F, "once;"`, "old;once;", kill},
		{"append and SIGTERM", `open F, ">>", $f; gate; syswrite F, "once;"`, "old;once;", []syscall.Signal{syscall.SIGTERM}},
		{"append and SIGQUIT", `open F, ">>", $f; gate; syswrite F, "once;"`, "old;once;", []syscall.Signal{syscall.SIGQUIT}},
		{"synchronous write", `sysopen F, $f, O_WRONLY|O_SYNC; gate; syswrite F, "new;"`, "new;", kill},
		{"truncate", open + `gate; truncate F, 2`, "ol", kill},
		{"exit with cached bytes", open + `syswrite F, "new;"; gate; sleep`, "new;", kill},
		{"close under a lock", open + `fcntl F, F_SETLK, my $l = ` + lockRecord + ` or die; syswrite F, "new;"; gate; close F`, "new;", kill},
		{"lock", open + `gate; flock F, LOCK_EX`, "old;", kill},
		{"unlock", open + `flock F, LOCK_EX; gate; flock F, LOCK_UN`, "old;", kill},
		{"test of a lock", open + `gate; fcntl F, F_GETLK, my $l = ` + lockRecord, "old;", kill},
		{"read after a handled signal", open + `$SIG{USR1} = sub {}; gate; sysread F, $_, 4`, "old;", []syscall.Signal{syscall.SIGUSR1, syscall.SIGKILL}},
	}
	d := serve(t, t.TempDir(), "--lease=1m")
	m := mount(t, d.addr, "--timeout=1h")
	callers, gates := make([]*process, len(cases)), make([]io.Writer, len(cases))
	for i, c := range cases {
		put(t, d.root+"/"+c.name, "old;")
		callers[i], gates[i] = perlAt(t, m.dir, fmt.Sprintf(`$f = %q; %s`, c.name, c.script))
		callers[i].await("at the gate")
		run(t, "prlimit", "--core=0", fmt.Sprint("--pid=", callers[i].cmd.Process.Pid))
	}
	d.signal(syscall.SIGSTOP)
	defer d.signal(syscall.SIGCONT)
	for _, gate := range gates {
		testbed.Must(fmt.Fprintln(gate))
	}
	for round := range 2 {
		time.Sleep(500 * time.Millisecond)
		for i, c := range cases {
			if round < len(c.signals) {
				callers[i].signal(c.signals[round])
			}
		}
	}
	deadline := time.Now().Add(10 * time.Second)
	for i, c := range cases {
		if !callers[i].ended() && !callers[i].endsWithin(time.Until(deadline)) {
			t.Errorf("%s: the caller lives on", c.name)
		}
	}
	d.signal(syscall.SIGCONT)
	run(t, "cnclient", "drain", m.dir)
	for _, c := range cases {
		if got := testbed.Must(os.ReadFile(d.root + "/" + c.name)); string(got) != c.want {
			t.Errorf("%s: the file holds %q, want %q", c.name, got, c.want)
		}
		for kind, lock := range lockers {
			f := openFile(t, d.root+"/"+c.name, os.O_RDWR)
			testbed.Eventually(t, c.name+" has left no lock of "+kind, func() bool { return lock(f, syscall.F_WRLCK, false) == nil })
		}
	}
}

// What the next program does must come after what a killed one had begun.
func TestAKilledCallersChangeComesFirst(t *testing.T) {
	need(t, "perl", "strace")
	if !withFUSE(t) {
		return
	}
	const delay = 4 * time.Second
	d := serveUnder(t, delaying(fmt.Sprint(delay.Milliseconds(), "ms"), "unlinkat", "renameat", "renameat2", "mkdirat", "symlinkat", "linkat", "ftruncate"), t.TempDir(),
		"--state=none") // joining would be held up too
	m := mount(t, d.addr)
	tests := map[string]func(*testing.T){}
	for name, c := range map[string]struct{ killed, next, want string }{
		"unlink":   {`unlink "f"`, `printf new >>f; cat f`, "new"},
		"rename":   {`rename "f", "g"`, `printf new >>f; cat f g`, "newold"},
		"mkdir":    {`mkdir "d"`, `ls | xargs`, "d f"},
		"symlink":  {`symlink "f", "l"`, `cat l`, "old"},
		"link":     {`link "f", "l"`, `cat l`, "old"},
		"truncate": {`truncate "f", 0`, `printf new >>f; cat f`, "new"},
	} {
		tests[name] = func(t *testing.T) {
			testbed.OK(t, os.Mkdir(d.root+"/"+name, 0o755))
			put(t, d.root+"/"+name+"/f", "old")
			caller, gate := perlAt(t, m.dir+"/"+name, "gate; "+c.killed)
			caller.await("at the gate")
			testbed.Must(fmt.Fprintln(gate))
			time.Sleep(700 * time.Millisecond)
			if caller.signal(syscall.SIGKILL); !caller.endsWithin(delay * 2 / 3) {
				t.Error("the caller lives on")
			}
			prints(t, m.dir+"/"+name, c.next, c.want)
		}
	}
	sideBySide(t, tests)
}

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// childrenOf returns the processes that any thread of a process has started.
func childrenOf(pid int) (children []int) {
	for _, path := range testbed.Must(filepath.Glob("/proc/[0-9]*/status")) {
		if status, _ := os.ReadFile(path); strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", pid)) { // it may have ended
			children = append(children, testbed.Must(strconv.Atoi(strings.Split(path, "/")[2])))
		}
	}
	return children
}

// awaitSignals waits until signals.c is ready, and returns the process of its cnclient.
func awaitSignals(job *process) int {
	match := job.await(`of parent (\d+) waits`)
	if match == nil {
		job.t.Fatal("the job has ended")
	}
	return testbed.Must(strconv.Atoi(match[1]))
}

// gotOnce checks that signals.c ends having had these signals, once each, and no other.
func gotOnce(job *process, signals ...syscall.Signal) {
	job.t.Helper()
	var want []string
	for _, sig := range slices.Sorted(slices.Values(signals)) {
		want = append(want, fmt.Sprintf("got %d x1", sig))
	}
	testbed.Eventually(job.t, "the job ends", job.ended)
	if got := regexp.MustCompile(`got \d+ x\d+`).FindAllString(job.log.String(), -1); job.wait() != 0 || !slices.Equal(got, want) {
		job.t.Errorf("the status is %d, and the program %q; want %q", job.wait(), got, want)
	}
}

func TestAProgramGetsEachSignalOnceHoweverItIsSent(t *testing.T) {
	program, d := mpich.compile(t, "signals.c"), serve(t, t.TempDir())
	run(t, "cnclient", "run", "--build", "--mpicc=mpicc.mpich")
	signals := []syscall.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM, syscall.SIGTERM, syscall.SIGTSTP, syscall.SIGXCPU, 40}
	for name, c := range map[string]struct {
		wrapper []string
		targets func(pid int) []int
	}{
		"to cnclient":                      {nil, func(pid int) []int { return []int{pid} }},
		"to its group":                     {nil, func(pid int) []int { return []int{-pid} }},
		"to it and all its children":       {nil, func(pid int) []int { return append([]int{pid}, childrenOf(pid)...) }},
		"to a group that the program left": {[]string{"setsid"}, func(pid int) []int { return []int{-pid} }},
	} {
		t.Run(name, func(t *testing.T) {
			cmd := command(t, d.cn(slices.Concat([]string{"run", "--mpicc=mpicc.mpich"}, c.wrapper, []string{program})...)...)
			cmd.SysProcAttr.Setsid = true
			job := start(t, cmd)
			targets := c.targets(awaitSignals(job))
			for _, sig := range signals {
				for _, pid := range targets {
					testbed.OK(t, syscall.Kill(pid, sig))
				}
			}
			gotOnce(job, signals...)
		})
	}
}

func TestARankGetsASignalOnce(t *testing.T) {
	eachMPI(t, func(t *testing.T, m mpi) {
		run(t, "cnclient", "run", "--build", "--mpicc=mpicc."+string(m))
		job := start(t, command(t, m.launch(1, fast(twoNodes(t)[:1], m.compile(t, "signals.c"))...)...))
		testbed.OK(t, syscall.Kill(awaitSignals(job), syscall.SIGTERM))
		job.signal(syscall.SIGUSR1) // mpirun passes it on to the rank's group
		gotOnce(job, syscall.SIGUSR1, syscall.SIGTERM)
	})
}

// The terminal signals its foreground group, whatever the program's standard input is.
func TestAProgramGetsATerminalsKeysOnce(t *testing.T) {
	program := mpich.compile(t, "signals.c")
	run(t, "cnclient", "run", "--build", "--mpicc=mpicc.mpich")
	keyboard := testbed.Must(os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0))
	defer keyboard.Close() //nolint:errcheck // it holds no data
	testbed.OK(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	terminal := testbed.Must(os.OpenFile(fmt.Sprint("/dev/pts/", testbed.Must(unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN))), os.O_RDWR|syscall.O_NOCTTY, 0))
	defer terminal.Close() //nolint:errcheck // it holds no data

	cmd := command(t, "cnclient", "run", "--mpicc=mpicc.mpich", program)
	cmd.Stdout, cmd.SysProcAttr.Setsid, cmd.SysProcAttr.Setctty, cmd.SysProcAttr.Ctty = terminal, true, true, 1
	job := start(t, cmd)
	awaitSignals(job)
	testbed.OK(t, testbed.Err(keyboard.WriteString("\x03")))
	gotOnce(job, syscall.SIGINT)
}

// Slurm kills the agent as soon as the step's tasks have ended, so cnclient must stay while that stores.
func TestASignalDoesNotCutTheLastStoreShort(t *testing.T) {
	need(t, "mpicc.mpich")
	run(t, "cnclient", "run", "--build", "--mpicc=mpicc.mpich")
	d := serve(t, t.TempDir())
	cmd := command(t, d.cn("run", "--mpicc=mpicc.mpich", "sh", "-c", "echo holding >&2; read -r line; true")...)
	gate := testbed.Must(cmd.StdinPipe())
	job := start(t, cmd)
	job.await("holding")
	agent := agentOf(t, d)
	testbed.OK(t, syscall.Kill(agent, syscall.SIGSTOP))
	testbed.OK(t, gate.Close())
	testbed.Eventually(t, "only the agent is left", func() bool { return slices.Equal(childrenOf(cmd.Process.Pid), []int{agent}) })
	job.signal(syscall.SIGTERM)
	if testbed.OK(t, syscall.Kill(agent, syscall.SIGCONT)); job.wait() != 0 {
		t.Errorf("cnclient has ended with %v", cmd.ProcessState)
	}
}

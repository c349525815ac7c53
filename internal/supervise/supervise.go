// Package supervise runs a program as a child that gets each signal exactly once.
//
// A signal that reaches the parent may or may not have reached the child. Slurm signals only the
// task's own process, or its process group, or all its descendants, as the site has configured it.
// mpirun and a terminal signal the group, and kill signals one process. Nothing in a signal says
// which it was.
//
// So the parent starts a second child, the witness, which stands where the program stands: in the
// same process group, session and cgroup. A signal that the witness gets too has reached the program.
// Any other is passed on.
package supervise

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"slices"
	"syscall"
	"time"
)

// spread is how long a sender that signals one process after another may take to reach the witness.
// A signal that is passed on is late by this much.
const spread = 200 * time.Millisecond

// Signals returns the signals that are passed on. Go's runtime sends itself SIGURG and SIGPROF, so
// those are not among them.
func Signals() []os.Signal {
	all := []os.Signal{
		syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGABRT, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM, syscall.SIGTERM,
		syscall.SIGCONT, syscall.SIGTSTP, syscall.SIGXCPU, syscall.SIGVTALRM, syscall.SIGWINCH, syscall.SIGIO, syscall.SIGPWR,
	}
	for sig := firstRealTime; sig < roll; sig++ {
		all = append(all, sig)
	}
	return all
}

// An arrival is a signal, and when this process learnt of it.
type arrival struct {
	signal os.Signal
	time   time.Time
}

// Run runs program, which does not outlive this process. The other command must call [Witness].
//
// The signals stay caught after Run has returned, since the caller still has the program's data to
// store. Only a terminal's keys get their effect back.
func Run(program, witnessCommand *exec.Cmd) error {
	runtime.LockOSThread() // the children's lives are tied to the thread that starts them
	w, err := startWitness(witnessCommand)
	if err != nil {
		return fmt.Errorf("cannot start the process that watches for signals: %w", err)
	}
	defer w.stop()

	// The program inherits what is ignored, as under nohup. A shell waits for this process to stop on ^Z.
	interactive := hasTerminal()
	caught := slices.DeleteFunc(Signals(), func(sig os.Signal) bool { return signal.Ignored(sig) || interactive && sig == syscall.SIGTSTP })
	signals := make(chan os.Signal, 64)
	signal.Notify(signals, caught...)
	if interactive {
		defer signal.Reset(syscall.SIGINT, syscall.SIGQUIT)
	}

	program.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := program.Start(); err != nil {
		return err
	}
	arrivals := make(chan arrival, cap(signals))
	go func() {
		for sig := range signals {
			arrivals <- arrival{sig, time.Now()}
		}
	}()
	go passOn(arrivals, w, program.Process)
	return program.Wait()
}

func passOn(arrivals <-chan arrival, w *witness, program *os.Process) {
	for a := range arrivals {
		time.Sleep(time.Until(a.time.Add(spread)))
		witnessed := w.take(a)
		// A program that has made a process group of its own no longer stands beside the witness.
		if group, _ := syscall.Getpgid(program.Pid); !witnessed || group != syscall.Getpgrp() {
			_ = program.Signal(a.signal) // it may have ended
		}
	}
}

func hasTerminal() bool {
	tty, err := os.Open("/dev/tty")
	return err == nil && tty.Close() == nil
}

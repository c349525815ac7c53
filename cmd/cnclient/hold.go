package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client/agent"
)

// A hold keeps the node's agent running.
type hold struct {
	conn   *agent.Conn
	env    []string      // for the rank
	logged chan struct{} // if this process started the agent; closed when that has no more to say
}

// holdAgent starts an agent if there is none. Of many ranks, the one that gets the socket does.
func holdAgent(cmd *cobra.Command, addresses string) (h hold, err error) {
	name := agentName(addresses)
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		listener, err := agent.Listen(name)
		if err == nil {
			h.logged, err = startAgent(cmd, listener)
		}
		if err != nil && !errors.Is(err, syscall.EADDRINUSE) {
			return h, err
		}
		// It may be just ending, or may have failed to start, which the next round will show.
		if h.conn, err = agent.Dial(name); err == nil {
			var number string
			number, err = h.conn.Hold()
			h.env = []string{"IOFWD_AGENT=" + name, number}
		}
		if !errors.Is(err, agent.ErrGone) && !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, syscall.EAGAIN) {
			return h, err
		}
	}
	return h, errors.New("the agent keeps ending as soon as it has started")
}

// agentName gives a Slurm step an agent of its own, unless one is resident. One that a step has
// started is killed at that step's end, whoever else is using it.
func agentName(addresses string) string {
	name, step := agent.Name(addresses), os.Getenv("SLURM_STEP_ID")
	if step == "" {
		return name
	}
	if running, _ := agent.List(); slices.Contains(running, name) {
		return name
	}
	return name + "-" + os.Getenv("SLURM_JOB_ID") + "." + step
}

func (h hold) leave() (*agent.Status, error) {
	final, err := h.conn.Leave()
	if h.logged != nil && (final != nil || err != nil) {
		<-h.logged
	}
	return final, err
}

// startAgent returns once the agent serves. Its log comes through this process: a launcher waits for
// all who hold its pipes, and the agent may outlive this job.
func startAgent(run *cobra.Command, listener *net.UnixListener) (logged chan struct{}, err error) {
	socket, err := listener.File()
	if err = cmp.Or(err, listener.Close()); err != nil {
		return nil, err
	}
	defer socket.Close() //nolint:errcheck // the agent has its own
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(self, "agent", "--transient")
	own := agentCommand().Flags()
	run.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Changed && (own.Lookup(f.Name) != nil || run.InheritedFlags().Lookup(f.Name) != nil) {
			cmd.Args = append(cmd.Args, "--"+f.Name+"="+f.Value.String())
		}
	})
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{socket}, &syscall.SysProcAttr{Setsid: true} // it must survive the job's signals, to drain
	ready, noReady := cmd.StdoutPipe()
	log, noLog := cmd.StderrPipe()
	if err := cmp.Or(noReady, noLog, startUnbound(cmd)); err != nil {
		return nil, fmt.Errorf("cannot start an agent: %w", err)
	}
	if line, _ := bufio.NewReader(ready).ReadString('\n'); line == "" {
		said, _ := io.ReadAll(log) // whatever it got out
		return nil, fmt.Errorf("cannot start an agent: %s", cmp.Or(strings.TrimPrefix(string(said), "cnclient: "), fmt.Sprint(cmd.Wait())))
	}
	logged = make(chan struct{})
	go func() {
		defer close(logged)
		_, _ = io.Copy(os.Stderr, log) // nobody is left to tell
		_ = cmd.Wait()                 // the last to leave has heard
	}()
	return logged, nil
}

// startUnbound starts a program that may use every core. The launcher may have bound this process to
// the one on which its rank will spin.
func startUnbound(cmd *exec.Cmd) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var bound, all unix.CPUSet
	all.Fill()
	if unix.SchedGetaffinity(0, &bound) == nil && unix.SchedSetaffinity(0, &all) == nil {
		defer unix.SchedSetaffinity(0, &bound) //nolint:errcheck // it was allowed a moment ago
	}
	return cmd.Start()
}

package mount

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A process cannot end while the mount owes it a reply. The kernel tells the mount of the first signal
// that a caller gets, but not of later ones, nor of one that came before the call. So a call that takes
// long looks at its caller in /proc from time to time.

// killPoll is how often a waiting call looks whether its caller has been killed.
const killPoll = 100 * time.Millisecond

// An interrupt is the context of a request, which ends when its caller gets a
// signal.
type interrupt <-chan struct{}

func (i interrupt) Done() <-chan struct{}     { return i }
func (interrupt) Deadline() (time.Time, bool) { return time.Time{}, false }
func (interrupt) Value(any) any               { return nil }

func (i interrupt) Err() error {
	select {
	case <-i:
		return context.Canceled
	default:
		return nil
	}
}

// patiently runs a call that can be repeated. Programs do not expect EINTR from a
// file, so only a signal that kills the caller ends it.
func patiently(cancel <-chan struct{}, caller *fuse.Caller, do func(context.Context) error) error {
	err := do(interrupt(cancel))
	if errors.Is(err, context.Canceled) && !isDying(caller.Pid) {
		ctx, stop := untilKilled(caller.Pid, killPoll)
		defer stop()
		return do(ctx)
	}
	return err
}

// untilKilled returns a context that ends when a thread is found to be dying, but not before grace
// has passed.
func untilKilled(tid uint32, grace time.Duration) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	first := time.AfterFunc(grace, func() {
		defer cancel()
		for ctx.Err() == nil && !isDying(tid) {
			time.Sleep(killPoll)
		}
	})
	return ctx, func() {
		first.Stop()
		cancel()
	}
}

// isDying reports whether a signal is about to end a thread, or is ending it now.
func isDying(tid uint32) bool { return hasFatalSignal(tid) || isExitingBySignal(tid) }

func signalSet(signals ...syscall.Signal) (set uint64) {
	for _, sig := range signals {
		set |= 1 << (sig - 1)
	}
	return set
}

// harmlessSignals do not end a process that has no handler for them.
var harmlessSignals = signalSet(syscall.SIGCHLD, syscall.SIGCONT, syscall.SIGSTOP, syscall.SIGTSTP,
	syscall.SIGTTIN, syscall.SIGTTOU, syscall.SIGURG, syscall.SIGWINCH)

// hasFatalSignal reports whether a signal is pending that will end the thread. The kernel turns most
// of those into SIGKILL at once, but not one that dumps core, nor one that finds another pending.
func hasFatalSignal(tid uint32) bool {
	status := statusOf(tid)
	number := func(name string) uint64 {
		n, _ := strconv.ParseUint(string(status.field(name)), 16, 64) // a thread that cannot be seen has no signals
		return n
	}
	pending := number("SigPnd") | number("ShdPnd")
	if number("TracerPid") != 0 { // a debugger may discard any other
		pending &= signalSet(syscall.SIGKILL)
	}
	return pending&^(number("SigBlk")|number("SigIgn")|number("SigCgt")|harmlessSignals) != 0
}

// isExitingBySignal reports whether the thread has taken a fatal signal, and is closing its files.
func isExitingBySignal(tid uint32) bool {
	const (
		flagsField, exitCodeField = 9, 52 // as proc(5) numbers them
		firstAfterName            = 3
		exiting                   = 4 // PF_EXITING
	)
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", tid))
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) <= exitCodeField-firstAfterName {
		return false
	}
	flags, _ := strconv.ParseUint(string(fields[flagsField-firstAfterName]), 10, 32)
	code, _ := strconv.ParseUint(string(fields[exitCodeField-firstAfterName]), 10, 32)
	return flags&exiting != 0 && syscall.WaitStatus(code).Signaled()
}

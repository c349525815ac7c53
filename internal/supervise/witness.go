package supervise

import (
	"bufio"
	"errors"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"
)

const (
	// firstRealTime is the first real-time signal that neither the C library nor Go keeps for itself.
	firstRealTime = syscall.Signal(35)
	// roll is the signal with which the parent calls the witness. It has the highest number, so the
	// kernel delivers it after any other that is pending, however long the witness has waited for a core.
	roll = syscall.Signal(64)
	// memory is how long a witnessed signal may wait for the parent's own copy of it. Without a limit,
	// a signal that only the witness has had would hide a later one from the program.
	memory = time.Second
)

// Witness is all that the witness does. It writes one byte once it is ready, and then the number of
// each signal that it gets, until it is killed.
func Witness() error {
	signals := make(chan os.Signal, 64)
	signal.Notify(signals, append(Signals(), roll)...)
	for sig := roll; ; sig = (<-signals).(syscall.Signal) {
		if _, err := os.Stdout.Write([]byte{byte(sig)}); err != nil {
			return err
		}
	}
}

// A witness is the parent's end of that process.
type witness struct {
	cmd     *exec.Cmd
	answers chan struct{} // one for each roll; closed when the witness has ended

	mu   sync.Mutex
	seen []arrival
}

// startWitness returns once the witness is ready.
func startWitness(cmd *exec.Cmd) (*witness, error) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	reports, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	w := &witness{cmd: cmd, answers: make(chan struct{}, 1)}
	go w.listen(bufio.NewReader(reports))
	if _, ready := <-w.answers; !ready {
		return nil, errors.Join(errors.New("it has ended"), cmd.Wait())
	}
	return w, nil
}

func (w *witness) listen(reports io.ByteReader) {
	defer close(w.answers)
	for {
		number, err := reports.ReadByte()
		if err != nil {
			return
		}
		if sig := syscall.Signal(number); sig != roll {
			w.mu.Lock()
			w.seen = append(w.seen, arrival{sig, time.Now()})
			w.mu.Unlock()
			continue
		}
		select {
		case w.answers <- struct{}{}:
		default: // somebody else has sent it
		}
	}
}

// take reports whether the witness has had the same signal, and if so forgets that. A witness that
// has been killed has had none.
func (w *witness) take(own arrival) bool {
	if w.cmd.Process.Signal(roll) == nil {
		<-w.answers
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.seen = slices.DeleteFunc(w.seen, func(a arrival) bool { return own.time.Sub(a.time) > memory })
	i := slices.IndexFunc(w.seen, func(a arrival) bool { return a.signal == own.signal })
	if i >= 0 {
		w.seen = slices.Delete(w.seen, i, i+1)
	}
	return i >= 0
}

func (w *witness) stop() {
	_ = w.cmd.Process.Kill() // it may have ended
	_ = w.cmd.Wait()         // it reports the kill
}

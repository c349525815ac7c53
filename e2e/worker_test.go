package e2e

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// A worker is a process that makes file calls on a test's request. It has an environment of its own, by which a
// mount tells whether it is a rank. And since it holds the files, the test can fork while they are open.
type worker struct {
	*process
	dir      string
	requests *gob.Encoder
	answers  *gob.Decoder
	pipe     *os.File // that the answers come through
}

// With this variable set, the test program is a worker.
const workerVariable = "E2E_WORKER"

// The environments of workers.
const noRank, mpiRank, slurmRank = "NOT_A_RANK=0", "PMI_RANK=0", "SLURM_PROCID=0"

// patience is how long a test waits for what may take several leases.
const patience = 2 * time.Minute

// A fileCall is a request to a worker.
type fileCall struct {
	Op     string
	Name   string // of the file, in the worker's directory
	Flag   int    // of an open
	Offset int64
	Data   []byte // what to write, or room for what is read
	Lock   string // of an increment: a key of lockers
}

type fileAnswer struct {
	Data    []byte
	Size    int64
	Failure string
	Errno   syscall.Errno
}

func init() {
	if os.Getenv(workerVariable) == "" {
		return
	}
	runtime.LockOSThread() // a released mount knows a rank by the thread that has called statfs
	requests, answers, files := gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout), map[string]*os.File{}
	for {
		var call fileCall
		if requests.Decode(&call) != nil {
			os.Exit(0)
		}
		answer, err := call.perform(files)
		if err != nil {
			answer.Failure = err.Error()
			errors.As(err, &answer.Errno)
		}
		if err := answers.Encode(answer); err != nil {
			log.Fatal(err)
		}
	}
}

func (c fileCall) perform(files map[string]*os.File) (answer fileAnswer, err error) {
	f := files[c.Name]
	switch c.Op {
	case "statfs":
		err = syscall.Statfs(c.Name, new(syscall.Statfs_t))
	case "open":
		files[c.Name], err = os.OpenFile(c.Name, c.Flag, 0o666)
	case "truncate":
		err = os.Truncate(c.Name, c.Offset)
	case "close":
		err = f.Close()
	case "flush": // as when a child that has inherited the file ends
		var second int
		if second, err = syscall.Dup(int(f.Fd())); err == nil {
			err = syscall.Close(second)
		}
	case "readfile":
		answer.Data, err = os.ReadFile(c.Name)
	case "fsync":
		err = f.Sync()
	case "write":
		_, err = f.WriteAt(c.Data, c.Offset)
	case "append":
		_, err = f.Write(c.Data)
	case "increment":
		err = increment(f, lockers[c.Lock], 20*time.Millisecond)
	case "read":
		var n int
		if n, err = f.ReadAt(c.Data, c.Offset); errors.Is(err, io.EOF) {
			err = nil
		}
		answer.Data = c.Data[:n]
	case "fstat":
		var st syscall.Stat_t
		err = syscall.Fstat(int(f.Fd()), &st)
		answer.Size = st.Size
	default:
		err = fmt.Errorf("no call is named %q", c.Op)
	}
	return answer, err
}

func startWorker(t *testing.T, dir, environment string) *worker {
	cmd := command(t, testbed.Must(os.Executable()))
	cmd.Env = []string{workerVariable + "=1", environment, "GOMAXPROCS=1"}
	requests, answers := testbed.Must(cmd.StdinPipe()), testbed.Must(cmd.StdoutPipe())
	return &worker{start(t, cmd), dir, gob.NewEncoder(requests), gob.NewDecoder(answers), answers.(*os.File)}
}

// try has the worker make a call. Only one goroutine at a time may use a worker.
func (w *worker) try(call fileCall) (answer fileAnswer, err error) {
	call.Name = w.dir + "/" + call.Name
	if err := errors.Join(w.pipe.SetReadDeadline(time.Now().Add(patience)), w.requests.Encode(call), w.answers.Decode(&answer)); err != nil {
		return answer, fmt.Errorf("no answer to %s of %s: %w", call.Op, call.Name, err)
	}
	if answer.Failure != "" {
		return answer, fmt.Errorf("%s: %s: %w", call.Op, answer.Failure, answer.Errno)
	}
	return answer, nil
}

// do is try for a call that must succeed.
func (w *worker) do(call fileCall) fileAnswer {
	w.t.Helper()
	answer, err := w.try(call)
	testbed.OK(w.t, err)
	return answer
}

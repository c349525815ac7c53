package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// A history is the calls that workers make on a few shared files, and the code that chooses them.
//
// Each file has a few records that everyone overwrites, and grows by records that are written once. Time passes in
// beats. At each beat all workers make a short burst of calls on one file, so that their calls overlap although the
// machine is mostly idle. A file's users change every few beats: all mounts, two of them, or one alone.
type history struct {
	historyOptions
	t     *testing.T
	began time.Time

	failed   context.Context // its cause is the first call that has failed
	fail     context.CancelCauseFunc
	stopping atomic.Bool
	running  sync.WaitGroup
	players  []*player

	values atomic.Uint64              // the last that was written; each is used once
	grown  [historyFiles]atomic.Int64 // how many records each file has been given at its end
	turns  [historyFiles]sync.Mutex   // for asReleased

	mu     sync.Mutex
	calls  map[register][]registerCall
	events []string
}

type historyOptions struct {
	seed uint64
	beat time.Duration
	back string // the files' directory on the back end

	// asReleased keeps to what the first release promises ranks: a call sees the writes that were complete when it began,
	// if the rank has called statfs and has the file open for writing. Calls on one file then take turns, and none is an fstat.
	asReleased bool
}

const (
	historyFiles  = 6 // so that each of two I/O nodes is very likely the home of some
	historyMounts = 3
	burstLength   = 5
	recordSize    = 64
	firstSize     = 1<<20 + 4096 - 3*recordSize // a file soon grows into a new page
)

// overwritten holds the offsets of the records that are written again and again, two in each of two blocks.
var overwritten = []int64{0, recordSize, 1 << 20, 1<<20 + recordSize}

func historyFile(file int) string { return fmt.Sprint("f", file) }

func startHistory(t *testing.T, opts historyOptions) *history {
	h := &history{historyOptions: opts, t: t, began: time.Now(), calls: map[register][]registerCall{}}
	h.failed, h.fail = context.WithCancelCause(context.Background())
	for file := range historyFiles {
		path := h.back + "/" + historyFile(file)
		testbed.OK(t, errors.Join(os.WriteFile(path, nil, 0o666), os.Chmod(path, 0o666), os.Truncate(path, firstSize)))
	}
	t.Cleanup(func() { // after the workers have been killed
		h.stopping.Store(true)
		if h.running.Wait(); t.Failed() {
			t.Logf("seed %d of a run with -seed=%d:\n%s", h.seed, *seed, strings.Join(h.events, "\n"))
		}
	})
	return h
}

func (h *history) now() time.Duration { return time.Since(h.began) }

// note adds to what is printed after a failure.
func (h *history) note(event ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events = append(h.events, fmt.Sprintf("%11.6f s: %s", h.now().Seconds(), fmt.Sprint(event...)))
}

// awaitBeat sleeps until the next beat, and returns its number.
func (h *history) awaitBeat() uint64 {
	now := h.now()
	time.Sleep(h.beat - now%h.beat)
	return uint64(now/h.beat) + 1
}

// scene returns the file that is worked on at a beat. All workers get the same answer.
func (h *history) scene(beat uint64) int {
	return rand.New(rand.NewPCG(h.seed, beat/2)).IntN(historyFiles)
}

// uses reports whether a mount is among a file's users at a beat. Files change their users at different rates.
func (h *history) uses(mount, file int, beat uint64) bool {
	rng := rand.New(rand.NewPCG(h.seed+uint64(file+1)<<32, beat/uint64(6+5*file)))
	kind, chosen := rng.IntN(5), rng.IntN(historyMounts)
	switch kind {
	case 0, 1:
		return true
	case 2:
		return mount != chosen
	default:
		return mount == chosen
	}
}

// A player is a worker that takes part in a history.
type player struct {
	*worker
	h      *history
	name   string
	mount  int
	rng    *rand.Rand
	open   map[int]int // the flag with which each file is open
	bursts atomic.Int64
}

// join starts a worker in dir, which shows the files on the mount with that number.
func (h *history) join(mount int, dir, environment string) {
	p := &player{
		worker: startWorker(h.t, dir, environment), h: h, name: fmt.Sprintf("worker %d on mount %d", len(h.players), mount), mount: mount,
		rng: rand.New(rand.NewPCG(h.seed, 1<<63+uint64(len(h.players)))), open: map[int]int{},
	}
	h.players = append(h.players, p)
	h.running.Go(func() {
		if err := p.play(); err != nil {
			h.fail(fmt.Errorf("%s, after %v: %w", p.name, h.now(), err))
		}
	})
}

func (p *player) play() error {
	for {
		beat := p.h.awaitBeat()
		over := p.h.stopping.Load()
		for file := range historyFiles {
			if _, open := p.open[file]; open && (over || !p.h.uses(p.mount, file, beat) || p.rng.IntN(60) == 0) {
				delete(p.open, file)
				if _, err := p.try(fileCall{Op: "close", Name: historyFile(file)}); err != nil {
					return err
				}
			}
		}
		if over {
			return nil
		}
		if file := p.h.scene(beat); p.h.uses(p.mount, file, beat) {
			if err := p.burst(file); err != nil {
				return err
			}
			p.bursts.Add(1)
		}
	}
}

func (p *player) burst(file int) (err error) {
	if _, open := p.open[file]; !open {
		p.open[file] = os.O_RDWR
		if p.h.asReleased {
			_, err = p.try(fileCall{Op: "statfs"})
		} else if p.rng.IntN(5) == 0 {
			p.open[file] = os.O_RDONLY
		}
		err = errors.Join(err, testbed.Err(p.try(fileCall{Op: "open", Name: historyFile(file), Flag: p.open[file]})))
	}
	for i := 0; i < burstLength && err == nil; i++ {
		err = p.step(file)
	}
	return err
}

// step makes one random call.
func (p *player) step(file int) error {
	if p.h.asReleased {
		p.h.turns[file].Lock()
		defer p.h.turns[file].Unlock()
	}
	mayWrite, record := p.open[file] == os.O_RDWR, register{file, overwritten[p.rng.IntN(len(overwritten))]}
	switch dice := p.rng.IntN(100); {
	case dice < 30 && mayWrite:
		return p.write(record)
	case dice < 38 && mayWrite:
		return p.write(register{file, firstSize + (p.h.grown[file].Add(1)-1)*recordSize})
	case dice < 39:
		return testbed.Err(p.try(fileCall{Op: "fsync", Name: historyFile(file)}))
	case dice < 80:
		return p.read(record)
	case dice < 90 || p.h.asReleased: // one of the last records, or the one to come
		return p.read(register{file, firstSize + max(p.h.grown[file].Load()-p.rng.Int64N(3), 0)*recordSize})
	default:
		call, answer, err := p.timed(file, fileCall{Op: "fstat"})
		p.h.record(register{file, fileSize}, call, uint64(answer.Size))
		return err
	}
}

func (p *player) timed(file int, call fileCall) (registerCall, fileAnswer, error) {
	who := p.name
	if p.open[file] == os.O_RDONLY {
		who += ", read-only,"
	}
	call.Name = historyFile(file)
	began := p.h.now()
	answer, err := p.try(call)
	return registerCall{who: who, writes: call.Op == "write", began: began, ended: p.h.now()}, answer, err
}

func (p *player) write(r register) error {
	value := p.h.values.Add(1)
	call, _, err := p.timed(r.file, fileCall{Op: "write", Offset: r.offset, Data: encodeRecord(value)})
	if p.h.record(r, call, value); r.offset >= firstSize {
		p.h.record(register{r.file, fileSize}, call, uint64(r.offset+recordSize))
	}
	return err
}

func (p *player) read(r register) error {
	call, answer, err := p.timed(r.file, fileCall{Op: "read", Offset: r.offset, Data: make([]byte, recordSize)})
	if err != nil {
		return err
	}
	value, err := decodeRecord(r, answer.Data)
	p.h.record(r, call, value)
	return err
}

func encodeRecord(value uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, value), recordSize/8)
}

// decodeRecord gives 0 for a record that was never written, which is a hole or lies past the end.
func decodeRecord(r register, data []byte) (uint64, error) {
	if len(data) == 0 && r.offset >= firstSize {
		return 0, nil
	}
	if len(data) != recordSize || !bytes.Equal(data, encodeRecord(binary.BigEndian.Uint64(data))) {
		return 0, fmt.Errorf("%v is torn or cut short: %x", r, data)
	}
	return binary.BigEndian.Uint64(data), nil
}

func (h *history) record(r register, call registerCall, value uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	call.value = value
	h.calls[r] = append(h.calls[r], call)
}

// advance waits until each worker has made so many bursts of calls from start to end.
func (h *history) advance(bursts int64) {
	h.t.Helper()
	goals := map[*player]int64{}
	for _, p := range h.players {
		goals[p] = p.bursts.Load() + 1 + bursts // the first may have begun already
	}
	patiently(h.t, "every worker has got on", func() bool {
		testbed.OK(h.t, context.Cause(h.failed))
		return !slices.ContainsFunc(h.players, func(p *player) bool { return p.bursts.Load() < goals[p] })
	})
}

// finish has the workers close their files, and adds what the back end then holds as a last read of each register.
func (h *history) finish() {
	h.t.Helper()
	h.stopping.Store(true)
	h.running.Wait()
	testbed.OK(h.t, context.Cause(h.failed))
	last := registerCall{who: "the back end", began: h.now(), ended: h.now()}
	for file := range historyFiles {
		data := testbed.Must(os.ReadFile(h.back + "/" + historyFile(file)))
		size := int64(len(data))
		h.record(register{file, fileSize}, last, uint64(size))
		offsets := slices.Clone(overwritten)
		for i := range h.grown[file].Load() {
			offsets = append(offsets, firstSize+i*recordSize)
		}
		for _, offset := range offsets {
			value, err := decodeRecord(register{file, offset}, data[min(offset, size):min(offset+recordSize, size)])
			testbed.OK(h.t, err)
			h.record(register{file, offset}, last, value)
		}
	}
}

// verify ends the history, which must be linearizable.
func (h *history) verify() {
	h.t.Helper()
	h.finish()
	if violation := firstViolation(h.calls); violation != "" {
		h.t.Error(violation)
	}
	h.t.Logf("%d writes in %.0f s", h.values.Load(), h.now().Seconds())
}

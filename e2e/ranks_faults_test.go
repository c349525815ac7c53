package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// A trial is a history on three mounts and two I/O nodes of its own.
type trial struct {
	*history
	*psets
}

// startTrial starts two workers on the first mount, and one on each of the others.
func startTrial(t *testing.T, seed uint64, beat, lease time.Duration, environments ...string) trial {
	root := t.TempDir()
	p := startPsets(t, root, root, lease)
	var dirs [historyMounts]string
	for i := range dirs {
		dirs[i] = mount(t, p.addresses(i), patientMount...).dir
	}
	h := startHistory(t, historyOptions{seed: seed, beat: beat, back: root})
	for i := range historyMounts + 1 {
		h.join(i%historyMounts, dirs[i%historyMounts], environments[i%len(environments)])
	}
	return trial{h, p}
}

// suffer has the faults strike one at a time. Between them the membership must heal, and every worker get on.
func (tr trial) suffer(faults []fault) {
	rng := rand.New(rand.NewPCG(tr.seed, 1<<62))
	for _, f := range faults {
		tr.advance(2)
		victim := rng.IntN(2)
		tr.awaitBeat()
		time.Sleep(time.Duration(rng.Int64N(int64(8 * time.Millisecond)))) // about as long as a burst, so that calls are in flight
		tr.note("node ", victim, " is ", f.name)
		f.strike(tr.psets, tr.nodes[victim], rng, func() { tr.advance(1) })
		tr.note("that is over")
		awaitEachOther(tr.history.t, tr.nodes...)
		tr.note("both nodes are members")
	}
	tr.advance(2)
}

func TestRanksSeeEachOthersWrites(t *testing.T) {
	if withFUSE(t) {
		tr := startTrial(t, *seed, 20*time.Millisecond, 10*time.Second, mpiRank, slurmRank)
		tr.advance(unlessShort[int64](80, 20))
		tr.verify()
	}
}

// This shows that the history can fail.
func TestProcessesThatAreNoRanksMissEachOthersWrites(t *testing.T) {
	testbed.Lengthy(t)
	if !withFUSE(t) {
		return
	}
	tr := startTrial(t, *seed, 20*time.Millisecond, 10*time.Second, noRank)
	patiently(t, "a read returns an old record", func() bool {
		tr.advance(5)
		tr.mu.Lock()
		defer tr.mu.Unlock()
		for r, calls := range tr.calls {
			// A write that is still under way is not among the calls, so reads of it must not count.
			settled := slices.DeleteFunc(slices.Clone(calls), func(read registerCall) bool {
				return read.value != 0 && !slices.ContainsFunc(calls, func(c registerCall) bool { return c.writes && c.value == read.value })
			})
			if r.offset != fileSize && !r.linearizable(settled) {
				return true
			}
		}
		return false
	})
	tr.finish()
	if firstViolation(tr.calls) == "" {
		t.Error("the whole history passes the check")
	}
}

func TestRanksSeeEachOthersWritesThroughFaults(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	plans := unlessShort([][]fault{{crash, longFreeze, orderlyRestart}, {shortFreeze, partition, death}}, [][]fault{{crash, partition}})
	beat, lease := 150*time.Millisecond, 3*time.Second
	if *full { // 1,000 faults
		kinds, rng := slices.Concat(plans...), rand.New(rand.NewPCG(*seed, 0))
		plans, beat, lease = make([][]fault, 40), 500*time.Millisecond, 2*time.Second
		for i := range plans {
			for range 25 {
				plans[i] = append(plans[i], kinds[rng.IntN(len(kinds))])
			}
		}
	}
	// More trials at once would starve mounts for longer than their leases, which is outside the promise.
	trials, running := map[string]func(*testing.T){}, make(chan struct{}, 20)
	for i, faults := range plans {
		trials[fmt.Sprintf("trial%02d", i)] = func(t *testing.T) {
			time.Sleep(time.Duration(i) * 500 * time.Millisecond)
			running <- struct{}{}
			t.Cleanup(func() { <-running })
			tr := startTrial(t, *seed*1000+uint64(i), beat, lease, mpiRank, slurmRank)
			tr.suffer(faults)
			tr.verify()
		}
	}
	sideBySide(t, trials)
}

// A repeater has a worker open a file and make one kind of call on it again and again.
type repeater struct {
	calls  atomic.Int64
	failed []int // the calls that gave EIO, and so may or may not have been done
}

// repeat goes on until stop is set. After EIO it opens the file again.
func (r *repeater) repeat(w *worker, open fileCall, call func(i int) fileCall, stop *atomic.Bool) error {
	closing := fileCall{Op: "close", Name: open.Name}
	_, err := w.try(open)
	for i := 0; err == nil && !stop.Load(); i++ {
		if _, err = w.try(call(i)); errors.Is(err, syscall.EIO) {
			w.t.Log(err)
			r.failed = append(r.failed, i)
			_, _ = w.try(closing) // it reports the same failure
			_, err = w.try(open)
		}
		r.calls.Add(1)
		time.Sleep(time.Duration(60+i%4*20) * time.Millisecond) // so that the other pset gets the lock too
	}
	return errors.Join(err, testbed.Err(w.try(closing)))
}

// A call that is in flight at a restart may fail, as docs/consistency.md says. None that succeeds may be lost.
func loseNothingInRestarts(t *testing.T, first, second string) {
	p := startPsets(t, first, second, 3*time.Second)
	dirs := [2]string{mount(t, p.addresses(0), patientMount...).dir, mount(t, p.addresses(1), patientMount...).dir}
	var running sync.WaitGroup
	var stop atomic.Bool
	finish := func() {
		stop.Store(true)
		running.Wait()
	}
	defer finish()

	files := map[string]*[2]repeater{"log": {}, "fcntl": {}, "flock": {}}
	for name, repeaters := range files {
		flag := os.O_RDWR
		if name == "log" {
			flag = os.O_WRONLY | os.O_APPEND
		}
		put(t, dirs[0]+"/"+name, map[bool]string{false: "0"}[name == "log"])
		for pset, dir := range dirs {
			w, call := startWorker(t, dir, noRank), func(i int) fileCall {
				if name == "log" {
					return fileCall{Op: "append", Name: name, Data: logRecord(pset, i)}
				}
				return fileCall{Op: "increment", Name: name, Lock: name}
			}
			running.Go(func() {
				if err := repeaters[pset].repeat(w, fileCall{Op: "open", Name: name, Flag: flag}, call, &stop); err != nil {
					t.Error(err)
				}
			})
		}
	}
	advance := func() {
		goals := map[*repeater]int64{}
		for _, repeaters := range files {
			for i := range repeaters {
				goals[&repeaters[i]] = repeaters[i].calls.Load() + 5
			}
		}
		for r, goal := range goals {
			patiently(t, "every worker has got on", func() bool { return r.calls.Load() >= goal || t.Failed() })
		}
	}

	// Each node is restarted, so each file loses its home once.
	advance()
	for i, f := range []fault{crash, orderlyRestart} {
		f.strike(p, p.nodes[i], nil, nil)
		awaitEachOther(t, p.nodes...)
		advance()
	}
	finish()

	for name, r := range files {
		data := testbed.Must(os.ReadFile(dirs[0] + "/" + name))
		testbed.Holds(t, dirs[1]+"/"+name, data)
		calls, failed := [2]int{int(r[0].calls.Load()), int(r[1].calls.Load())}, [2][]int{r[0].failed, r[1].failed}
		if max(len(failed[0]), len(failed[1])) > len(p.nodes) {
			t.Errorf("%s: the calls %v have failed, which is more than one for each restart", name, failed)
		}
		if name == "log" {
			checkLog(t, data, calls, failed)
			continue
		}
		most := calls[0] + calls[1]
		if n, err := strconv.Atoi(string(data)); err != nil || n > most || n < most-len(failed[0])-len(failed[1]) {
			t.Errorf("under %s, the counter is %q after %v increments, of which %v have failed", name, data, calls, failed)
		}
	}
}

func TestAppendsAndLocksOutlastRestartsWithoutGlobalLocks(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	tests := map[string]func(*testing.T){}
	for _, name := range unlessShort([]string{"orangefs-kernel", "beegfs"}, []string{"beegfs"}) {
		tests[name] = func(t *testing.T) {
			first, second := profile(t, name)
			loseNothingInRestarts(t, first, second)
		}
	}
	sideBySide(t, tests)
}

package collective_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/internal/testbed"
)

var placements = map[string]collective.Placement{"round-robin": collective.RoundRobin, "first-touch": collective.FirstTouch}

const (
	page  = 512
	cell  = 128 // the unit of the accesses, every byte of which gets one value
	cells = 48 * page / cell
)

// A call is count cells at a stride, and the value to write, or 0 to read.
type call struct {
	first, stride, count int
	value                byte
}

func randomCall(r *rand.Rand, value byte) call {
	c := call{stride: 1 + r.IntN(9), count: 1 + r.IntN(16), value: value * byte(r.IntN(2))}
	c.first = r.IntN(cells - c.stride*(c.count-1))
	return c
}

// do returns the value of each cell that it has read, or 255 for one that is not all alike.
func (c call) do(f *collective.File) (got string, err error) {
	a := collective.Access{
		View: testbed.Must(view.New(int64(c.first*cell), view.Resized(view.Bytes(cell), 0, int64(c.stride*cell)))),
		Data: bytes.Repeat([]byte{c.value}, c.count*cell),
	}
	if c.value != 0 {
		return "", f.Write(a)
	}
	n, err := f.Read(a)
	var values []byte
	for p := range slices.Chunk(a.Data[:n], cell) {
		if values = append(values, p[0]); bytes.Count(p, p[:1]) != cell {
			values[len(values)-1] = 255
		}
	}
	return string(values), err
}

// cellModel's state is the file, as the value of each cell. It begins empty.
var cellModel = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		file, c := []byte(state.(string)), input.(call)
		var seen []byte
		for i := range c.count {
			switch at := c.first + i*c.stride; {
			case c.value != 0:
				file = append(file, make([]byte, max(at+1-len(file), 0))...)
				file[at] = c.value
			case at < len(file):
				seen = append(seen, file[at])
			}
		}
		return string(seen) == output.(string), string(file)
	},
}

// history has 8 ranks on 2 psets make overlapping calls, through caches of 4 pages.
func history(t *testing.T, seed uint64, placement collective.Placement, atomic bool) (porcupine.CheckResult, *cluster) {
	const ranks, rounds, calls = 8, 8, 3
	c := newCluster(t, ranks, 2, caches(4, page)).open(collective.Options{Placement: placement, Buffer: -1})
	c.all(func(_ int, f *collective.File) error { return f.SetAtomic(atomic) })
	var mu sync.Mutex
	var operations []porcupine.Operation
	began := time.Now()
	for round := range rounds { // the pauses keep the checker's search short
		c.all(func(rank int, f *collective.File) error {
			r := rand.New(rand.NewPCG(seed, uint64(round*ranks+rank)))
			for i := range calls {
				op := porcupine.Operation{ClientId: rank, Input: randomCall(r, byte(1+(round*ranks+rank)*calls+i)), Call: int64(time.Since(began))}
				got, err := op.Input.(call).do(f)
				if op.Output, op.Return = got, int64(time.Since(began)); err != nil {
					return err
				}
				mu.Lock()
				operations = append(operations, op)
				mu.Unlock()
			}
			return nil
		})
	}
	c.all(closeFile)
	stored := call{stride: 1, count: cells}
	var values []byte
	for p := range slices.Chunk(testbed.Must(os.ReadFile(c.path())), cell) {
		values = append(values, p[0])
	}
	end := int64(time.Since(began))
	operations = append(operations, porcupine.Operation{Input: stored, Output: string(values), Call: end, Return: end + 1})
	return porcupine.CheckOperationsTimeout(cellModel, operations, time.Minute), c
}

func TestAtomicHistoriesAreLinearizable(t *testing.T) {
	for name, placement := range placements {
		for seed := range uint64(4) {
			t.Run(fmt.Sprint(name, "/", seed), func(t *testing.T) {
				result, c := history(t, seed, placement, true)
				var migrations, admitted uint64
				for rank, f := range c.files {
					migrations, admitted = migrations+f.Stats().Migrations, admitted+c.clients[rank].Stats().Admitted
				}
				if result != porcupine.Ok || admitted <= 48+migrations || (migrations > 0) != (placement == collective.FirstTouch) {
					t.Errorf("%s, with %d migrations and %d pages taken into caches", result, migrations, admitted)
				}
			})
		}
	}
}

// Outside atomic mode the same calls take no lock that excludes another.
func TestTheSameCheckFailsWithoutTheLocks(t *testing.T) {
	for name, placement := range placements {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(50) {
				result, c := history(t, seed, placement, false)
				if locks := c.files[0].Stats().Locks; placement == collective.RoundRobin && locks > 0 {
					t.Fatalf("it took %d locks", locks)
				}
				if result == porcupine.Illegal {
					return
				}
			}
			t.Error("every history was linearizable")
		})
	}
}

// Several ranks on each member ask for overlapping locks, while pages migrate and I/O nodes restart.
func TestLocksDoNotDeadlock(t *testing.T) {
	for name, placement := range placements {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 4, 2, caches(8, page)).open(collective.Options{Placement: placement, Keepers: 2})
			for round := range uint64(4) {
				c.all(func(_ int, f *collective.File) error { return f.SetAtomic(round%2 == 0) })
				c.all(func(member int, f *collective.File) error {
					return errors.Join(testbed.Together(4, func(rank int) error {
						r := rand.New(rand.NewPCG(round, uint64(4*member+rank)))
						for i := range 25 {
							if member+rank == 0 && i == 10 {
								c.nodes[round%2].Restart()
							}
							if got, err := randomCall(r, 7).do(f); err != nil || round%2 == 0 && strings.Contains(got, "\xff") {
								return fmt.Errorf("read %q: %w", got, err)
							}
						}
						return nil
					})...)
				})
			}
			c.all(closeFile)
		})
	}
}

// waitBehind has member 1 hold the first page's lock in a read that the back end holds up, and member 2
// wait for it to write. That one's outcome comes on the channel.
func waitBehind(t *testing.T) (c *cluster, release func(), written chan error) {
	c = newCluster(t, 4, 1, caches(8, page))
	testbed.OK(t, os.WriteFile(c.path(), make([]byte, page), 0o600))
	c.open(collective.Options{}).all(func(_ int, f *collective.File) error { return f.SetAtomic(true) })
	release, written = c.tap.Hold("Read"), make(chan error, 1)
	t.Cleanup(release)
	go c.files[1].ReadAt(make([]byte, 1), 0) //nolint:errcheck // it is only in the way
	testbed.Eventually(t, "the reader has its lock", func() bool { return len(c.tap.Calls("Read")) > 0 })
	go func() { written <- testbed.Err(c.files[2].WriteAt([]byte{9}, 0)) }()
	testbed.Eventually(t, "the writer is queued", func() bool { return c.files[2].Stats().Locks > 0 })
	return c, release, written
}

func TestAReaderDoesNotPassAWaitingWriter(t *testing.T) {
	c, release, written := waitBehind(t)
	got, read := make([]byte, 1), make(chan error)
	go func() { read <- testbed.Err(c.files[3].ReadAt(got, 0)) }()
	testbed.Eventually(t, "the second reader has asked", func() bool { return c.files[3].Stats().Locks > 0 })
	release()
	if err := errors.Join(<-written, <-read); err != nil || got[0] != 9 || c.files[2].Stats().QueueTime == 0 {
		t.Errorf("it read %d: %v", got[0], err)
	}
	c.all(closeFile)
}

func TestTheEndOfAHolderReleasesThoseWhoWait(t *testing.T) {
	c, _, written := waitBehind(t)
	(*group.Group)(c.groups[1]).Abort(errors.New("its program has ended"))
	if err := <-written; err == nil || !strings.Contains(err.Error(), "member 1 of the group") {
		t.Errorf("the waiter got %v", err)
	}
}

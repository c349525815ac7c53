package pvfs_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// heldSyncs makes a back end's syncs wait until release, and fails all but the first with failure.
type heldSyncs struct {
	begun   atomic.Int64
	release func()
}

func holdSyncs(t *testing.T, b *pvfs.Backend, failure error) *heldSyncs {
	gate := make(chan struct{})
	s := &heldSyncs{release: sync.OnceFunc(func() { close(gate) })}
	t.Cleanup(s.release)
	b.WatchSyncs(func() error {
		number := s.begun.Add(1)
		if <-gate; number > 1 {
			return failure
		}
		return nil
	})
	return s
}

func (s *heldSyncs) await(t *testing.T, n int64) {
	t.Helper()
	testbed.Eventually(t, fmt.Sprint(n, " syncs have begun"), func() bool { return s.begun.Load() == n })
}

func (s *heldSyncs) want(t *testing.T, n int64) {
	t.Helper()
	if got := s.begun.Load(); got != n {
		t.Errorf("there were %d syncs, want %d", got, n)
	}
}

func TestAppendsThatArriveDuringASyncShareTheNext(t *testing.T) {
	const followers = 10
	for _, network := range []bool{false, true} {
		for _, failure := range []error{nil, syscall.EDQUOT} {
			t.Run(fmt.Sprint("network ", network, ", failure ", failure), func(t *testing.T) {
				dir := t.TempDir()
				b := testbed.Backend(t, dir, pvfs.Options{})
				if network {
					b.PretendToBeNFS()
				}
				h, syncs := create(t, b, "log"), holdSyncs(t, b, failure)
				defer testbed.Must(b.Pin(t.Context(), h))()
				var group sync.WaitGroup
				group.Go(func() { testbed.Must(b.Append(t.Context(), h, []byte("first"))) })
				syncs.await(t, 1)
				var offsets [followers]int64
				var errs [followers]error
				for i := range followers {
					group.Go(func() { offsets[i], errs[i] = b.Append(t.Context(), h, fmt.Append(nil, "<", i, ">")) })
				}
				lease := zoidfs.NewLease(time.Hour)
				group.Go(func() {
					if _, err := b.Append(lease, h, []byte("fenced")); !errors.Is(err, context.Canceled) {
						t.Errorf("an append whose lease has ended gives %v", err)
					}
				})
				testbed.Eventually(t, "all wait", func() bool { return b.WaitingAppends(h) == followers+1 })
				lease.Revoke()
				syncs.release()
				group.Wait()

				syncs.want(t, 2)
				log := testbed.Must(os.ReadFile(dir + "/log"))
				for i, offset := range offsets {
					if !errors.Is(errs[i], failure) || failure == nil && !bytes.HasPrefix(log[offset:], fmt.Append(nil, "<", i, ">")) {
						t.Errorf("append %d gives offset %d and error %v, and the file holds %s", i, offset, errs[i], log)
					}
				}
				if len(log) != len("first")+3*followers {
					t.Errorf("the file holds %s", log)
				}
			})
		}
	}
}

func TestAppendsGoOnWhenTheirLeaderGivesUp(t *testing.T) {
	dir := t.TempDir()
	b, other := testbed.Backend(t, dir, pvfs.Options{}), testbed.Backend(t, dir, pvfs.Options{})
	b.PretendToBeNFS()
	h := create(t, b, "log")
	defer testbed.Must(other.Pin(t.Context(), create(t, other, "log")))()
	endTurn := testbed.Must(other.TakeAppendTurn(h))

	lease := zoidfs.NewLease(time.Hour)
	var leader, follower sync.WaitGroup
	leader.Go(func() {
		if _, err := b.Append(lease, h, []byte("leader")); !errors.Is(err, context.Canceled) {
			t.Errorf("the leader gets %v", err)
		}
	})
	testbed.Eventually(t, "one leads", func() bool { return goroutinesIn("leadAppends") == 1 })
	follower.Go(func() { testbed.Must(b.Append(t.Context(), h, []byte("follower"))) })
	testbed.Eventually(t, "one follows", func() bool { return b.WaitingAppends(h) == 1 })
	lease.Revoke()
	leader.Wait()
	endTurn()
	follower.Wait()
	testbed.Holds(t, dir+"/log", []byte("follower"))
}

// goroutinesIn counts the goroutines that have a function on their stacks.
func goroutinesIn(function string) int {
	stacks := make([]byte, 1<<20)
	return bytes.Count(stacks[:runtime.Stack(stacks, true)], []byte("."+function+"("))
}

func TestCommitsThatArriveDuringASyncShareTheNext(t *testing.T) {
	const followers = 10
	for _, failure := range []error{nil, syscall.EDQUOT} {
		t.Run(fmt.Sprint("failure ", failure), func(t *testing.T) {
			b := testbed.Backend(t, t.TempDir(), pvfs.Options{})
			h, syncs := create(t, b, "f"), holdSyncs(t, b, failure)
			var group sync.WaitGroup
			commit := func(want error) {
				mine := testbed.Must(b.Write(t.Context(), h, zoidfs.At([]byte("x"), 0))).Span
				if err := b.Commit(t.Context(), h, mine); !errors.Is(err, want) {
					t.Errorf("a commit gives %v, want %v", err, want)
				}
			}
			group.Go(func() { commit(nil) })
			syncs.await(t, 1)
			for range followers {
				group.Go(func() { commit(failure) })
			}
			testbed.Eventually(t, "all wait", func() bool { return goroutinesIn("(*Once).doSlow") == followers+1 })
			syncs.release()
			group.Wait()
			syncs.want(t, 2)
		})
	}
}

func TestADrainOverlapsABoundedNumberOfSyncs(t *testing.T) {
	const files, atOnce = 40, 16
	b := testbed.Backend(t, t.TempDir(), pvfs.Options{})
	syncs := holdSyncs(t, b, syscall.EDQUOT)
	for i := range files {
		h := create(t, b, fmt.Sprint(i))
		defer testbed.Must(b.Pin(t.Context(), h))() // or it would be synced when it is idle
		testbed.OK(t, writeX(t, b, h))
	}
	drained := make(chan error)
	go func() { drained <- b.Drain(t.Context()) }()
	syncs.await(t, atOnce)
	syncs.release()
	if err := <-drained; !errors.Is(err, syscall.EDQUOT) {
		t.Errorf("the drain gives %v", err)
	}
	syncs.want(t, files)
}

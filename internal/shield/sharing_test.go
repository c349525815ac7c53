package shield_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/internal/shield"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

// A gated FS holds each GetAttr until the test sends its outcome. The size in the answer is the call's number.
type gated struct {
	layertest.Spy
	outcomes chan error
	begun    atomic.Int64
}

func newGated() *gated { return &gated{outcomes: make(chan error)} }

func (g *gated) GetAttr(ctx context.Context, _ zoidfs.Handle, _ zoidfs.Check) (zoidfs.Attr, error) {
	number := g.begun.Add(1)
	select {
	case err := <-g.outcomes:
		return zoidfs.Attr{Size: number}, err
	case <-ctx.Done():
		return zoidfs.Attr{}, ctx.Err()
	}
}

// finish ends a running call, and waits until all that follows from that has happened.
func (g *gated) finish(err error) {
	g.outcomes <- err
	synctest.Wait()
}

// An asker is one caller of GetAttr.
type asker struct {
	lease *zoidfs.Lease
	call  int64 // the number of the call below that answered it
	err   error
}

// ask returns when the caller has its answer or is waiting for it.
func ask(fsys zoidfs.FS, mark func(context.Context) context.Context) *asker {
	a := &asker{lease: zoidfs.NewLease(time.Hour)}
	go func() {
		attr, err := fsys.GetAttr(mark(a.lease), zoidfs.Root(), 0)
		a.call, a.err = attr.Size, err
	}()
	synctest.Wait()
	return a
}

func unmarked(ctx context.Context) context.Context { return ctx }

func (a *asker) giveUp() {
	a.lease.Revoke()
	synctest.Wait()
}

func wantAnswer(t *testing.T, call int64, err error, askers ...*asker) {
	t.Helper()
	for i, a := range askers {
		if a.call != call || !errors.Is(a.err, err) {
			t.Errorf("caller %d got the answer of call %d and error %v, want %d and %v", i, a.call, a.err, call, err)
		}
	}
}

func TestSharingPassesEveryCall(t *testing.T) {
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		call.Passes(t.Context(), t, shield.NewSharing(spy), spy)
	})
}

func TestThoseWhoArriveDuringACallShareTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		below := newGated()
		s := shield.NewSharing(below)
		first, second, third := ask(s, unmarked), ask(s, unmarked), ask(s, unmarked)
		below.finish(nil)
		fourth, fifth := ask(s, unmarked), ask(s, unmarked)
		below.finish(nil)
		below.finish(syscall.EIO)
		wantAnswer(t, 1, nil, first)
		wantAnswer(t, 2, nil, second, third)
		wantAnswer(t, 3, syscall.EIO, fourth, fifth)
		if s.Shared() != 2 {
			t.Errorf("%d calls count as shared", s.Shared())
		}
	})
}

func TestACallerWhoGivesUpFailsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		below := newGated()
		s := shield.NewSharing(below)
		running, leader, waiter, patient := ask(s, unmarked), ask(s, unmarked), ask(s, unmarked), ask(s, unmarked)
		waiter.giveUp()
		running.giveUp()
		leader.giveUp() // it has waited longest, so it was making call 2
		below.finish(nil)
		wantAnswer(t, 0, context.Canceled, running, leader, waiter)
		wantAnswer(t, 3, nil, patient)
	})
}

func TestARoundThatAllHaveLeftHoldsNobodyUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		below := newGated()
		s := shield.NewSharing(below)
		ask(s, unmarked)
		ask(s, unmarked).giveUp() // before its turn
		below.finish(nil)

		ask(s, unmarked)
		leader := ask(s, unmarked)
		below.finish(nil)
		last := ask(s, unmarked)
		leader.giveUp() // during its turn
		below.finish(nil)
		wantAnswer(t, 4, nil, last)
	})
}

// crowd makes calls at once while the spy holds them up, and returns when all are done.
func crowd(spy *layertest.Spy, calls ...func()) {
	gate := make(chan struct{})
	spy.Answer = func(layertest.Seen) error {
		<-gate
		return nil
	}
	var group sync.WaitGroup
	for _, call := range calls {
		group.Go(call)
	}
	synctest.Wait()
	close(gate)
	group.Wait()
}

func TestOnlyQuestionsAreShared(t *testing.T) {
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		synctest.Test(t, func(t *testing.T) {
			s, want := shield.NewSharing(spy), 5
			if slices.Contains([]string{"Lookup", "GetAttr", "Readlink", "ReadDir", "GetXAttr", "StatFS"}, call.Name) {
				want = 2
			}
			crowd(spy, slices.Repeat([]func(){func() { testbed.Must(call.Make(t.Context(), t, s)) }}, 5)...)
			if got := len(spy.Seen(call.Name)); got != want {
				t.Errorf("5 calls made %d below, want %d", got, want)
			}
		})
	})
}

func TestOtherUsersAndOtherArgumentsShareNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		spy := new(layertest.Spy)
		s := shield.NewSharing(spy)
		var calls []func()
		for i, u := range []*zoidfs.User{nil, {}, {UID: 1}, {GID: 1}, {Groups: []uint32{1}}, {Groups: []uint32{2}}} {
			ctx, n := zoidfs.WithUser(t.Context(), u), byte(i+1)
			calls = append(calls,
				func() { testbed.Must(s.GetAttr(ctx, zoidfs.Root(), 0)) },
				func() { testbed.Must(s.GetAttr(t.Context(), zoidfs.Handle{n}, 0)) },
				func() { testbed.Must(s.GetAttr(t.Context(), zoidfs.Root(), zoidfs.Check(n))) },
				func() { testbed.Must(s.Lookup(t.Context(), zoidfs.Root(), fmt.Sprint(n))) },
				func() { testbed.Must(s.Lookup(t.Context(), zoidfs.Root(), "d", fmt.Sprint(n))) },
				func() { testbed.Must(s.GetXAttr(t.Context(), zoidfs.Root(), fmt.Sprint("user.", n))) },
				func() { _, _, _ = s.ReadDir(t.Context(), zoidfs.Root(), uint64(n), 1) },
				func() { _, _, _ = s.ReadDir(t.Context(), zoidfs.Root(), 0, int(n)) })
		}
		crowd(spy, calls...)
		if s.Shared() != 0 {
			t.Errorf("%d calls were shared", s.Shared())
		}
	})
}

func TestEachCallerOwnsItsAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		spy := new(layertest.Spy)
		s := shield.NewSharing(spy)
		var answers sync.Map
		own := func(answer any) {
			if _, taken := answers.LoadOrStore(answer, true); taken {
				t.Errorf("two callers have the same %T", answer)
			}
		}
		crowd(spy, slices.Repeat([]func(){
			func() { own(&testbed.Must(s.Lookup(t.Context(), zoidfs.Root(), "f"))[0]) },
			func() {
				entries, _, _ := s.ReadDir(t.Context(), zoidfs.Root(), 0, 1)
				own(&entries[0])
			},
		}, 4)...)
	})
}

// idle answers at once.
type idle struct{ zoidfs.FS }

func (idle) GetAttr(context.Context, zoidfs.Handle, zoidfs.Check) (zoidfs.Attr, error) {
	return zoidfs.Attr{}, nil
}

func BenchmarkUncontendedSharing(b *testing.B) {
	s, ctx := shield.NewSharing(idle{}), zoidfs.WithUser(b.Context(), &zoidfs.User{UID: 1, GID: 1, Groups: []uint32{2, 3}})
	b.ReportAllocs()
	for b.Loop() {
		testbed.Must(s.GetAttr(ctx, zoidfs.Root(), 0))
	}
}

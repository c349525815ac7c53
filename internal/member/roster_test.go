package member

import (
	"context"
	"errors"
	"maps"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestNodesThatStartTogetherAgree(t *testing.T) {
	c := newCluster(t)
	var nodes []*node
	for range 16 {
		nodes = append(nodes, c.open(never))
	}
	for _, n := range nodes {
		n.Announce(c.newAddress())
	}
	if v := c.agree(nodes...); v.Epoch != 16 || v.OrphanEpoch != 0 {
		t.Errorf("16 joins give %+v", v)
	}
}

func TestLookShowsEveryEarlierEpochAndClosesChanged(t *testing.T) {
	c := newCluster(t)
	a, b := c.join(never), c.join(never)
	for _, epochs := range []int{1, 3, 3 * keptEpochs} {
		before := a.State()
		b.churn(t, epochs)
		ok(t, b.Object(t.Context(), ""))
		ok(t, a.Look(t.Context()))
		if got, want := a.State().View.Epoch, b.State().View.Epoch; got != want {
			t.Fatalf("a look shows epoch %d, not %d", got, want)
		}
		<-before.Changed
	}
}

func TestLookersShareTheNextRound(t *testing.T) {
	c := newCluster(t)
	a, b := c.join(never), c.join(never)
	c.agree(a, b)
	var rounds atomic.Int32
	// The first round has found no new link by the time it is held.
	held, release := a.holdBefore(t, func(op, _ string) bool { return op == "stat" && rounds.Add(1) > 0 })
	go a.Look(t.Context()) //nolint:errcheck // it only occupies the node
	<-held
	b.churn(t, 1)
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for range 20 {
		if err := a.Look(gone); !errors.Is(err, context.Canceled) {
			t.Fatalf("a look at a back end that hangs gives %v", err)
		}
	}
	release()
	ok(t, a.Look(t.Context()))
	if a.State().View.Epoch != b.State().View.Epoch || rounds.Load() > 10 {
		t.Errorf("epoch %d of %d, after %d calls", a.State().View.Epoch, b.State().View.Epoch, rounds.Load())
	}
}

func TestNotes(t *testing.T) {
	c := newCluster(t)
	a, b, torn, missing := c.join(never), c.join(never), c.join(never), c.join(never)
	v := c.agree(a, b, torn, missing)
	var writers sync.WaitGroup
	for range 10 {
		writers.Go(func() {
			if err := b.Publish(t.Context(), b.State().Self, func(n *Note) { n.Stored++; n.Relocked = 7 }); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	ok(t, os.Truncate(c.files(heartbeatPrefix + "*" + torn.State().Self.String())[0], 40))
	ok(t, os.Remove(c.files(heartbeatPrefix + "*" + missing.State().Self.String())[0]))
	for _, n := range []*node{a, b} {
		got, err := n.Notes(t.Context(), v)
		if want := (map[ID]Note{a.State().Self: {}, b.State().Self: {Stored: 10, Relocked: 7}}); err != nil || !maps.Equal(got, want) {
			t.Errorf("the notes are %v, %v", got, err)
		}
	}
	if err := a.Publish(t.Context(), b.State().Self, func(*Note) {}); !errors.Is(err, ErrLostPlace) {
		t.Errorf("publishing as another member gives %v", err)
	}
}

func TestNoteThatCannotBeWrittenCostsThePlace(t *testing.T) {
	c := newCluster(t)
	a := c.join(never)
	ok(t, a.Object(t.Context(), "an old client"))
	old := a.claim(t)
	before := a.State()
	var failed atomic.Bool
	a.setFaults(func(op, _ string, call func() error) error {
		if op == "write" && !failed.Swap(true) {
			return unix.EIO
		}
		return call()
	})
	if err := a.Publish(t.Context(), old, func(n *Note) { n.HasClaims = false }); !errors.Is(err, ErrLostPlace) {
		t.Fatalf("it gives %v", err)
	}
	<-before.Changed
	v := c.agree(a)
	notes, err := a.Notes(t.Context(), v)
	ok(t, err)
	self := v.Members[0]
	if self.ID == old || self.Objection != "an old client" || notes[self.ID] != (Note{}) || v.Epoch != before.View.Epoch+1 || v.OrphanEpoch != v.Epoch {
		t.Errorf("after %+v comes %+v, with notes %v", before.View, v, notes)
	}
}

// The write succeeds, but only after another node has removed the writer.
func TestPublishChecksThePlaceAfterTheWrite(t *testing.T) {
	c := newCluster(t)
	a := c.join(never)
	_, _, own := a.known()
	a.setFaults(func(op, _ string, call func() error) error {
		if op == "write" {
			own.place.Revoke()
		}
		return call()
	})
	if err := own.write(func(n *Note) { n.Stored = 1 }); !errors.Is(err, ErrLostPlace) {
		t.Errorf("it gives %v", err)
	}
}

func TestObjectWinsAnEpochOnlyForAChange(t *testing.T) {
	c := newCluster(t)
	a := c.join(never)
	long := strings.Repeat("€", 100)
	for _, step := range []struct {
		reason, want string
		epoch        uint64
	}{{"", "", 1}, {"why", "why", 2}, {"why", "why", 2}, {long, long[:198], 3}, {long, long[:198], 3}, {"", "", 4}} {
		ok(t, a.Object(t.Context(), step.reason))
		if v := a.State().View; v.Epoch != step.epoch || v.Members[0].Objection != step.want {
			t.Errorf("%q gives %+v", step.reason, v)
		}
	}
}

func TestOrphansAreRememberedThroughAnEmptyEpoch(t *testing.T) {
	c := newCluster(t)
	a, b := c.join(never), c.join(never)
	place := a.State().Place
	ok(t, a.Leave(t.Context()))
	if v := c.agree(b); v.OrphanEpoch != 0 || !place.Expired() {
		t.Errorf("a member without claims leaves %+v", v)
	}
	b.claim(t)
	began := time.Now().Add(-time.Minute) // the wall clock may be set meanwhile
	ok(t, b.Leave(t.Context()))
	if v := c.agree(c.join(never)); v.Epoch != 5 || v.OrphanEpoch != 4 || v.OrphanedAt.Before(began) {
		t.Errorf("a member with claims leaves %+v", v)
	}
}

func TestClosedRosterWritesNothing(t *testing.T) {
	c := newCluster(t)
	a := c.join(never)
	s := a.State()
	a.Close()
	<-s.Changed
	for _, err := range []error{a.Look(t.Context()), a.Object(t.Context(), "why"), a.Publish(t.Context(), s.Self, func(*Note) {}), a.Leave(t.Context())} {
		if err == nil {
			t.Error("a call succeeds after Close")
		}
	}
	if v := c.join(never).State().View; s.IsMember() || v.Epoch != 2 || len(v.Members) != 2 {
		t.Errorf("the next node finds %+v", v)
	}
}

func TestRestartReplacesOnlyADeadPredecessor(t *testing.T) {
	c := newCluster(t)
	atOneAddress := func() *node {
		n := c.open(never)
		n.Announce("the same")
		ok(t, n.Object(t.Context(), ""))
		return n
	}
	first, second := atOneAddress(), atOneAddress()
	c.agree(first, second)
	first.claim(t)
	first.Close()
	if v := c.agree(atOneAddress(), second); v.Epoch != 3 || v.OrphanEpoch != 3 {
		t.Errorf("a restart gives %+v", v)
	}
	elsewhere := first.beacon.name
	elsewhere.Scope = "another machine"
	if second.beacon.provesGone(elsewhere) {
		t.Error("a free name here is taken for proof about another machine")
	}
}

// At the default lease there are 5 heartbeats and 4 looks in 10 s, and the daemon checks its root 10 times. With
// the sync that a network file system adds to each heartbeat, 7 calls for a look come to 4.8 calls a second.
func TestIdleCallsDoNotGrowWithTheMembers(t *testing.T) {
	c := newCluster(t)
	var nodes []*node
	for range 12 {
		nodes = append(nodes, c.join(never))
	}
	c.agree(nodes...)
	n, w := c.open(never), watch{seen: map[ID]sighting{}} // it has no goroutine that makes calls
	ok(t, n.Look(t.Context()))
	var calls atomic.Int32
	n.setFaults(func(op, _ string, call func() error) error {
		if calls.Add(1); op == "open" {
			calls.Add(1) // the close
		}
		return call()
	})
	ok(t, n.Look(t.Context()))
	chain, latest, _ := n.known()
	if _, _, err := w.survey(chain, latest, nodes[0].State().Self); err != nil || calls.Load() > 5 {
		t.Errorf("a look takes %d calls, and a file system that caches names adds two: %v", calls.Load(), err)
	}
}

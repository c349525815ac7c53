package home

import (
	"cmp"
	"context"
	"encoding/binary"
	"hash/fnv"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// A term is one epoch, as one member lives through it.
type term struct {
	layer *Layer
	self  member.ID
	view  member.View
	epoch uint64

	// ctx ends with the epoch, or with the node's place. Its lease is that place, so the cache drops shared bytes
	// when the place expires.
	ctx    context.Context
	cancel context.CancelFunc

	objection   string    // why this epoch has no homes for claims, if it has none
	partitioned bool      // two members cannot reach each other
	graceEnd    time.Time // until then, the clients of a lost member may still report claims and take locks back

	table table
	peers peers

	announced atomic.Bool // the node's note says that it has claims

	reached  [numSteps]atomic.Bool // by all members
	reading  sync.Mutex            // held while the notes are read; it guards what follows
	notes    map[member.ID]member.Note
	readAt   time.Time
	warnedAt time.Time
}

// A step is one thing that each member does after a change of epoch. Its note has the latest epoch for which it has.
type step int

const (
	stored step = iota
	settled
	relocked
	numSteps
)

func (s step) in(n *member.Note) *uint64 {
	return [...]*uint64{stored: &n.Stored, settled: &n.Settled, relocked: &n.Relocked}[s]
}

func (s step) String() string {
	return [...]string{stored: "store its shared files", settled: "recall older claims", relocked: "report its locks"}[s]
}

// placeContext reads the clock in Err, so that it is right at once in a process that has been frozen.
type placeContext struct {
	context.Context
	place *zoidfs.Lease
}

func (c placeContext) Err() error { return cmp.Or(c.place.Err(), c.Context.Err()) }

// followEpochs lives through one term after another.
func (l *Layer) followEpochs() {
	for l.life.Err() == nil {
		state := l.cfg.Roster.State()
		if state.IsMember() {
			l.serveTerm(state)
		}
		select {
		case <-state.Changed:
		case <-l.life.Done():
		}
	}
}

func (l *Layer) serveTerm(state member.State) {
	if last := l.term.Load(); last == nil || last.self != state.Self {
		l.running.Go(func() { l.watchPlace(state.Place) })
	}
	t := l.newTerm(state)
	l.term.Store(t)
	var work sync.WaitGroup
	work.Go(t.settle)
	work.Go(t.relock)
	work.Go(func() { l.every(t.ctx, t.watchPeers) })
	select {
	case <-state.Changed:
	case <-t.ctx.Done():
	case <-l.life.Done():
	}
	t.cancel()
	work.Wait()
	t.peers.close()
	t.table.close()
}

func (l *Layer) newTerm(state member.State) *term {
	view := state.View
	t := &term{layer: l, self: state.Self, view: view, epoch: view.Epoch, warnedAt: time.Now()}
	ctx, cancel := context.WithCancel(state.Place)
	t.ctx, t.cancel = placeContext{ctx, state.Place}, cancel
	t.table.term, t.table.files, t.table.lists = t, map[zoidfs.Handle]*file{}, map[listKey]uint64{}
	t.peers.byID = map[member.ID]*peer{}
	for _, m := range view.Members {
		t.objection = cmp.Or(t.objection, m.Objection)
		t.partitioned = t.partitioned || m.Objection != "" && m.Objection != unawareObjection
	}
	switch last := l.term.Load(); {
	case last == nil && view.OrphanEpoch != 0: // only a node that was not there at the time relies on another's clock
		t.graceEnd = time.Now().Add(l.failoverTime() - max(time.Since(view.OrphanedAt), 0))
	case last != nil && view.OrphanEpoch != last.view.OrphanEpoch:
		t.graceEnd = time.Now().Add(l.failoverTime())
	case last != nil:
		t.graceEnd = last.graceEnd
	}
	return t
}

func (t *term) over() error { return claim.Later("epoch %d is over", t.epoch) }

// unlessOver returns the outcome of a call, if the term has lasted through it. A cache drops the bytes of a place that
// has expired without a word, so a read or a commit could otherwise succeed without them.
func (t *term) unlessOver(outcome error) error {
	if t.ctx.Err() != nil {
		return t.over()
	}
	return outcome
}

// homeOf returns the member whose id, hashed with the handle, is highest. So a member that joins or leaves moves
// only its own files. The hash is part of the protocol.
func (t *term) homeOf(h zoidfs.Handle) member.Member {
	hash := fnv.New64a()
	_, _ = hash.Write(h[:]) // never fails
	file := binary.BigEndian.Uint64(hash.Sum(nil))
	return slices.MaxFunc(t.view.Members, func(a, b member.Member) int {
		return cmp.Compare(scramble(file^uint64(a.ID)), scramble(file^uint64(b.ID)))
	})
}

// scramble makes every bit of its result depend on every bit of x. No two numbers give the same.
func scramble(x uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15
	for range 3 {
		x = (x ^ x>>32) * odd
	}
	return x
}

// settle publishes the steps stored and settled. The term before has stored its files by now.
func (t *term) settle() {
	isSettled := func() (bool, error) {
		return !time.Now().Before(t.graceEnd) && !t.layer.clients.any(func(c *clientClaim) bool { return c.epoch != t.epoch }), nil
	}
	if done, _ := isSettled(); !done {
		t.publish(stored)
	}
	if await.Poll(t.ctx, longestPause, isSettled) == nil {
		t.publish(stored, settled)
	}
}

// publish tries until it has succeeded, or the term is over.
func (t *term) publish(steps ...step) {
	_ = await.Poll(t.ctx, t.layer.cfg.Lease/4, func() (bool, error) {
		return t.layer.cfg.Roster.Publish(t.ctx, t.self, func(n *member.Note) {
			for _, s := range steps {
				*s.in(n) = t.epoch
			}
		}) == nil, nil
	})
}

// announceClaims comes before a client gets a claim or a lock. Whoever removes this member afterwards gives its
// clients time to fail over.
func (t *term) announceClaims() error {
	if t.announced.Load() {
		return nil
	}
	if err := t.layer.cfg.Roster.Publish(t.ctx, t.self, func(n *member.Note) { n.HasClaims = true }); err != nil {
		return claim.Later("the I/O node cannot write its heartbeat: %v", err)
	}
	t.announced.Store(true)
	return nil
}

// allHave returns nil once every member has published a step. Until then it says for whom to wait.
func (t *term) allHave(s step) error {
	if t.reached[s].Load() {
		return nil
	}
	t.reading.Lock()
	defer t.reading.Unlock()
	if time.Since(t.readAt) >= longestPause/4 {
		notes, err := t.layer.cfg.Roster.Notes(t.ctx, t.view)
		if err != nil {
			return claim.Later("the I/O node cannot read the members' heartbeats: %v", err)
		}
		t.notes, t.readAt = notes, time.Now()
	}
	var waiting error
	for _, m := range t.view.Members {
		if note := t.notes[m.ID]; *s.in(&note) < t.epoch {
			waiting = claim.Later("waiting for I/O node %s to %v", m.Address, s)
			t.nudge(m)
		}
	}
	if waiting == nil {
		t.reached[s].Store(true)
	} else if time.Since(t.warnedAt) > 3*t.layer.failoverTime() {
		t.warnedAt = time.Now()
		t.layer.cfg.Logger.Warn("calls on ranks' files are held up", "epoch", t.epoch, "cause", waiting)
	}
	return waiting
}

// Package home lets the members of a roster serve files that ranks share, and lock files on a back end whose own
// locks stay within a node. docs/sharing.md has the rules and the failure cases.
//
// Every I/O node has two parts to play. For its own clients it notes their claims (clients.go) and relays their
// calls to the homes (data.go, peers.go, locks.go). For some files it is the home (table.go, file.go). What it
// knows as a home lasts for one epoch (term.go).
package home

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// longestPause is the most time between two looks at a state that something waits for.
const longestPause = 20 * time.Millisecond

// Config connects a Layer to the rest of its I/O node. Every field is required.
type Config struct {
	Roster  *member.Roster
	Backend Backend
	Key     []byte
	Lease   time.Duration // of the clients' sessions
	Workers int           // of the server
	Logger  *slog.Logger

	// Notify is [forward.Server.Notify].
	Notify func(*zoidfs.Lease, forward.Notice) error
	// Suspend ends every client's session as a crash would, and refuses new ones until Resume.
	Suspend func(cause error)
	Resume  func()
}

// Backend is what a Layer needs of the back end besides its calls.
type Backend interface {
	Hold(zoidfs.Handle) (release func(), err error)
	Path(zoidfs.Handle) (path string, known bool)
	Locate(ctx context.Context, path string) (zoidfs.Handle, error)
	LocksReachOtherNodes(flock bool) bool
}

// A Layer stands above an I/O node's cache. It passes calls that have no ticket.
type Layer struct {
	layer.Passthrough
	cfg Config

	life    context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	term     atomic.Pointer[term] // the latest; nil before the node has joined
	retiring atomic.Bool
	ending   sync.Mutex // held while sessions are refused

	clients    clients
	objections objections
	locks      lockTable
	turns      [256]sync.RWMutex // for synced calls, by the last byte of the handle

	// relays has a token for each call that waits for another node. If all workers of two nodes waited for
	// each other, none would be left to answer.
	relays chan struct{}

	counts struct{ grants, recalls, relayed atomic.Uint64 }
}

// New starts a Layer.
func New(below zoidfs.FS, cfg Config) *Layer {
	l := &Layer{Passthrough: layer.Pass(below), cfg: cfg, relays: make(chan struct{}, max(cfg.Workers/2, 1))}
	l.life, l.stop = context.WithCancel(context.Background())
	l.clients.claims, l.clients.lookedAt = map[claimKey]*clientClaim{}, time.Now()
	l.objections.unaware, l.objections.unreachable = map[*zoidfs.Lease]bool{}, map[member.ID]member.Member{}
	l.locks.files, l.locks.waiters = map[zoidfs.Handle]*lockedFile{}, make(chan struct{}, max(cfg.Workers/4, 1))
	l.running.Go(l.followEpochs)
	l.running.Go(func() { l.every(l.life, l.patrolClaims) })
	l.running.Go(func() { l.every(l.life, l.reviewObjection) })
	return l
}

// failoverTime is how long the clients of a lost node need to find another, and to report what they hold.
func (l *Layer) failoverTime() time.Duration { return l.cfg.Lease*3/2 + time.Second }

// every calls do several times in a lease, until ctx ends.
func (l *Layer) every(ctx context.Context, do func()) {
	for await.Sleep(ctx, min(l.cfg.Lease/20, 100*time.Millisecond)) == nil {
		do()
	}
}

// current returns the present term, or why calls must wait for one.
func (l *Layer) current() (*term, error) {
	if t := l.term.Load(); t != nil && t.ctx.Err() == nil && l.life.Err() == nil {
		return t, nil
	}
	return nil, claim.Later("the I/O node has no place among the members")
}

// termOf returns the term of an epoch, if that is the present one.
func (l *Layer) termOf(ctx context.Context, epoch uint64) (*term, error) {
	t, err := l.current()
	if err == nil && t.epoch == epoch {
		return t, nil
	}
	if epoch > l.cfg.Roster.State().View.Epoch {
		_ = l.cfg.Roster.Look(ctx) // the caller's next try tells
	}
	return nil, claim.Later("the members are changing from or to epoch %d", epoch)
}

// endSessions sends the clients to another node, where they report their claims and take their locks back in time. It
// serves again as soon as ready holds, or when those that have another node must have found it.
func (l *Layer) endSessions(cause error, ready func() bool) {
	l.ending.Lock()
	defer l.ending.Unlock()
	l.cfg.Logger.Warn("ending all sessions, for the sake of the clients' claims and locks; they will go on here or at another node", "cause", cause)
	l.clients.excuseSilence()
	l.cfg.Suspend(cause)
	ctx, cancel := context.WithTimeout(l.life, 2*l.failoverTime())
	defer cancel()
	_ = await.Poll(ctx, longestPause, func() (bool, error) {
		l.clients.excuseSilence()
		return ready(), nil
	})
	l.cfg.Resume()
}

// watchPlace ends the sessions if the node loses a place while they rely on it.
func (l *Layer) watchPlace(place *zoidfs.Lease) {
	select {
	case <-place.Done():
	case <-l.life.Done():
	}
	if l.life.Err() == nil && !l.retiring.Load() && (l.locks.any() || l.clients.count() > 0) {
		l.endSessions(member.ErrLostPlace, func() bool { return l.cfg.Roster.State().IsMember() })
	}
}

// Retire comes before an orderly shutdown. It recalls the claims of the node's clients, so that the other members
// need not wait for those to fail over. After a lease it gives up, and they will.
func (l *Layer) Retire(ctx context.Context) {
	l.retiring.Store(true)
	ctx, cancel := context.WithTimeout(ctx, l.cfg.Lease)
	defer cancel()
	_ = await.Poll(ctx, longestPause, func() (bool, error) { return l.clients.count() == 0, nil })
}

// Depart comes after Retire and the last call of a client. If no claim or lock is left, it tells the other members.
func (l *Layer) Depart(ctx context.Context) {
	if t := l.term.Load(); t != nil && l.clients.count() == 0 && !l.locks.any() {
		_ = l.cfg.Roster.Publish(ctx, t.self, func(n *member.Note) { n.HasClaims = false }) // or else they wait
	}
}

// Stop ends the layer's work as a crash would: it withdraws no claim and no lock. It does not block.
func (l *Layer) Stop() { l.stop() }

// Close stops the layer, and waits until it makes no further call below.
func (l *Layer) Close() {
	l.stop()
	l.running.Wait()
}

// Stats holds a Layer's levels and counters.
type Stats struct {
	// WithoutHomes says why ranks' writes are synced one by one. It is empty if they are not.
	WithoutHomes string `json:"without_homes"`
	Claims       int    `json:"claims"`       // of this node's clients
	SharedFiles  int    `json:"shared_files"` // that this node serves as their home
	Grants       uint64 `json:"grants"`
	Recalls      uint64 `json:"recalls"`
	Relayed      uint64 `json:"relayed_calls"`
}

// Stats returns the present levels and counters.
func (l *Layer) Stats() Stats {
	s := Stats{Claims: l.clients.count(), Grants: l.counts.grants.Load(), Recalls: l.counts.recalls.Load(), Relayed: l.counts.relayed.Load()}
	if t := l.term.Load(); t != nil {
		s.WithoutHomes, s.SharedFiles = t.objection, int(t.table.shared.Load())
	}
	return s
}

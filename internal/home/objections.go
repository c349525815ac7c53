package home

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// unawareObjection is compared by other members, so its text is part of the protocol.
const unawareObjection = "a client of the first release is connected"

// objections holds this node's reasons for an epoch without homes.
type objections struct {
	mu          sync.Mutex
	unaware     map[*zoidfs.Lease]bool // sessions of clients that make no claims, and whether they may go on
	unawareAt   time.Time              // when one was last alive
	unreachable map[member.ID]member.Member

	// Only reviewObjection uses these.
	made     string
	probedAt time.Time
}

func (o *objections) noteUnreachable(m member.Member) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.unreachable[m.ID] = m
}

// admitUnaware comes before a call on a file's bytes. A client that makes no claims expects ranks to sync each write.
// So its first call waits until they do, or until that has taken so long that the members must be stuck.
func (l *Layer) admitUnaware(ctx context.Context, noWait bool) error {
	if !claim.IsUnawareClient(ctx) {
		return nil
	}
	o, session := &l.objections, zoidfs.LeaseOf(ctx)
	o.mu.Lock()
	admitted := o.unaware[session]
	o.unaware[session] = admitted
	o.mu.Unlock()
	switch {
	case admitted:
		return nil
	case noWait:
		return zoidfs.ErrWouldBlock
	}
	began := time.Now()
	err := await.Poll(ctx, longestPause, func() (bool, error) {
		t, err := l.current()
		return err == nil && t.isObjector() && t.allHave(settled) == nil || time.Since(began) > 3*l.failoverTime(), nil
	})
	o.mu.Lock()
	defer o.mu.Unlock()
	o.unaware[session] = err == nil
	return err
}

func (t *term) isObjector() bool {
	own, _ := t.view.Find(t.self)
	return own.Objection != ""
}

// reviewObjection makes or withdraws the node's objection.
func (l *Layer) reviewObjection() {
	o := &l.objections
	t, err := l.current()
	if err != nil {
		return
	}
	if o.made != "" && time.Since(o.probedAt) > l.cfg.Lease/2 { // only a new epoch mends a session that has ended
		o.probe(t)
	}
	reason := o.reason(t, l.failoverTime())
	if reason == o.made || l.cfg.Roster.Object(l.life, reason) != nil { // the next round tries again
		return
	}
	if o.made = reason; reason == "" {
		l.cfg.Logger.Info("ranks can share files without syncing each write again")
	} else {
		l.cfg.Logger.Warn("ranks' writes are synced one by one", "cause", reason)
	}
}

// reason returns the objection that is called for. One to an unaware client lingers, since it may be failing over.
func (o *objections) reason(t *term, linger time.Duration) string {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.unaware) > 0 {
		o.unawareAt = time.Now()
	}
	maps.DeleteFunc(o.unaware, func(session *zoidfs.Lease, _ bool) bool { return session.Err() != nil })
	maps.DeleteFunc(o.unreachable, func(id member.ID, _ member.Member) bool {
		_, isMember := t.view.Find(id)
		return !isMember
	})
	for _, m := range t.view.Members {
		if _, lost := o.unreachable[m.ID]; lost {
			return "an I/O node cannot reach " + m.Address
		}
	}
	if !o.unawareAt.IsZero() && time.Since(o.unawareAt) < linger {
		return unawareObjection
	}
	return ""
}

// probe forgets the unreachable members that answer again. It stops at the first that does not.
func (o *objections) probe(t *term) {
	defer func() { o.probedAt = time.Now() }()
	o.mu.Lock()
	lost := slices.Collect(maps.Values(o.unreachable))
	o.mu.Unlock()
	for _, m := range lost {
		if !t.canReach(m) {
			return
		}
		o.mu.Lock()
		delete(o.unreachable, m.ID)
		o.mu.Unlock()
	}
}

func (t *term) canReach(m member.Member) bool {
	c, err := t.dial(m)
	return err == nil && c.Close() == nil
}

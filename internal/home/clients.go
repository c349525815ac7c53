package home

import (
	"context"
	"maps"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxClaims bounds the claims of a node's clients, and those that it has as a home.
const maxClaims = 1 << 18

var errTooManyClaims = zoidfs.Errorf(syscall.ENFILE, "the I/O node has reached its limit of %d claims on ranks' files", maxClaims)

type claimKey struct {
	file   zoidfs.Handle
	holder uint64
}

// A clientClaim is what a node knows of a claim of one of its own clients.
type clientClaim struct {
	session       *zoidfs.Lease
	epoch, serial uint64
}

type clients struct {
	mu        sync.Mutex
	claims    map[claimKey]*clientClaim
	lookedAt  time.Time // when patrolClaims last ran
	excusedAt time.Time // when sessions may last have ended through this node's own fault
}

func (c *clients) count() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.claims)
}

func (c *clients) any(match func(*clientClaim) bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, own := range c.claims {
		if match(own) {
			return true
		}
	}
	return false
}

// note records a request that is not older than the holder's latest. Unless t is nil, it fails if that term is over:
// the next may have found no old claims already.
func (c *clients) note(ctx context.Context, h zoidfs.Handle, ticket claim.Ticket, t *term) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := claimKey{h, ticket.Holder}
	switch own := c.claims[key]; {
	case t != nil && t.ctx.Err() != nil:
		return t.over()
	case own != nil && own.serial > ticket.Serial:
		return errOvertaken
	case own == nil && len(c.claims) >= maxClaims:
		return errTooManyClaims
	}
	c.claims[key] = &clientClaim{zoidfs.LeaseOf(ctx), ticket.Epoch, ticket.Serial}
	return nil
}

// forget drops a claim unless it belongs to the given epoch, or the request is older than the holder's latest.
func (c *clients) forget(ctx context.Context, h zoidfs.Handle, ticket claim.Ticket, unlessIn uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := claimKey{h, ticket.Holder}
	switch own := c.claims[key]; {
	case own == nil || own.serial > ticket.Serial:
	case own.epoch == unlessIn: // an abandon must not be older than what the home has heard
		c.claims[key] = &clientClaim{zoidfs.LeaseOf(ctx), own.epoch, ticket.Serial}
	default:
		delete(c.claims, key)
	}
}

// noEpoch is the number of no epoch.
const noEpoch = 1<<64 - 1

// excuseSilence keeps the claims of sessions that end now, until their clients have had time to come back.
func (c *clients) excuseSilence() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.excusedAt = time.Now()
}

// Claim implements [claim.Claimer].
func (l *Layer) Claim(ctx context.Context, h zoidfs.Handle, req claim.Request) (claim.Answer, error) {
	switch {
	case req.Want > claim.Alone || req.Extent.Length > claim.MaxReserved || zoidfs.CheckExtent(req.Extent) != nil:
		return claim.Answer{}, zoidfs.Errorf(syscall.EINVAL, "malformed claim")
	case req.Relayed:
		return l.answerPeer(ctx, h, req)
	case req.Verb == claim.AwaitStored:
		return claim.Call(ctx, l.FS, h, req)
	case req.Verb == claim.Ask:
		return l.ask(ctx, h, req)
	case req.Verb == claim.Confirm:
		return l.confirm(ctx, h, req)
	case req.Verb == claim.Yield || req.Verb == claim.Release:
		l.giveUp(ctx, h, req)
		return claim.Answer{}, nil
	case req.Verb == claim.Reserve:
		t, err := l.termOf(ctx, req.Epoch)
		if err != nil {
			return claim.Answer{}, err
		}
		return t.askHome(ctx, h, req)
	}
	return claim.Answer{}, zoidfs.Errorf(syscall.EINVAL, "a client cannot make a claim with verb %d", req.Verb)
}

func (l *Layer) ask(ctx context.Context, h zoidfs.Handle, req claim.Request) (answer claim.Answer, err error) {
	t, err := l.current()
	if err != nil || l.retiring.Load() {
		req.Verb = claim.Release
		l.giveUp(ctx, h, req)
		return answer, claim.Later("the I/O node is stopping, or has no place among the members")
	}
	req.Epoch = t.epoch
	l.clients.forget(ctx, h, req.Ticket, t.epoch)
	if err := t.allHave(settled); err != nil {
		return answer, err
	}
	if err := t.announceClaims(); err != nil {
		return answer, err
	}
	if req.Path, err = l.pathOf(ctx, h); err != nil {
		return answer, err
	}
	if err := l.clients.note(ctx, h, req.Ticket, t); err != nil {
		return answer, err
	}
	switch {
	case t.objection == "":
		answer, err = t.askHome(ctx, h, req)
	case req.Want == claim.Reading && !t.partitioned:
		answer.Mode = claim.Cached
	default:
		answer.Mode = claim.Synced
	}
	if answer.Epoch = t.epoch; err == nil {
		l.counts.grants.Add(1)
	}
	return answer, err
}

// pathOf returns where this node has seen a file. That is nowhere if it has been removed and is still held.
func (l *Layer) pathOf(ctx context.Context, h zoidfs.Handle) (string, error) {
	if path, known := l.cfg.Backend.Path(h); known {
		return path, nil
	}
	_, err := l.FS.GetAttr(claim.WithTicket(ctx, claim.Ticket{}), h, 0) // ESTALE makes the client look it up
	return "", err
}

// confirm notes a grant that may come from another node, and says whether it still holds. It calls a shared one gone
// only when the old home can write no more.
func (l *Layer) confirm(ctx context.Context, h zoidfs.Handle, req claim.Request) (answer claim.Answer, err error) {
	if err := l.clients.note(ctx, h, req.Ticket, nil); err != nil {
		return answer, err
	}
	if req.Epoch > l.cfg.Roster.State().View.Epoch {
		if err := l.cfg.Roster.Look(ctx); err != nil {
			return answer, claim.Later("the I/O node cannot read the state directory: %v", err)
		}
	}
	t, err := l.current()
	if err == nil {
		err = t.announceClaims()
	}
	switch {
	case err != nil:
		return answer, err
	case t.epoch != l.cfg.Roster.State().View.Epoch:
		return answer, t.over()
	case req.Epoch == t.epoch && t.objection == "":
		return t.askHome(ctx, h, req)
	case req.Epoch == t.epoch:
		answer.Mode = req.Mode
	case req.Mode == claim.Shared:
		err = t.allHave(stored)
	}
	return answer, err
}

// giveUp passes on a yield or a release. If the home does not get a yield, it will recall the claim again.
func (l *Layer) giveUp(ctx context.Context, h zoidfs.Handle, req claim.Request) {
	t, err := l.current()
	if err != nil || t.objection != "" {
		l.clients.forget(ctx, h, req.Ticket, noEpoch)
		return
	}
	if req.Epoch = t.epoch; req.Verb == claim.Yield && !l.retiring.Load() {
		l.clients.forget(ctx, h, req.Ticket, t.epoch)
	} else {
		req.Verb = claim.Release
		defer l.clients.forget(ctx, h, req.Ticket, noEpoch)
	}
	if _, err := t.askHome(ctx, h, req); claim.IsLater(err) && req.Verb == claim.Release {
		go t.abandon(claimKey{h, req.Holder}, req.Serial)
	}
}

func recallNotice(key claimKey, serial uint64) forward.Notice {
	return forward.Notice{Topic: claim.Recall, Handle: key.file, Args: []int64{int64(key.holder), int64(serial)}}
}

// passRecall hands a home's recall to the holder. If that is no client of this node any more, it tells the home.
func (t *term) passRecall(key claimKey, serial uint64) {
	l := t.layer
	l.clients.mu.Lock()
	own := l.clients.claims[key]
	l.clients.mu.Unlock()
	if own == nil {
		go t.abandon(key, serial)
		return
	}
	_ = l.cfg.Notify(own.session, recallNotice(key, own.serial)) // the next try of whoever waits repeats it
}

// abandon takes a claim from its home. It tries for as long as the term lasts.
func (t *term) abandon(key claimKey, serial uint64) {
	req := claim.Request{Ticket: claim.Ticket{Holder: key.holder, Serial: serial, Epoch: t.epoch}, Verb: claim.Abandon}
	for t.layer.life.Err() == nil && t.objection == "" {
		if _, err := t.askHome(t.ctx, key.file, req); !claim.IsLater(err) || await.Sleep(t.ctx, t.layer.cfg.Lease/10) != nil {
			return
		}
	}
}

// patrolClaims recalls the claims from other epochs, and drops those of sessions that have ended.
func (l *Layer) patrolClaims() {
	t, _ := l.current()
	c, ended := &l.clients, map[claimKey]*clientClaim{}
	c.mu.Lock()
	if time.Since(c.lookedAt) > l.cfg.Lease/4 { // the node has stalled, and has not read its clients' frames
		c.excusedAt = time.Now()
	}
	c.lookedAt = time.Now()
	for key, own := range c.claims {
		switch {
		case own.session.Err() == nil && (t == nil || own.epoch != t.epoch || l.retiring.Load()):
			_ = l.cfg.Notify(own.session, recallNotice(key, own.serial)) // the next round repeats it
		case own.session.Err() != nil && !l.retiring.Load() && c.lookedAt.Sub(c.excusedAt) > l.failoverTime():
			ended[key] = own
		}
	}
	maps.DeleteFunc(c.claims, func(key claimKey, _ *clientClaim) bool { return ended[key] != nil })
	c.mu.Unlock()
	if t != nil && len(ended) > 0 {
		go func() {
			for key, own := range ended {
				t.abandon(key, own.serial)
			}
		}()
	}
}

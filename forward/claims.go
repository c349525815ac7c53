package forward

import (
	"context"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// This file carries what package claim describes.

func claimCall() definition {
	return definition{
		name: "claim", class: reads, // its serial makes a late or repeated one harmless
		arguments: func(c *codec, r *request) {
			c.handle(&r.handle)
			c.record(func() {
				c.ticket(&r.claim.Ticket)
				unsigned(c, &r.claim.Verb)
				unsigned(c, &r.claim.Want)
				c.extent(&r.claim.Extent)
				c.text(&r.claim.Path)
				list(c, &r.claim.Locks, claim.MaxLocks, "locks", (*codec).lock)
				c.flag(&r.claim.Test)
				c.signed(&r.claim.Since)
			})
		},
		results: func(c *codec, r *reply) {
			unsigned(c, &r.answer.Mode)
			unsigned(c, &r.answer.Epoch)
			unsigned(c, &r.answer.Member)
			c.lock(&r.answer.Conflict)
		},
		serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
			j.rep.answer, err = claim.Call(ctx, fsys, j.req.handle, j.req.claim)
			return err
		},
	}
}

// ticket handles an array that is empty for an ordinary call.
func (c *codec) ticket(t *claim.Ticket) {
	c.record(func() {
		if c.reading || *t != (claim.Ticket{}) {
			unsigned(c, &t.Holder)
			unsigned(c, &t.Serial)
			unsigned(c, &t.Epoch)
			unsigned(c, &t.Mode)
			c.flag(&t.Relayed)
			unsigned(c, &t.Group)
		}
	})
}

// sharing handles the arguments that featureSharing adds.
func (c *codec) sharing(r *request) {
	switch {
	case r.op.definition().takesTicket:
		c.ticket(&r.claim.Ticket)
	case r.op == opLock:
		c.flag(&r.retake)
	}
}

// addTicket puts into a request what its context says about claims.
func addTicket(ctx context.Context, req *request) {
	switch {
	case req.op.definition().takesTicket:
		req.claim.Ticket = claim.TicketOf(ctx)
	case req.op == opLock:
		req.retake = claim.IsRetake(ctx)
	}
}

// withTicket is the server's counterpart of addTicket.
func (j *job) withTicket(ctx context.Context) (context.Context, error) {
	switch ticket := j.req.claim.Ticket; {
	case ticket.Relayed && j.conn.hasUserKeyOnly():
		return nil, zoidfs.Errorf(syscall.EACCES, "only the site key may speak for an I/O node")
	case ticket.Holder != 0 && j.req.op != opClaim:
		if ticket.Serial != j.conn.session.id {
			ticket.Group = 0
		}
		return claim.WithTicket(ctx, ticket), nil
	case j.req.retake:
		return claim.WithRetake(ctx), nil
	}
	return ctx, nil
}

// Claim is iofwd's own call for files that ranks share. Programs have no use for it.
func (c *Client) Claim(ctx context.Context, h zoidfs.Handle, req claim.Request) (answer claim.Answer, err error) {
	err = c.do(ctx, opClaim, func(k *call) { k.req.handle, k.req.claim = h, req }, func(r *reply) { answer = r.answer })
	return answer, err
}

// Assured returns the session, and for how much longer the node is sure to keep it even if nothing more is
// heard. That is most of a lease after the latest stamp that the node is known to have got back.
func (c *Client) Assured() (session uint64, left time.Duration) {
	now := c.standing.Load()
	return now.session, max(now.lease*3/4-c.clock.sinceRenewal(), 0)
}

// standing is what Assured needs without Client.mu, since every write of a rank asks.
type standing struct {
	session uint64
	lease   time.Duration // 0 between connections
}

package forward

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

type callState uint8

const (
	unsent    callState = iota // or its connection has ended
	sent                       // its caller is waiting
	abandoned                  // its caller has left
	receiving                  // the reply is being read into it
	answered
)

// A call is one slot of the client, and the request that is in it.
type call struct {
	codec codec
	req   request
	rep   reply
	data  [][]byte // the payload to send, or the buffers for that of a read's reply
	into  [][]byte // the buffers for the payload of a message's reply

	only    uint64 // the session in which it must be sent, or 0 for any
	before  *call  // the piece of the same write that must be sent first, while this one is started
	frame   []byte
	vector  [][]byte
	payload int
	started time.Time     // if calls are observed
	wake    chan struct{} // it has its credit, or its outcome

	// Guarded by Client.mu.
	id      uint64
	cost    int
	room    int // for the reply's payload
	state   callState
	link    *link  // on which it is in flight
	session uint64 // in which it may have been done, or 0
	repeat  bool   // that was on an earlier connection
	queued  dlist.Node[call]
}

func newCall(slot int) *call {
	k := &call{id: uint64(slot), wake: make(chan struct{}, 1)}
	k.queued.Value = k
	return k
}

// acquire returns a free slot, which the caller must release.
func (c *Client) acquire(ctx context.Context, o op) (*call, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if k := c.tryAcquire(o); k != nil {
		return k, nil
	}
	select {
	case k := <-c.idle:
		k.req.reset(o)
		return k, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *Client) tryAcquire(o op) *call {
	var k *call
	select {
	case k = <-c.idle:
	default: // a group has thousands of connections, most of which need one slot
		c.mu.Lock()
		defer c.mu.Unlock()
		slot := slices.Index(c.calls[:], nil)
		if slot < 0 {
			return nil
		}
		k = newCall(slot)
		c.calls[slot] = k
	}
	k.req.reset(o)
	return k
}

// release gives up a slot. If the request is still in flight, the slot comes
// free when it no longer is.
func (c *Client) release(k *call) {
	c.mu.Lock()
	if k.state == receiving { // into buffers that the caller is about to take back
		c.mu.Unlock()
		<-k.wake
		c.mu.Lock()
	}
	defer c.mu.Unlock()
	if k.state != answered {
		c.queueLetGo(k.req.letGo...)
	}
	clear(k.data)
	k.data, k.into, k.req.args = k.data[:0], nil, nil
	if k.state != sent {
		c.recycle(k)
		return
	}
	if k.state = abandoned; k.req.op.mutates() {
		c.abandoned++
	}
}

func (c *Client) recycle(k *call) {
	select {
	case <-k.wake:
	default:
	}
	k.state, k.session, k.only = unsent, 0, 0
	c.idle <- k
}

// conclude ends a request's flight.
func (c *Client) conclude(k *call, outcome callState) {
	k.link = nil
	if k.state != abandoned {
		k.state = outcome
		k.wake <- struct{}{}
		return
	}
	if k.req.op.mutates() {
		c.abandoned--
		c.announce()
	}
	c.recycle(k)
}

// cutOff follows the end of the connection on which k is in flight.
func (c *Client) cutOff(k *call, farewell bool) {
	if farewell && !k.repeat {
		k.session = 0
	}
	c.conclude(k, unsent)
}

// start sends a new request.
func (c *Client) start(ctx context.Context, k *call) error {
	if err := cmp.Or(c.sign(ctx, &k.req), addRiders(ctx, &k.req)); err != nil {
		return err
	}
	c.addHolds(ctx, &k.req)
	addTicket(ctx, &k.req)
	if c.opts.Observe != nil {
		k.started = time.Now()
	}
	k.encode(featureSet(c.features.Load()))
	if k.payload = 0; k.req.op.definition().takesPayload {
		k.payload = sizeOf(k.data)
	}
	c.mu.Lock()
	k.id, k.room, k.cost = k.id+slots, k.req.room(), k.frameCost()
	return c.send(ctx, k)
}

// encode makes the frame for a connection with those features.
func (k *call) encode(features featureSet) {
	k.req.features = features
	k.frame = k.codec.encode(&k.req)
}

func (k *call) frameCost() int { return k.req.cost(len(k.frame)-prefixSize, k.payload) }

// sign says for whom a request is made.
func (c *Client) sign(ctx context.Context, req *request) error {
	u := zoidfs.UserOf(ctx)
	if u == nil && c.opts.UserOf != nil {
		u = c.opts.UserOf(req.handle, req.op.mutates() || req.claim.Want >= claim.Writing)
	}
	if c.peer {
		return nil
	}
	u = cmp.Or(u, c.self)
	if len(u.Groups) > zoidfs.MaxGroups {
		return zoidfs.Errorf(syscall.EINVAL, "%d groups are more than the limit of %d", len(u.Groups), zoidfs.MaxGroups)
	}
	req.user, req.hasUser = zoidfs.User{UID: u.UID, GID: u.GID, Groups: append(req.user.Groups[:0], u.Groups...)}, true
	return nil
}

// send sends a request when it may go. It is entered with c.mu held, and lets go
// of it.
func (c *Client) send(ctx context.Context, k *call) error {
	l, err := c.admit(ctx, k)
	if err != nil {
		if k.doubt() != nil && errors.Is(err, zoidfs.ErrUnreachable) {
			err = fmt.Errorf("%w; whether the call took effect is unknown", err)
		}
		c.mu.Unlock()
		return err
	}
	k.state, k.link, k.repeat, k.session = sent, l, k.session != 0, c.session
	c.wrote = c.wrote || k.req.op.mutates()
	(&prefix{
		kind: kindRequest, op: k.req.op, header: len(k.frame) - prefixSize, payload: k.payload,
		credit: k.cost, id: k.id,
	}).put(k.frame)
	c.mu.Unlock()

	k.vector = append(k.vector[:0], k.frame)
	if k.payload > 0 {
		k.vector = append(k.vector, k.data...)
	}
	l.send(k.vector)
	clear(k.vector)
	return nil
}

// doubt returns an error if k may have been done, and another session must not do
// it again.
func (k *call) doubt() error {
	if k.session != 0 && !k.req.repeatable() {
		return zoidfs.ErrUnknownOutcome
	}
	return nil
}

// stopped reports whether a request that has been started is cut off or has failed.
func (k *call) stopped() bool {
	return k.state == unsent || k.state == answered && k.rep.fault.code != 0
}

// admit waits for a connection and for credit on it.
func (c *Client) admit(ctx context.Context, k *call) (*link, error) {
	for {
		l, changed := c.link, c.changed
		switch {
		case c.failure != nil:
			return nil, c.failure
		case l == nil:
		case !allows(ctx, c.session) || k.only != 0 && k.only != c.session:
			return nil, cmp.Or(k.doubt(), zoidfs.ErrLost)
		case k.session != c.session && k.doubt() != nil:
			return nil, k.doubt()
		case !l.welcome.knows(k.req.op):
			return nil, errUnknownCall(k.req.op)
		case k.req.needsRiders() && !l.welcome.features.has(featureRiders):
			return nil, rider.ErrChanged
		case k.req.features != l.welcome.features: // the client has moved to a node of another version
			k.encode(l.welcome.features)
			k.cost = k.frameCost()
			continue
		case k.before != nil && k.before.stopped():
			return nil, errOutOfTurn
		case c.abandoned > 0 && k.req.op.mutates(): // or one of those might land after it
		case l.take(k):
			return l, nil
		default:
			if err := c.awaitCredit(ctx, l, k); err != nil || c.link == l {
				return l, err
			}
			continue
		}
		c.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		c.mu.Lock()
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
}

// awaitCredit returns nil when k has its credit or l has ended.
func (c *Client) awaitCredit(ctx context.Context, l *link, k *call) error {
	c.mu.Unlock()
	select {
	case <-k.wake:
		c.mu.Lock()
		return nil
	case <-l.dead:
	case <-ctx.Done():
	}
	c.mu.Lock()
	if k.queued.List() == nil {
		<-k.wake
		l.credit.free += k.cost
	}
	k.queued.Remove()
	l.balance()
	return ctx.Err()
}

// await waits for the reply to a request that has been started, and sends the
// request again if its connection ends first.
func (c *Client) await(ctx context.Context, k *call) error {
	for {
		select {
		case <-k.wake:
		case <-ctx.Done():
			return ctx.Err()
		}
		if k.state == answered {
			if c.opts.Observe != nil {
				c.opts.Observe(k.req.op.String(), k.payload+k.rep.payload, time.Since(k.started))
			}
			return k.rep.fault.err()
		}
		c.mu.Lock()
		if err := c.send(ctx, k); err != nil {
			return err
		}
	}
}

// do makes one call. Prepare fills in the request, and collect, which may be
// nil, takes the results if there is no error.
func (c *Client) do(ctx context.Context, o op, prepare func(*call), collect func(*reply)) error {
	k, err := c.acquire(ctx, o)
	if err != nil {
		return err
	}
	defer c.release(k)
	prepare(k)
	if err := c.start(ctx, k); err != nil {
		return err
	}
	if err := c.await(ctx, k); err != nil {
		return err
	}
	if k.req.wantDir {
		rider.PathOf(ctx).Dirs = k.rep.dirs
	}
	if collect != nil {
		collect(&k.rep)
	}
	return nil
}

package forward

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/bufpool"
)

// errHangUp ends a connection about which there is nothing to say.
var errHangUp = errors.New("hang up")

// A receiver puts frames together from whatever pieces arrive. It takes all of
// gnet's input every time, so that nothing is buffered twice.
type receiver struct {
	raw    [prefixSize]byte
	prefix prefix
	header *bufpool.Buffer
	job    *job // of the request that is arriving

	part part
	rest []byte // what is missing of that part
}

type part uint8

const (
	partPrefix part = iota
	partHeader
	partPayload
)

func (c *conn) receive() error {
	in := &c.in
	data, _ := c.gc.Next(-1) // all there is
	if len(data) == 0 {
		return nil
	}
	for len(data) > 0 && !c.ended {
		if in.rest == nil {
			in.rest = in.raw[:]
		}
		n := copy(in.rest, data)
		data = data[n:]
		if err := c.advance(n); err != nil {
			return err
		}
	}
	for in.part == partPayload && !c.ended {
		n, _ := unix.Read(c.gc.Fd(), in.rest) // gnet's next read meets the same end or error
		if n <= 0 {
			break
		}
		if err := c.advance(n); err != nil {
			return err
		}
	}
	return nil
}

// advance follows the arrival of n more bytes.
func (c *conn) advance(n int) error {
	in := &c.in
	for in.rest = in.rest[n:]; len(in.rest) == 0; {
		switch in.part {
		case partPrefix:
			if err := c.acceptPrefix(); err != nil {
				return err
			}
			in.header = bufpool.Get(in.prefix.header)
			in.part, in.rest = partHeader, in.header.Bytes
		case partHeader:
			in.part = partPayload
			if in.prefix.payload > 0 {
				in.job.data = bufpool.Get(in.prefix.payload)
				in.rest = in.job.data.Bytes
			}
		case partPayload:
			in.part, in.rest = partPrefix, in.raw[:]
			err := c.handle(in.header.Bytes)
			bufpool.Put(in.header)
			return err
		}
	}
	return nil
}

// acceptPrefix checks that the client may send a frame before taking any of it.
func (c *conn) acceptPrefix() (err error) {
	in := &c.in
	if c.session == nil {
		in.prefix, err = parseHandshakePrefix(&in.raw)
		return err
	}
	if in.prefix, err = parsePrefix(&in.raw); err != nil {
		return err
	}
	p := &in.prefix
	if p.stamp != 0 {
		c.session.lease.Renew(time.Duration(p.stamp))
	}
	slot := uint64(1) << (p.id % slots)
	switch {
	case p.kind != kindRequest && (p.header > maxHandshakeHeader || p.payload > 0):
		return fmt.Errorf("a frame of kind %d has no room for %d bytes", p.kind, p.header+p.payload)
	case p.kind != kindRequest:
		return nil
	case p.header+p.payload > p.credit || c.used+p.credit > c.window():
		return fmt.Errorf("a request of %d bytes exceeds the client's credit", max(p.credit, p.header+p.payload))
	case c.busy&slot != 0:
		return fmt.Errorf("request %d takes a slot that is in use", p.id)
	}
	c.used, c.busy = c.used+p.credit, c.busy|slot
	in.job = newJob(c, p)
	return nil
}

func (c *conn) handle(header []byte) error {
	if c.session == nil {
		return c.shakeHands(header)
	}
	switch p := &c.in.prefix; p.kind {
	case kindRequest:
		return c.request(header)
	case kindPing:
		if c.session.lease.Expired() { // a pong says that the ping has renewed the lease
			return errExpired
		}
		stamp, epoch := c.session.readClock()
		c.frames = prefix{kind: kindPong, id: uint64(epoch), stamp: stamp}.appendTo(c.frames)
		return nil
	case kindWant:
		return c.server.budget.want(c, p.credit)
	case kindReturn:
		return c.server.budget.giveBack(c, p.credit)
	case kindAcknowledge:
		return c.acknowledgeNotice()
	case kindGoodbye:
		if c.session.locked.Load() { // uncommitted bytes must not outlast the locks
			c.session.lease.Revoke()
		}
		c.session.lease.Release()
		return errHangUp
	default:
		return fmt.Errorf("unexpected frame of kind %d", p.kind)
	}
}

func (c *conn) request(header []byte) error {
	j := c.in.job
	c.in.job = nil
	c.server.requests.Add(1)
	if c.server.opts.Observe != nil {
		j.arrived = time.Now()
	}
	err := j.parse(header)
	if err == nil {
		c.server.noteHolds(c.session, &j.req)
		j.ctx, err = c.identify(&j.req)
	}
	if j.req.op.definition().inPieces {
		c.startWrite(j, err)
	} else {
		c.start(j, err)
	}
	if c.readyBytes >= flushBytes {
		return c.flush()
	}
	return nil
}

// start runs j or leaves it to the workers, unless there is a refusal to answer it with.
func (c *conn) start(j *job, refusal error) {
	if refusal != nil {
		for p := j; p != nil; p = p.joined {
			p.answer(refusal)
		}
	} else if !c.peer.submit(j) {
		return
	}
	c.ready, c.readyBytes = append(c.ready, j), c.readyBytes+j.rep.payload
	if j.req.op.definition().inPieces {
		c.endWrite(j)
	}
}

// shakeHands is the server's side of the handshake.
func (c *conn) shakeHands(header []byte) error {
	s := c.server
	switch got := c.in.prefix.kind; {
	case got == kindHello && c.transcript == nil:
		var h hello
		if err := new(codec).decode(header, &h); err != nil {
			return err
		}
		if h.newest < oldestVersion || h.oldest > newestVersion {
			return fmt.Errorf("the client speaks protocol versions %d to %d, and the I/O node %d to %d",
				h.oldest, h.newest, oldestVersion, newestVersion)
		}
		var err error
		if c.key, err = c.expectKey(h.claim); err != nil {
			return err
		}
		// Only the holder of the same key can resume a session.
		digest := sha256.Sum256(append(h.client[:], h.claim...))
		c.client, c.name = clientID(digest[:]), h.name[:min(len(h.name), maxName)]
		c.features = h.features & allFeatures
		frame := handshakeFrame(kindChallenge, &challenge{min(h.newest, newestVersion), newNonce(), terms{c.features, uint32(numOps)}})
		c.transcript.add(header)
		c.transcript.add(frame[prefixSize:])
		c.frames = append(c.frames, frame...)
		return nil

	case got == kindProof && c.transcript != nil:
		var p proof
		if err := new(codec).decode(header, &p); err != nil {
			return err
		}
		if !c.transcript.proves(p, c.key, "client") {
			return ErrWrongKey
		}
		if err := s.attach(c); err != nil {
			return err
		}
		stamp, epoch := c.session.readClock()
		w := welcome{
			proof: c.transcript.prove(c.key, "server"), session: c.session.id, lease: int64(s.opts.Lease),
			place: s.place, stamp: stamp, epoch: epoch,
		}
		c.transcript, c.frames = nil, append(c.frames, handshakeFrame(kindWelcome, &w)...)
		return nil

	default:
		return errNotIofwd
	}
}

package forward

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// flushBytes is how much of replies may gather before they are sent.
	flushBytes = 256 << 10
	// controlSlack is the room for frames that take no credit.
	controlSlack = 8<<10 + maxNotices*maxNoticeFrame
)

var errUnread = errors.New("the client spends credit for replies that it has not read")

// A conn is the server's end of a connection. This file has its life and its
// output; receive.go has its input.
type conn struct {
	server *Server
	remote string
	opened time.Time
	link   dlist.Node[conn] // in Server.strangers
	gone   chan struct{}    // closed with the connection

	// Only the event loop uses these, but gc, peer and session never change
	// once a job refers to the connection.
	gc         gnet.Conn
	in         receiver
	transcript transcript
	client     clientID
	name       string
	key        []byte       // that the client must prove
	keyUser    *zoidfs.User // for whom alone it speaks, if it is a user key
	features   featureSet
	caller     caller
	peer       *peer
	session    *session
	used       int           // credit of the requests that are not yet answered
	busy       uint64        // their slots
	pieces     *[slots]piece // made for the first write
	ready      []*job        // answered, and to be sent
	readyBytes int
	remainder  [][]byte // of a reply that is partly sent
	frames     []byte   // other frames to be sent
	vector     [][]byte
	ended      bool

	loan    loan
	working atomic.Int32 // jobs given to the scheduler, and one while it is open

	// mu guards what other goroutines leave for the event loop. It comes after
	// all other locks.
	mu      sync.Mutex
	done    []*job
	control []byte
	notices int   // that the client has not acknowledged
	verdict error // why the connection must end
	woken   bool
	closed  bool
}

var errGoodbye = errors.New("goodbye")

func newConn(s *Server, remote string) *conn {
	c := &conn{server: s, remote: remote, opened: time.Now(), gone: make(chan struct{})}
	c.link.Value, c.loan.link.Value = c, c
	c.working.Store(1)
	return c
}

func (c *conn) onOpen(gc gnet.Conn) {
	c.gc = gc
	s := c.server
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns[c] = struct{}{}
	s.strangers.PushBack(&c.link)
}

func (c *conn) onClose() {
	c.ended = true
	c.mu.Lock()
	c.closed = true
	c.ready, c.done = append(c.ready, c.done...), nil
	c.mu.Unlock()
	c.retire()
	c.dropPieces()
	c.in.job.free()

	s := c.server
	s.mu.Lock()
	delete(s.conns, c)
	c.link.Remove()
	s.mu.Unlock()
	if c.peer != nil {
		c.peer.detach(c)
		s.listeners.CompareAndDelete(c.session.lease, c)
		if s.isMember { // a Peer never comes back
			c.session.lease.Revoke()
		}
	}
	c.leave()
	close(c.gone)
}

// leave counts down c.working. The loan stays out for as long as a job holds
// memory under it.
func (c *conn) leave() {
	if c.working.Add(-1) == 0 {
		c.server.budget.writeOff(c)
	}
}

// post leaves something for the event loop, and reports whether there is one.
func (c *conn) post(leave func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return false
	}
	leave()
	if !c.woken {
		c.woken = true
		_ = c.gc.Wake(nil) // fails only once the loop has ended
	}
	return true
}

// finish hands back a job that a worker has answered.
func (c *conn) finish(j *job) {
	if !c.post(func() { c.done = append(c.done, j) }) {
		j.free()
	}
	c.leave()
}

func (c *conn) tell(k kind, credit int) {
	c.post(func() { c.control = prefix{kind: k, credit: credit}.appendTo(c.control) })
}

// dismiss ends the connection, and tells the client why.
func (c *conn) dismiss(reason error) {
	c.post(func() {
		if c.verdict == nil {
			c.verdict = reason
		}
	})
}

// sayGoodbye ends the connection after the replies that are due.
func (c *conn) sayGoodbye() { c.dismiss(errGoodbye) }

// onTraffic reports whether the connection stays open.
func (c *conn) onTraffic() bool {
	err := c.receive()
	if !c.ended {
		err = errors.Join(err, c.flush())
	}
	switch {
	case c.ended || err == nil:
		return true
	case errors.Is(err, errHangUp), len(c.remainder) > 0: // it would be taken for part of that reply
	case errors.Is(err, errGoodbye):
		if c.session != nil && !c.session.lease.Expired() {
			_, _ = c.gc.Write(prefix{kind: kindGoodbye}.appendTo(nil))
		}
	default:
		c.server.refused.Add(1)
		if !errors.Is(err, errSuspended) {
			c.server.warn("closed a connection", "client", c.remote, "cause", err)
		}
		_, _ = c.gc.Write(handshakeFrame(kindRefusal, &refusal{text: err.Error(), wrongKey: errors.Is(err, ErrWrongKey)}))
	}
	return c.ended
}

// flush sends all that is due in one write.
func (c *conn) flush() error {
	c.mu.Lock()
	inline := len(c.ready)
	c.ready, c.done = append(c.ready, c.done...), c.done[:0]
	c.frames, c.control = append(c.frames, c.control...), c.control[:0]
	c.woken = false
	verdict := c.verdict
	c.mu.Unlock()
	for _, j := range c.ready[inline:] {
		if j.req.op.definition().inPieces {
			c.endWrite(j)
		}
	}

	var stamp uint64
	if c.session != nil {
		// A reply may rest on writes that an expiry has dropped since.
		if c.session.lease.Expired() {
			return cmp.Or(verdict, errExpired)
		}
		stamp = uint64(c.session.lease.Age())
	}
	vector := c.vector[:0]
	vector, c.remainder = append(vector, c.remainder...), c.remainder[:0]
	if len(c.frames) > 0 {
		vector = append(vector, c.frames)
	}
	for _, j := range c.ready {
		vector = j.appendReply(vector, stamp)
	}
	if len(vector) > 0 { // gnet copies what the socket does not take, and closes on an error
		_, _ = c.gc.Writev(vector)
	}
	clear(vector)
	c.vector, c.frames = vector, c.frames[:0]
	c.retire()
	if !c.ended && c.used+c.gc.OutboundBuffered() > c.window()+controlSlack {
		return errUnread
	}
	return verdict
}

func (c *conn) retire() {
	for _, j := range c.ready {
		c.used -= j.cost
		c.busy &^= 1 << j.slot()
		j.free()
	}
	c.ready, c.readyBytes = c.ready[:0], 0
}

func (c *conn) window() int { return baseWindow + int(c.loan.amount.Load()) }

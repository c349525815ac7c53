package forward

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/iovec"
)

var (
	errFarewell = errors.New("it was shut down")
	errSilent   = errors.New("it has been silent")
)

// maxPings bounds the pings that are unanswered. A lease has eight.
const maxPings = 64

// A link is the client's end of a connection.
type link struct {
	client  *Client
	node    int // index of its address
	id      clientID
	conn    net.Conn
	welcome welcome
	lease   time.Duration
	dead    chan struct{}
	nudge   chan struct{} // credit frames are due
	notices chan Notice   // nil without featureNotices
	stamp   atomic.Uint64 // the latest from the server

	pings chan uint64 // the stamps of the pings that are unanswered, oldest first

	credit credit // guarded by Client.mu

	sending sync.Mutex
	vector  net.Buffers
	control []byte

	// Only the goroutine that receives uses these.
	in       *bufio.Reader
	heard    time.Time
	deadline time.Time
	raw      [prefixSize]byte
	header   []byte
}

func newLink(c *Client, node int, id clientID, conn net.Conn, w welcome) *link {
	// A stamp that waits in the socket renews nothing.
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) {
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxPayload)
			})
		}
	}
	l := &link{
		client: c, node: node, id: id, conn: conn, welcome: w, lease: time.Duration(w.lease),
		dead: make(chan struct{}), nudge: make(chan struct{}, 1), pings: make(chan uint64, maxPings),
		credit: credit{free: baseWindow},
		heard:  time.Now(),
	}
	if w.features.has(featureNotices) {
		l.notices = make(chan Notice, maxNotices)
	}
	buffer := 16 << 10
	if c.peer {
		buffer = 512
	}
	if c.silence > 0 {
		l.lease = min(l.lease, c.silence)
	}
	l.in = bufio.NewReaderSize(l, buffer)
	return l
}

// send writes a frame, given in pieces. On an error it closes the connection, for
// receive to report.
func (l *link) send(pieces [][]byte) {
	l.sending.Lock()
	defer l.sending.Unlock()
	restamp(pieces[0], l.stamp.Load())
	l.vector = pieces
	if _, err := l.vector.WriteTo(l.conn); err != nil {
		l.closeWrite()
	}
}

func (l *link) sendControl(frames ...prefix) {
	l.sending.Lock()
	defer l.sending.Unlock()
	l.control = l.control[:0]
	for _, p := range frames {
		if p.stamp = l.stamp.Load(); p.kind == kindPing {
			select {
			case l.pings <- p.stamp:
			default: // one more would tell the node nothing
				continue
			}
		}
		l.control = p.appendTo(l.control)
	}
	if _, err := l.conn.Write(l.control); err != nil {
		l.closeWrite()
	}
}

// closeWrite leaves what the server has already said to be read.
func (l *link) closeWrite() {
	_ = l.conn.(interface{ CloseWrite() error }).CloseWrite()
}

// keepAlive sends the frames that belong to no call.
func (l *link) keepAlive() {
	tick := time.NewTicker(l.lease / 8)
	defer tick.Stop()
	// A resumed session may have little time left, so a stamp is fetched at
	// once, and returned as soon as it arrives.
	l.sendControl(prefix{kind: kindPing})
	for {
		ping := false
		select {
		case <-l.dead:
			return
		case <-l.nudge:
		case <-tick.C:
			ping = true
		}
		frames := make([]prefix, 0, 3)
		l.client.mu.Lock()
		frames = l.credit.due(frames, ping)
		l.client.mu.Unlock()
		if ping || len(frames) == 0 {
			frames = append(frames, prefix{kind: kindPing})
		}
		l.sendControl(frames...)
	}
}

func (l *link) wakeSender() {
	select {
	case l.nudge <- struct{}{}:
	default:
	}
}

// Read reads from the connection, and gives up after most of a lease of silence.
func (l *link) Read(p []byte) (int, error) {
	if l.client.peer {
		return l.readPatiently(p)
	}
	if silence := l.lease * 3 / 4; time.Until(l.deadline) < silence-l.lease/8 {
		l.deadline = time.Now().Add(silence)
		_ = l.conn.SetReadDeadline(l.deadline) // on a closed connection the read fails too
	}
	return l.conn.Read(p)
}

// readPatiently counts short waits rather than time. A batch system may suspend a
// whole job, whose members must not then take each other for dead.
func (l *link) readPatiently(p []byte) (n int, err error) {
	const waits = 4
	for range waits {
		if wait := l.lease / waits; time.Until(l.deadline) < wait-wait/8 {
			l.deadline = time.Now().Add(wait)
			_ = l.conn.SetReadDeadline(l.deadline) // on a closed connection the read fails too
		}
		if n, err = l.conn.Read(p); !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	return n, err
}

// receive handles frames until the connection fails, and returns why it did.
func (l *link) receive() error {
	for {
		err := l.receiveFrame()
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return fmt.Errorf("%w for %v", errSilent, time.Since(l.heard).Round(time.Millisecond))
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return errors.New("it closed the connection")
		case err != nil:
			return err
		}
	}
}

func (l *link) receiveFrame() error {
	if _, err := io.ReadFull(l.in, l.raw[:]); err != nil {
		return err
	}
	p, err := parsePrefix(&l.raw)
	if err != nil {
		return err
	}
	l.heard = time.Now()
	if p.kind == kindPong {
		l.client.clock.epoch = int64(p.id)
	}
	if p.stamp != 0 {
		l.client.clock.hear(p.stamp, l.heard)
	}
	if p.kind == kindPong {
		select {
		case stamp := <-l.pings:
			l.client.clock.renew(stamp)
		default:
		}
	}
	if p.stamp != 0 && l.stamp.Swap(p.stamp) == 0 {
		l.wakeSender()
	}
	l.header = slices.Grow(l.header[:0], p.header)[:p.header]
	if _, err := io.ReadFull(l.in, l.header); err != nil {
		return err
	}
	if p.kind == kindReply {
		return l.receiveReply(&p)
	}
	switch {
	case p.payload > 0:
	case p.kind == kindPong:
		return nil
	case p.kind == kindGrant || p.kind == kindRecall:
		l.client.mu.Lock()
		defer l.client.mu.Unlock()
		l.hear(p.kind, p.credit)
		return nil
	case p.kind == kindNotice && l.notices != nil:
		return l.receiveNotice()
	case p.kind == kindGoodbye:
		return errFarewell
	case p.kind == kindRefusal:
		return refused(l.header)
	}
	return fmt.Errorf("unexpected frame of kind %d", p.kind)
}

func (l *link) receiveReply(p *prefix) error {
	c := l.client
	c.mu.Lock()
	k := c.calls[p.id%slots]
	if k == nil || k.link != l || k.id != p.id || p.payload > k.room {
		c.mu.Unlock()
		return fmt.Errorf("reply %d matches no request", p.id)
	}
	wanted := k.state == sent
	if wanted {
		k.state = receiving
	}
	c.mu.Unlock()

	var err error
	if wanted {
		err = l.fill(k, p.payload)
	} else {
		_, err = l.in.Discard(p.payload)
	}
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	l.refund(k.cost)
	c.conclude(k, answered)
	return nil
}

// fill reads a reply into its call, and the payload straight into the caller's
// buffers.
func (l *link) fill(k *call, payload int) error {
	k.rep = reply{op: k.req.op, payload: payload}
	if err := k.codec.decode(l.header, &k.rep); err != nil {
		return err
	}
	into := iovec.Over(k.into)
	if !k.req.op.definition().takesPayload {
		into = iovec.Over(k.data)
	}
	for payload > 0 {
		n, err := io.ReadFull(l.in, into.Next(payload))
		if err != nil {
			return err
		}
		payload -= n
	}
	return nil
}

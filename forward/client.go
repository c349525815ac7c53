package forward

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// DefaultTimeout is how long calls wait for an I/O node by default.
const DefaultTimeout = 5 * time.Minute

var errClientClosed = fmt.Errorf("connection to the I/O node: %w", fs.ErrClosed)

// ClientOptions configure a Client.
type ClientOptions struct {
	// Addresses lists the pset's own I/O node, then those to fail over to. Each
	// is HOST:PORT or unix:PATH. All must export the same directory.
	Addresses []string
	// Key is the secret that both sides prove.
	Key []byte
	// Timeout is how long calls wait while no node answers. After that they
	// fail with zoidfs.ErrUnreachable until one does.
	Timeout time.Duration
	// UserOf, if set, is asked for whom to make a call on a file when its context has no user. By
	// default that is the user of the process, or of the key.
	UserOf func(h zoidfs.Handle, writing bool) *zoidfs.User
	// Observe, if set, is told of each call that is answered.
	Observe Observer
	// OnNotice, if set, asks the node for notices; see [Server.Notify]. It is given one at a time. It may
	// make calls, but must not call Close, which waits for it.
	OnNotice func(Notice)
	// Logger hears when a node is lost and when one is found. It may be nil.
	Logger *slog.Logger
}

// A Client is the FS of an I/O node. It reconnects and fails over by itself.
//
// A call that is cancelled while its bytes are moving returns when they have
// moved, or when the node is given up for lost.
type Client struct {
	opts ClientOptions
	idle chan *call

	self  *zoidfs.User
	clock nodeClock

	// features holds those of the latest connection, so that a request can be encoded without mu.
	features atomic.Uint64
	standing atomic.Pointer[standing]

	// Those of a Peer.
	peer    bool
	silence time.Duration

	localHost string

	life    context.Context // ends with Close
	end     context.CancelFunc
	running sync.WaitGroup

	// mu guards what follows, and the states of calls and credits.
	mu        sync.Mutex
	calls     [slots]*call  // made as they are needed
	link      *link         // nil while there is no connection
	changed   chan struct{} // closed when any of these fields changes
	session   uint64
	verifier  uint64 // of the latest write in this session, or 0
	grace     time.Time
	wrote     bool     // a mutation has been sent in this session
	abandoned int      // mutations in flight whose callers have left
	letGo     []uint64 // holds whose end the node has not been told
	lettingGo bool     // a timer will send them
	failure   error    // what calls fail with: no node answers, or Close
}

var (
	_ zoidfs.FS    = (*Client)(nil)
	_ zoidfs.Clock = (*Client)(nil)
)

// Dial connects to the first node that answers, and fails if none does. The
// context governs only that.
func Dial(ctx context.Context, opts ClientOptions) (*Client, error) {
	c, err := newClient(opts)
	if err == nil {
		err = c.dial(ctx)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

func newClient(opts ClientOptions) (*Client, error) {
	opts.Timeout, opts.Logger = cmp.Or(opts.Timeout, DefaultTimeout), cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if len(opts.Addresses) == 0 {
		return nil, errors.New("no address of an I/O node is given")
	}
	if opts.Timeout < 0 {
		return nil, fmt.Errorf("negative timeout %v", opts.Timeout)
	}
	for _, address := range opts.Addresses {
		if err := CheckAddress(address); err != nil {
			return nil, err
		}
	}
	if err := checkKey(opts.Key); err != nil {
		return nil, err
	}
	self, err := ownUser(opts.Key)
	return &Client{opts: opts, self: self, idle: make(chan *call, slots), changed: make(chan struct{})}, err
}

func (c *Client) dial(ctx context.Context) (failures error) {
	for i := range c.opts.Addresses {
		l, err := c.connect(ctx, i, newClientID(), min(2*handshakeTime, c.opts.Timeout))
		if err == nil {
			c.life, c.end = context.WithCancel(context.Background())
			c.link, c.session = l, l.welcome.session
			c.features.Store(uint64(l.welcome.features))
			c.clock.born = l.heard
			c.clock.restart(&l.welcome, l.heard)
			c.standing.Store(&standing{c.session, l.lease})
			if local, ok := l.conn.LocalAddr().(*net.TCPAddr); ok {
				c.localHost = local.AddrPort().Addr().Unmap().String()
			}
			c.running.Go(func() { c.maintain(l) })
			if c.opts.OnNotice != nil {
				c.running.Go(c.deliverNotices)
			}
			return nil
		}
		if failures != nil {
			err = fmt.Errorf("%w; %w", failures, err)
		}
		failures = err
	}
	return failures
}

func (c *Client) connect(ctx context.Context, node int, id clientID, patience time.Duration) (*link, error) {
	network, address, _ := parseAddress(c.opts.Addresses[node]) // checked by Dial
	attempt, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("no answer within %v", patience))
	defer cancel()
	conn, err := new(net.Dialer).DialContext(attempt, network, address)
	var w welcome
	if err == nil {
		interrupt := context.AfterFunc(attempt, func() { _ = conn.Close() })
		if w, err = greet(conn, c.opts.Key, id, c.offer()); !interrupt() || err != nil {
			_, err = conn.Close(), cmp.Or(err, attempt.Err())
		}
	}
	if err != nil {
		if !errors.Is(err, ErrWrongKey) {
			err = cmp.Or(context.Cause(attempt), plainCause(err))
		}
		if !c.peer {
			address = "I/O node " + address
		}
		return nil, fmt.Errorf("cannot connect to %s: %w", address, err)
	}
	return newLink(c, node, id, conn, w), nil
}

// maintain reads from one connection after another until Close.
func (c *Client) maintain(l *link) {
	for l != nil {
		c.running.Go(l.keepAlive)
		cause := l.receive()
		if c.peer {
			c.lose(cause)
		}
		c.drop(l, errors.Is(cause, errFarewell))
		if c.life.Err() != nil {
			return
		}
		c.opts.Logger.Warn("lost the I/O node; calls wait until one answers",
			"node", c.opts.Addresses[l.node], "cause", plainCause(cause), "timeout", c.opts.Timeout)
		l = c.reconnect(l)
	}
}

// drop ends a connection. After a farewell the node has done all that it
// answered and nothing else, and will write no more.
func (c *Client) drop(l *link, farewell bool) {
	_ = l.conn.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range c.calls {
		if k != nil && k.link == l {
			c.cutOff(k, farewell)
		}
	}
	c.link, c.wrote = nil, c.wrote && !farewell
	c.standing.Store(&standing{session: c.session})
	close(l.dead)
	c.announce()
}

func (c *Client) announce() {
	close(c.changed)
	c.changed = make(chan struct{})
}

// maxPause is the longest time between two rounds of trying to reconnect.
func maxPause(lease time.Duration) time.Duration { return min(lease/20, time.Second) }

// reconnect returns a connection to replace old, or nil after Close.
func (c *Client) reconnect(old *link) *link {
	// The old node may store this client's writes until a lease after the last
	// stamp that was heard. The margin is for clocks that run at different rates.
	fenced := old.heard.Add(old.lease + old.lease/4)
	c.mu.Lock()
	if !c.wrote {
		fenced = time.Time{}
	}
	c.mu.Unlock()

	var cause error // guarded by c.mu, as is found
	found := false
	giveUp := time.AfterFunc(c.opts.Timeout, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if !found && c.failure == nil {
			c.failure = fmt.Errorf("%w: waited %v for %s (%s)", zoidfs.ErrUnreachable, c.opts.Timeout,
				strings.Join(c.opts.Addresses, ", "), cmp.Or(cause, errors.New("no answer")).Error())
			c.announce()
		}
	})
	defer giveUp.Stop()

	for pause := 2 * time.Millisecond; ; pause = min(2*pause, maxPause(old.lease)) {
		for i := range c.opts.Addresses {
			if i > 0 && time.Now().Before(fenced) {
				break
			}
			id := old.id
			if i > 0 { // so as not to resume a session there that knows nothing of the time since
				id = newClientID()
			}
			l, err := c.connect(c.life, (old.node+i)%len(c.opts.Addresses), id, min(max(old.lease/3, time.Second), handshakeTime))
			// In the old place, a new session means that the old one is over.
			// But the address may have moved while the old node lives.
			if err == nil && l.welcome.session != old.welcome.session && l.welcome.place != old.welcome.place && time.Now().Before(fenced) {
				_ = l.conn.Close()
				continue
			}
			c.mu.Lock()
			cause, found = err, err == nil && c.adopt(l)
			c.mu.Unlock()
			if found {
				c.opts.Logger.Info("connected", "node", c.opts.Addresses[l.node], "resumed", l.welcome.session == old.welcome.session)
				return l
			}
		}
		select {
		case <-c.life.Done():
			return nil
		case <-time.After(pause):
		}
	}
}

// adopt makes l the connection, unless the client has been closed.
func (c *Client) adopt(l *link) bool {
	if c.life.Err() != nil {
		_ = l.conn.Close()
		return false
	}
	if l.welcome.session != c.session {
		c.session, c.verifier, c.wrote = l.welcome.session, 0, false
		c.grace = time.Now().Add(2 * maxPause(l.lease))
	}
	c.link, c.failure = l, nil
	c.features.Store(uint64(l.welcome.features))
	c.clock.restart(&l.welcome, l.heard)
	c.standing.Store(&standing{c.session, l.lease})
	c.announce()
	return true
}

// Session returns a number that changes when the client loses its session, and
// with it its locks.
func (c *Client) Session() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.session
}

// LocalHost returns the address from which the first connection was made, or nothing if that was to
// a unix socket.
func (c *Client) LocalHost() string { return c.localHost }

// Node returns a name that two clients share only if they are connected to the same I/O
// node, and the session. Between connections the name is empty.
func (c *Client) Node() (name string, session uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != nil {
		name = c.link.welcome.place
	}
	return name, c.session
}

// AwaitSession waits until the session is another than old, and returns it.
func (c *Client) AwaitSession(old uint64) (uint64, error) {
	for {
		c.mu.Lock()
		session, changed := c.session, c.changed
		c.mu.Unlock()
		if session != old {
			return session, nil
		}
		select {
		case <-changed:
		case <-c.life.Done():
			return 0, errClientClosed
		}
	}
}

// Grace returns how long it may still take the node's other clients to find it
// again, after this one has, and to take back their locks.
func (c *Client) Grace() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return max(time.Until(c.grace), 0)
}

type sessionKey struct{}

// InSession returns a context whose calls are made in the given session, which
// holds the locks that they rely on, or else fail with [zoidfs.ErrLost].
func InSession(ctx context.Context, session uint64) context.Context {
	return context.WithValue(ctx, sessionKey{}, session)
}

func allows(ctx context.Context, session uint64) bool {
	only, ok := ctx.Value(sessionKey{}).(uint64)
	return !ok || only == session
}

// Close ends the session and all calls. Unless the session has used locks, the node
// still stores the writes that it has answered, but only Commit tells whether that
// worked.
func (c *Client) Close() error {
	c.mu.Lock()
	c.end()
	l := c.link
	if !c.peer || c.failure == nil { // a peer keeps the cause of its loss
		c.failure = errClientClosed
	}
	c.announce()
	c.mu.Unlock()
	if l != nil {
		_ = l.conn.SetWriteDeadline(time.Now().Add(time.Second))
		l.sendControl(prefix{kind: kindGoodbye})
		_ = l.conn.Close()
	}
	c.running.Wait()
	return nil
}

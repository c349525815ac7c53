package forward

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// Limits of a Message.
const (
	MaxData    = maxPayload // bytes in Data, and in Into
	maxArgs    = 2*maxExtents + 16
	MaxResults = 64
)

// A Message is a call from one compute node or I/O node to another. It travels as the calls of
// the file system do, but its meaning is up to the [Handler].
type Message struct {
	Verb uint8
	Args []int64
	Data [][]byte
	Err  error // news of a failure; only its errno and its text arrive

	// The handler fills all of Into, and may append to Results.
	Into    [][]byte
	Results []int64

	// NoWait tells the handler that it runs on an event loop. Rather than wait
	// it must return zoidfs.ErrWouldBlock, and is then called again elsewhere.
	NoWait bool
}

// A Handler answers messages, many at once. It finds Data and Into in one piece
// each, and keeps nothing of m. Workers and credit are bounded, so it must never
// wait for another peer, which might be waiting for it.
type Handler func(ctx context.Context, m *Message) error

// PeerOptions configure a Peer.
type PeerOptions struct {
	Address string
	Key     []byte
	// Silence, unless 0, is how long the other side may go without answering a
	// ping. Otherwise its lease decides.
	Silence time.Duration
}

// A Peer is a connection to a server that has a [Handler]. It is never made again,
// since the other side's state does not outlast it, so no message is sent twice.
type Peer struct{ client *Client }

// DialPeer connects. The context governs only that.
func DialPeer(ctx context.Context, opts PeerOptions) (*Peer, error) {
	c, err := newClient(ClientOptions{Addresses: []string{opts.Address}, Key: opts.Key})
	if err != nil {
		return nil, err
	}
	c.peer, c.silence = true, opts.Silence
	if err := c.dial(ctx); err != nil {
		return nil, err
	}
	return &Peer{c}, nil
}

// lose ends a peer's life with its connection.
func (c *Client) lose(cause error) {
	errno := syscall.ENOTCONN
	if errors.Is(cause, errSilent) {
		errno = syscall.ETIMEDOUT
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failure = cmp.Or(c.failure, zoidfs.Errorf(errno, "%v", plainCause(cause)))
	c.announce()
	c.end()
}

// Done is closed when the connection has ended.
func (p *Peer) Done() <-chan struct{} { return p.client.life.Done() }

// Err returns nil while the connection lasts, and then why it ended. That matches
// ETIMEDOUT if the other side fell silent, and [fs.ErrClosed] after Close.
func (p *Peer) Err() error {
	p.client.mu.Lock()
	defer p.client.mu.Unlock()
	if errors.Is(p.client.failure, errClientClosed) {
		return fs.ErrClosed
	}
	return p.client.failure
}

// Close ends the connection and all calls.
func (p *Peer) Close() error { return p.client.Close() }

// Send returns the handler's error, with its results in m.
func (p *Peer) Send(ctx context.Context, m *Message) error { return p.client.Send(ctx, m) }

// Send is [Peer.Send] for the handler of an I/O node. The message is sent again if the connection ends first.
func (c *Client) Send(ctx context.Context, m *Message) error {
	room := sizeOf(m.Into)
	if size := max(sizeOf(m.Data), room); size > MaxData || len(m.Args) > maxArgs {
		return fmt.Errorf("a message of %d bytes and %d arguments is past the limits of %d and %d", size, len(m.Args), MaxData, maxArgs)
	}
	var whole bool
	err := c.do(ctx, opMessage, func(k *call) {
		k.req.verb, k.req.args, k.req.limit, k.req.news = m.Verb, m.Args, uint32(room), faultOf(m.Err)
		k.data, k.into = append(k.data, m.Data...), m.Into
	}, func(r *reply) { m.Results, whole = r.results, r.payload == room })
	if err == nil && !whole {
		return errBadReply
	}
	return err
}

func sizeOf(bufs [][]byte) (n int) {
	for _, p := range bufs {
		n += len(p)
	}
	return n
}

// deliver hands a message to the server's handler.
func (j *job) deliver(ctx context.Context, handle Handler) error {
	req, m := &j.req, &j.message
	j.vector = [2][]byte{j.payload(), j.room()}
	*m = Message{Verb: req.verb, Args: req.args, Data: j.vector[:1], Err: req.news.err(), Into: j.vector[1:], NoWait: req.io.NoWait}
	err := handle(ctx, m)
	if err == nil {
		j.rep.results, j.rep.payload = m.Results, req.room()
	}
	*m = Message{}
	return err
}

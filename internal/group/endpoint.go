// Package group connects the processes of one job. It gives them requests, mail
// and reductions, and turns the death of one into an error for all.
//
// Members call each other directly, over connections that are made when first
// needed and then stay silent. Only neighbours in a tree watch each other, and
// news of a loss floods along that tree.
//
// A handler never waits for another member: workers, slots and credit are all
// bounded, so such a wait could close a circle. Whoever must wait, waits for mail.
package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/zoidfs"
)

// DefaultTimeout is how long a member may be silent, or take to turn up.
const DefaultTimeout = time.Minute

// MaxMembers bounds the size of a group.
const MaxMembers = 4096

// The verbs of the group itself. They are only ever appended.
const (
	verbJoin = iota
	verbLeave
	verbMail

	// FirstVerb is the first that a Service may use.
	FirstVerb = 16
)

// The arguments with which every message begins.
const (
	argToken = iota // which of the receiver's groups
	argFrom
	argChannel
	envelope
)

var (
	errGone = zoidfs.Errorf(syscall.ENXIO, "it has left the group")

	// ErrMalformed refuses a message that breaks the protocol.
	ErrMalformed = zoidfs.Errorf(syscall.EPROTO, "a member sent a malformed message")
)

// An Endpoint is one process's server and connections, for any number of groups.
type Endpoint struct {
	key     []byte
	timeout time.Duration
	server  *forward.Server

	mu     sync.Mutex
	groups map[int64]*Group
	links  map[string]*link // by address; nil after Close
	lobby  *lobby           // while this is a rendezvous
}

type link struct {
	dialling sync.Mutex
	peer     *forward.Peer // guarded by Endpoint.mu
}

// Listen starts an endpoint. A timeout of 0 is DefaultTimeout.
func Listen(address string, key []byte, timeout time.Duration) (*Endpoint, error) {
	e := &Endpoint{key: key, timeout: cmp.Or(timeout, DefaultTimeout), groups: map[int64]*Group{}, links: map[string]*link{}}
	var err error
	e.server, err = forward.Listen(nil, forward.ServerOptions{
		Address: address, Key: key, Handler: e.handle, Workers: 32, MaxConns: 4 * MaxMembers,
		Lease: time.Hour, // a ping on each of so many connections would be a load
	})
	if err != nil {
		return nil, err
	}
	return e, nil
}

// Close ends the connections. The groups must have been left.
func (e *Endpoint) Close() error {
	e.mu.Lock()
	var peers []*forward.Peer
	for _, l := range e.links {
		if l.peer != nil {
			peers = append(peers, l.peer)
		}
	}
	e.links = nil
	e.mu.Unlock()
	for _, p := range peers {
		_ = p.Close() // never fails
	}
	return e.server.Shutdown(context.Background()) // which sends the replies that are due
}

// NewGroup returns a group that takes messages at its Seat, and is yet to be formed. Its context has
// the values of ctx.
func (e *Endpoint) NewGroup(ctx context.Context) *Group {
	g := newGroup(ctx, e, rand.Int64()|1)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.groups[g.token] = g
	return g
}

func (e *Endpoint) handle(_ context.Context, m *forward.Message) error {
	if len(m.Args) < envelope || m.Args[argFrom] < 0 || m.Args[argFrom] >= MaxMembers {
		return ErrMalformed
	}
	from, channel := int(m.Args[argFrom]), m.Args[argChannel]
	e.mu.Lock()
	g, lobby := e.groups[m.Args[argToken]], e.lobby
	e.mu.Unlock()
	switch m.Args = m.Args[envelope:]; {
	case m.Verb == verbJoin && lobby != nil:
		return lobby.enter(from, m)
	case g == nil:
		return errGone
	}
	return g.handle(from, channel, m)
}

// connection returns the one that all groups use to reach an address.
func (e *Endpoint) connection(ctx context.Context, address string) (*forward.Peer, error) {
	e.mu.Lock()
	l := e.links[address]
	if l == nil && e.links != nil {
		l = new(link)
		e.links[address] = l
	}
	e.mu.Unlock()
	if l == nil {
		return nil, fs.ErrClosed
	}
	l.dialling.Lock()
	defer l.dialling.Unlock()
	if l.peer != nil && l.peer.Err() == nil {
		return l.peer, nil
	}
	peer, err := e.dial(ctx, address, 0, false)
	e.mu.Lock()
	defer e.mu.Unlock()
	if err == nil && e.links == nil {
		return nil, cmp.Or(peer.Close(), fs.ErrClosed)
	}
	l.peer = peer
	return peer, err
}

// dial keeps trying, since a member that all others call at once may be slow to
// shake hands. A refusal means that it is dead, unless it is still to come.
func (e *Endpoint) dial(ctx context.Context, address string, silence time.Duration, toCome bool) (*forward.Peer, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, e.timeout, fmt.Errorf("no answer within %v", e.timeout))
	defer cancel()
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		peer, err := forward.DialPeer(ctx, forward.PeerOptions{Address: address, Key: e.key, Silence: silence})
		if err == nil || errors.Is(err, forward.ErrWrongKey) || errors.Is(err, syscall.EMFILE) || !toCome && errors.Is(err, syscall.ECONNREFUSED) {
			return peer, err
		}
		select {
		case <-ctx.Done():
			return nil, err
		case <-time.After(pause):
		}
	}
}

package home

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// One I/O node reaches another as an ordinary client with the site key. It connects when it first needs to.

var errNotHome = claim.Later("the I/O node at that address is not the file's home")

// peers holds one term's connections to other members.
type peers struct {
	mu   sync.Mutex
	byID map[member.ID]*peer
}

type peer struct {
	member member.Member
	nudged atomic.Bool
	needed atomic.Bool // a call has been relayed to it, or was to be

	client atomic.Pointer[forward.Client]

	dialing sync.Mutex // guards what follows
	session uint64     // the first; the home's recalls go to that one
	failure error      // of the latest dial
	triedAt time.Time

	lostAt time.Time // since when it has been out of reach; only watchPeers uses it
}

func (ps *peers) of(m member.Member) *peer {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.byID[m.ID] == nil {
		ps.byID[m.ID] = &peer{member: m}
	}
	return ps.byID[m.ID]
}

func (ps *peers) all() []*peer {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return slices.Collect(maps.Values(ps.byID))
}

// close follows the end of the term, after which no dial begins.
func (ps *peers) close() {
	for _, p := range ps.all() {
		p.dialing.Lock()
		if c := p.client.Load(); c != nil {
			_ = c.Close() // never fails
		}
		p.dialing.Unlock()
	}
}

// dial connects to a member, and makes sure that it is the one. That also tells it of the epoch.
func (t *term) dial(m member.Member) (*forward.Client, error) {
	cfg := &t.layer.cfg
	ctx, cancel := context.WithTimeout(t.ctx, max(cfg.Lease/2, time.Second))
	defer cancel()
	c, err := forward.Dial(ctx, forward.ClientOptions{
		Addresses: []string{m.Address}, Key: cfg.Key, Timeout: max(cfg.Lease/2, time.Second),
		OnNotice: func(n forward.Notice) {
			if n.Topic == claim.Recall && len(n.Args) == 2 {
				t.passRecall(claimKey{n.Handle, uint64(n.Args[0])}, uint64(n.Args[1]))
			}
		},
	})
	if err != nil {
		return nil, err
	}
	answer, err := c.Claim(ctx, zoidfs.Root(), claim.Request{Ticket: claim.Ticket{Epoch: t.epoch, Relayed: true}, Verb: claim.Probe})
	if err == nil && member.ID(answer.Member) != m.ID {
		err = fmt.Errorf("another daemon answers at %s; see --advertise", m.Address)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// connect returns the term's connection to a peer.
func (t *term) connect(p *peer) (*forward.Client, error) {
	if c := p.client.Load(); c != nil {
		return c, nil
	}
	p.dialing.Lock()
	defer p.dialing.Unlock()
	if err := t.ctx.Err(); err != nil {
		return nil, err
	}
	if p.client.Load() == nil && time.Since(p.triedAt) > longestPause {
		var c *forward.Client
		if c, p.failure = t.dial(p.member); c != nil {
			p.session = c.Session()
			p.client.Store(c)
		}
		p.triedAt = time.Now()
	}
	return p.client.Load(), p.failure
}

// nudge tells a member of the epoch, sooner than it would find out by itself.
func (t *term) nudge(m member.Member) {
	if p := t.peers.of(m); m.ID != t.self && !p.nudged.Swap(true) {
		go func() { _, _ = t.connect(p) }()
	}
}

// relay makes a call on another member. Whatever keeps it from there becomes a "later".
func (t *term) relay(ctx context.Context, to member.Member, call func(context.Context, *forward.Client) error) error {
	l, p := t.layer, t.peers.of(to)
	select {
	case l.relays <- struct{}{}:
		defer func() { <-l.relays }()
	default:
		return claim.Later("too many calls are waiting for other I/O nodes")
	}
	p.needed.Store(true)
	c, err := t.connect(p)
	if err != nil {
		return claim.Later("%v", err)
	}
	l.counts.relayed.Add(1)
	ctx, cancel := context.WithTimeout(ctx, 2*l.cfg.Lease)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	if err = call(ctx, c); err != nil && (ctx.Err() != nil || errors.Is(err, zoidfs.ErrUnreachable) || errors.Is(err, fs.ErrClosed) || c.Session() != p.session) {
		return claim.Later("I/O node %s does not answer", to.Address)
	}
	if c.Session() != p.session { // whoever has answered may be a daemon that has taken the address since
		return claim.Later("the session with I/O node %s has ended", to.Address)
	}
	return err
}

// Send passes a message to another member. Whatever keeps it from there becomes a "later".
func (l *Layer) Send(ctx context.Context, to member.Member, m *forward.Message) error {
	t, err := l.current()
	if err != nil {
		return err
	}
	return t.relay(ctx, to, func(ctx context.Context, peer *forward.Client) error { return peer.Send(ctx, m) })
}

// askHome passes a claim to the file's home, which may be this node.
func (t *term) askHome(ctx context.Context, h zoidfs.Handle, req claim.Request) (answer claim.Answer, err error) {
	home := t.homeOf(h)
	if home.ID == t.self {
		return t.table.answer(h, req, nil)
	}
	req.Relayed = true
	err = t.relay(ctx, home, func(ctx context.Context, peer *forward.Client) (err error) {
		answer, err = peer.Claim(ctx, h, req)
		return err
	})
	return answer, err
}

// answerPeer serves a claim that another node has relayed.
func (l *Layer) answerPeer(ctx context.Context, h zoidfs.Handle, req claim.Request) (claim.Answer, error) {
	t, err := l.termOf(ctx, req.Epoch)
	switch {
	case req.Verb == claim.Probe:
		return claim.Answer{Member: uint64(l.cfg.Roster.State().Self)}, nil
	case err != nil:
		return claim.Answer{}, err
	case t.homeOf(h).ID != t.self:
		return claim.Answer{}, errNotHome
	}
	return t.table.answer(h, req, zoidfs.LeaseOf(ctx))
}

// watchPeers objects to a peer that stays out of reach for longer than it takes to remove a dead member. A session
// that has ended counts as out of reach, since the home's recalls cannot follow to the next.
func (t *term) watchPeers() {
	for _, p := range t.peers.all() {
		if c := p.client.Load(); c != nil {
			if node, session := c.Node(); node != "" && session == p.session {
				p.lostAt = time.Time{}
				continue
			}
		}
		switch {
		case !p.needed.Load():
		case p.lostAt.IsZero():
			p.lostAt = time.Now()
		case time.Since(p.lostAt) > 2*t.layer.cfg.Lease:
			t.layer.objections.noteUnreachable(p.member)
		}
	}
}

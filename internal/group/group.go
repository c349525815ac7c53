package group

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// fanOut is the number of children of each member in the tree.
	fanOut = 16

	// grace is how long news of a failure is given to travel.
	grace = 2 * time.Second
)

var errLeft = fmt.Errorf("group: %w", fs.ErrClosed)

// A Group is one member's end of a group. It has no exported field, so that
// collective.Group can be the same struct.
type Group struct {
	endpoint *Endpoint // nil for a member on its own
	owns     bool      // the endpoint ends with the group
	token    int64

	life     context.Context // its cause is why the group has ended
	end      context.CancelCauseFunc
	watchers sync.WaitGroup
	mail     mailbox
	main     *Channel
	backlog  Backlog

	// These are set by Form.
	rank  int
	seats []seat

	mu       sync.Mutex
	channels map[int64]*Channel
	opened   int64
	gone     map[int]bool          // neighbours that have left in good order
	busy     map[*forward.Peer]int // calls in flight
}

type seat struct {
	token   int64
	address string
}

func parseSeat(text string) (s seat, err error) {
	token, address, _ := strings.Cut(text, "@")
	if s.token, err = strconv.ParseInt(token, 16, 64); err != nil || address == "" {
		return s, fmt.Errorf("%.80q is not the address of a member", text)
	}
	s.address = address
	return s, nil
}

func newGroup(ctx context.Context, e *Endpoint, token int64) *Group {
	g := &Group{
		endpoint: e, token: token, mail: mailbox{slots: map[mailKey]chan Letter{}},
		channels: map[int64]*Channel{}, gone: map[int]bool{}, busy: map[*forward.Peer]int{},
	}
	g.life, g.end = context.WithCancelCause(context.WithoutCancel(ctx))
	g.main = &Channel{group: g}
	return g
}

// Alone returns a group of one, which needs no network. Its context has the values of ctx.
func Alone(ctx context.Context) *Group {
	g := newGroup(ctx, nil, 0)
	g.seats = make([]seat, 1)
	return g
}

// Seat returns what the others need to reach this member, or nothing if it is alone.
func (g *Group) Seat() string {
	if g.endpoint == nil {
		return ""
	}
	return fmt.Sprintf("%x@%s", g.token, g.endpoint.server.Addr())
}

// A Backlog holds writes that have returned to their callers, but that the member's file is yet
// to be given.
type Backlog interface {
	// Divert says whether writes must from now on reach the file before they return. It must
	// not block.
	Divert(through bool)
	// Drain gives the file the writes that have returned.
	Drain()
}

// SetBacklog is for a member with one file, which must not be open yet.
func (g *Group) SetBacklog(b Backlog) { g.backlog = b }

// Backlog returns what SetBacklog was given, or nil.
func (g *Group) Backlog() Backlog { return g.backlog }

// Form tells the member its rank, and the seats of all by rank.
func (g *Group) Form(rank int, seats []string) (err error) {
	if err := checkPlace(rank, len(seats)); err != nil {
		return err
	}
	parsed := make([]seat, len(seats))
	for i, text := range seats {
		if parsed[i], err = parseSeat(text); err != nil {
			return err
		}
	}
	g.rank, g.seats = rank, parsed
	neighbours := g.children()
	if rank > 0 {
		neighbours = append(neighbours, g.parent())
	}
	for _, neighbour := range neighbours {
		g.watchers.Go(func() { g.watch(neighbour) })
	}
	return nil
}

func checkPlace(rank, size int) error {
	if size < 1 || size > MaxMembers {
		return fmt.Errorf("a group has 1 to %d members, not %d", MaxMembers, size)
	}
	if rank < 0 || rank >= size {
		return fmt.Errorf("a group of %d has ranks from 0 to %d, not %d", size, size-1, rank)
	}
	return nil
}

func (g *Group) parent() int { return (g.rank - 1) / fanOut }

func (g *Group) children() (ranks []int) {
	for child := g.rank*fanOut + 1; child <= (g.rank+1)*fanOut && child < g.Size(); child++ {
		ranks = append(ranks, child)
	}
	return ranks
}

// Rank returns this member's number, from 0.
func (g *Group) Rank() int { return g.rank }

// Size returns the number of members.
func (g *Group) Size() int { return len(g.seats) }

// Others returns the ranks of all other members, beginning with the next.
func (g *Group) Others() []int {
	others := make([]int, g.Size()-1)
	for i := range others {
		others[i] = (g.rank + 1 + i) % g.Size()
	}
	return others
}

// Connect is collective. It makes now the connections that would be made when needed.
func (g *Group) Connect() (err error) {
	for _, rank := range g.Others() {
		if _, err = g.endpoint.connection(g.life, g.seats[rank].address); err != nil {
			break
		}
	}
	return g.main.Reduce("Connect", Max, nil, err)
}

// Main returns the channel of the group's own collective calls.
func (g *Group) Main() *Channel { return g.main }

// Context ends with the group.
func (g *Group) Context() context.Context { return g.life }

// Err returns why the group has ended, or nil.
func (g *Group) Err() error {
	if g.life.Err() == nil {
		return nil
	}
	return context.Cause(g.life)
}

// Abort ends the group for all members, who are told that this one gave up, and why.
func (g *Group) Abort(cause error) {
	g.fail(zoidfs.Errorf(syscall.EIO, "member %d of the group gave up: %v", g.rank, cause))
}

func (g *Group) lose(rank int, cause error) {
	g.fail(zoidfs.Errorf(syscall.EIO, "member %d of the group (%s) is lost: %v", rank, g.seats[rank].address, cause))
}

func (g *Group) fail(cause error) {
	if g.life.Err() != nil {
		return
	}
	g.end(cause)
	// A call whose bytes are stuck in a socket returns only with its connection.
	time.AfterFunc(grace, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		for peer := range g.busy {
			go peer.Close() //nolint:errcheck // never fails
		}
	})
}

// watch ends the group if a neighbour dies or falls silent, and tells the neighbour
// when it ends for another reason. It has a connection to itself, where no data
// can be in the way.
func (g *Group) watch(rank int) {
	lingering, stop := context.WithCancel(context.Background())
	defer stop()
	defer context.AfterFunc(g.life, func() { time.AfterFunc(grace, stop) })()

	e := g.endpoint
	peer, err := e.dial(lingering, g.seats[rank].address, e.timeout, false)
	if err == nil {
		defer peer.Close() //nolint:errcheck // never fails
		select {
		case <-peer.Done():
			err = peer.Err()
		case <-g.life.Done():
			news := &forward.Message{Verb: verbLeave, Args: g.address(rank, 0, nil)}
			if cause := g.Err(); !errors.Is(cause, errLeft) {
				news.Err = cause
			}
			_ = peer.Send(lingering, news) // it may have gone first
			return
		}
	}
	g.mu.Lock()
	gone := g.gone[rank]
	g.mu.Unlock()
	if !gone {
		g.lose(rank, err)
	}
}

func (g *Group) address(to int, channel int64, args []int64) []int64 {
	return slices.Concat([]int64{argToken: g.seats[to].token, argFrom: int64(g.rank), argChannel: channel}, args)
}

func (g *Group) handle(from int, channel int64, m *forward.Message) error {
	switch {
	case m.Verb == verbMail:
		return g.mail.deliver(from, channel, m)
	case m.Verb == verbLeave && m.Err != nil:
		g.fail(m.Err)
		return nil
	}
	g.mu.Lock()
	if m.Verb == verbLeave {
		g.gone[from] = true
		g.mu.Unlock()
		return nil
	}
	c := g.channels[channel]
	if c == nil || g.life.Err() != nil {
		g.mu.Unlock()
		return errGone
	}
	c.serving.Add(1)
	g.mu.Unlock()
	defer c.serving.Done()
	if from >= g.Size() {
		return ErrMalformed
	}
	err := c.service.Handle(from, m)
	if err != nil && g.life.Err() != nil {
		return errGone
	}
	return err
}

// send returns the handler's error, or why the group has ended.
func (g *Group) send(to int, channel int64, m *forward.Message) error {
	if to == g.rank { // the handler may expect what the wire makes of it
		local := *m
		local.Data = [][]byte{slices.Concat(m.Data...)}
		err := g.handle(to, channel, &local)
		m.Results = local.Results
		return g.Blame(err)
	}
	peer, err := g.endpoint.connection(g.life, g.seats[to].address)
	if err == nil {
		wire := *m
		wire.Args = g.address(to, channel, m.Args)
		g.track(peer, 1)
		err = peer.Send(g.life, &wire)
		g.track(peer, -1)
		if m.Results = wire.Results; err == nil || peer.Err() == nil && !errors.Is(err, syscall.ENXIO) {
			return g.Blame(err)
		}
	}
	// It may have gone because another died, whose name is the one to give.
	select {
	case <-g.life.Done():
	case <-time.After(grace):
		g.lose(to, err)
	}
	return g.Err()
}

// Blame returns err, or in its place the reason why the group has ended.
func (g *Group) Blame(err error) error {
	if err != nil && g.life.Err() != nil {
		return g.Err()
	}
	return err
}

func (g *Group) track(peer *forward.Peer, calls int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.busy[peer] += calls; g.busy[peer] == 0 {
		delete(g.busy, peer)
	}
}

// Leave ends this member's part. Unless the group has failed, a collective call
// must have shown that no other needs it any more.
func (g *Group) Leave() error {
	g.end(errLeft)
	g.watchers.Wait()
	e := g.endpoint
	if e == nil {
		return nil
	}
	e.mu.Lock()
	_, present := e.groups[g.token]
	delete(e.groups, g.token)
	e.mu.Unlock()
	if g.owns && present {
		return e.Close()
	}
	return nil
}

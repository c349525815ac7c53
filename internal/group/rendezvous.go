package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/zoidfs"
)

// tagSeats marks the letter in which member 0 lists the seats, one a line.
const tagSeats = 0

const maxSeat = 128

// Config says how a process finds its group.
type Config struct {
	Rendezvous string // HOST:PORT, where member 0 listens
	Rank, Size int
	Key        []byte
	Listen     string // where any other listens; by default, on the way to the rendezvous
	Timeout    time.Duration
}

// Join returns when all members have come. Cancelling ctx, then or later, aborts the
// group.
func Join(ctx context.Context, cfg Config) (*Group, error) { return JoinAnywhere(ctx, cfg, nil) }

// JoinAnywhere is Join, but if listening is set, member 0 may be given port 0. It
// tells listening the address at which the others are to come.
func JoinAnywhere(ctx context.Context, cfg Config, listening func(address string)) (g *Group, err error) {
	if err := checkPlace(cfg.Rank, cfg.Size); err != nil {
		return nil, err
	}
	if cfg.Timeout < 0 {
		return nil, fmt.Errorf("negative timeout %v", cfg.Timeout)
	}
	if g, err = cfg.newGroup(ctx, listening != nil); err != nil {
		return nil, err
	}
	g.rank = cfg.Rank
	stop := context.AfterFunc(ctx, func() {
		g.fail(zoidfs.Errorf(syscall.EINTR, "member %d of the group gave up: %v", cfg.Rank, context.Cause(ctx)))
	})
	context.AfterFunc(g.life, func() { stop() })
	switch {
	case cfg.Size == 1:
	case cfg.Rank == 0:
		if listening != nil {
			listening(g.endpoint.server.Addr())
		}
		err = g.host(cfg.Size)
	default:
		err = g.visit(cfg)
	}
	if err == nil {
		err = g.Barrier()
	}
	if err != nil {
		g.Abort(err)
		return nil, errors.Join(fmt.Errorf("cannot join the group at %s: %w", cfg.Rendezvous, err), g.Leave())
	}
	return g, nil
}

func (cfg Config) newGroup(ctx context.Context, anyPort bool) (*Group, error) {
	if cfg.Size == 1 {
		return Alone(ctx), nil
	}
	if cfg.Rendezvous == "" {
		return nil, errors.New("a group needs a rendezvous: the HOST:PORT at which member 0 is to listen")
	}
	target, err := net.ResolveUDPAddr("udp", cfg.Rendezvous)
	if err != nil || target.Port == 0 && !anyPort || target.IP.IsUnspecified() {
		return nil, fmt.Errorf("rendezvous %q: %w", cfg.Rendezvous, cmp.Or(err, errors.New("it must name member 0's host and a port")))
	}
	address := cfg.Rendezvous
	if cfg.Rank > 0 {
		if address, err = listenAddress(cfg.Listen, cfg.Rendezvous); err != nil {
			return nil, err
		}
	}
	e, err := Listen(address, cfg.Key, cfg.Timeout)
	if err != nil {
		return nil, err
	}
	g := e.NewGroup(ctx)
	g.owns = true
	return g, nil
}

// AnyPort returns a HOST:PORT as it is, and gives a HOST a free port.
func AnyPort(address string) string {
	if _, _, err := net.SplitHostPort(address); err == nil {
		return address
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), "0")
}

// listenAddress returns where to listen for other members: at the given host, if there is
// one, and else on the interface that leads to the HOST:PORT towards.
func listenAddress(given, towards string) (string, error) {
	if given != "" || strings.HasPrefix(towards, ":") {
		return AnyPort(given), nil
	}
	route, err := net.Dial("udp", towards) // which sends nothing
	if err != nil {
		return "", fmt.Errorf("no route to %s: %w", towards, err)
	}
	host, _, _ := net.SplitHostPort(route.LocalAddr().String())
	return net.JoinHostPort(host, "0"), route.Close()
}

// A lobby collects the seats at the rendezvous.
type lobby struct {
	mu      sync.Mutex
	seats   []string
	missing int
	full    chan struct{}
}

func (l *lobby) enter(rank int, m *forward.Message) error {
	text := string(m.Data[0])
	if _, err := parseSeat(text); err != nil || len(text) > maxSeat || len(m.Args) == 0 {
		return ErrMalformed
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.missing == 0:
		return errGone
	case m.Args[0] != int64(len(l.seats)) || rank >= len(l.seats):
		return zoidfs.Errorf(syscall.EINVAL, "the group there has %d members, not %d", len(l.seats), m.Args[0])
	case l.seats[rank] != "":
		return zoidfs.Errorf(syscall.EEXIST, "another process has joined as member %d", rank)
	}
	l.seats[rank] = text
	if l.missing--; l.missing == 0 {
		close(l.full)
	}
	return nil
}

// shut lets no more in, and returns the seats.
func (l *lobby) shut() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.missing = 0
	return l.seats
}

// host waits for the others, and tells them all seats, or else who is missing.
func (g *Group) host(size int) error {
	e, l := g.endpoint, &lobby{seats: make([]string, size), missing: size - 1, full: make(chan struct{})}
	l.seats[0] = g.Seat()
	e.mu.Lock()
	e.lobby = l
	e.mu.Unlock()
	select {
	case <-l.full:
	case <-time.After(e.timeout):
	case <-g.life.Done():
		return g.Err()
	}
	seats := l.shut()
	var present, absent []int
	for rank, text := range seats {
		if text == "" {
			absent = append(absent, rank)
		} else if rank > 0 {
			present = append(present, rank)
		}
	}
	if len(absent) > 0 {
		failure := zoidfs.Errorf(syscall.ETIMEDOUT, "%d of %d members did not come within %v, among them %v", len(absent), size, e.timeout, absent[:min(len(absent), 8)])
		_ = Each(present, func(rank int) error { return g.turnAway(seats[rank], failure) }) // they see this one go, too
		return failure
	}
	if err := g.Form(0, seats); err != nil {
		return err
	}
	list := Letter{Data: []byte(strings.Join(seats, "\n"))}
	return Each(present, func(rank int) error { return g.main.Post(rank, tagSeats, list) })
}

func (g *Group) turnAway(text string, cause error) error {
	s, _ := parseSeat(text) // checked by the lobby
	ctx, cancel := context.WithTimeout(g.life, grace)
	defer cancel()
	peer, err := g.endpoint.connection(ctx, s.address)
	if err != nil {
		return err
	}
	return peer.Send(ctx, &forward.Message{Verb: verbLeave, Args: []int64{argToken: s.token, envelope - 1: 0}, Err: cause})
}

// visit reports at the rendezvous, and waits to hear the seats.
func (g *Group) visit(cfg Config) error {
	host, err := g.report(cfg)
	if err != nil {
		return g.Blame(err)
	}
	defer host.Close() //nolint:errcheck // never fails
	select {
	case list := <-g.mail.awaiting(mailKey{tag: tagSeats}):
		g.mail.collected(mailKey{tag: tagSeats}, &list)
		return g.Form(cfg.Rank, strings.Split(string(list.Data), "\n"))
	case <-host.Done():
		return g.Blame(fmt.Errorf("member 0 is lost: %w", host.Err()))
	case <-g.life.Done():
		return g.Err()
	}
}

// report tries until there is a lobby: the address may still be an earlier group's.
func (g *Group) report(cfg Config) (*forward.Peer, error) {
	e := g.endpoint
	join := &forward.Message{Verb: verbJoin, Args: []int64{argFrom: int64(cfg.Rank), envelope: int64(cfg.Size)}, Data: [][]byte{[]byte(g.Seat())}}
	for deadline := time.Now().Add(e.timeout); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		host, err := e.dial(g.life, cfg.Rendezvous, e.timeout, true)
		if err != nil {
			return nil, err
		}
		if err = host.Send(g.life, join); err == nil {
			return host, nil
		}
		_ = host.Close() // never fails
		if !slices.Contains([]syscall.Errno{syscall.ENXIO, syscall.ENOTCONN}, zoidfs.Errno(err)) {
			return nil, err
		}
	}
	return nil, errors.New("another group is using that address")
}

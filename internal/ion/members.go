package ion

import (
	"cmp"
	"context"
	"errors"
	"net"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/fskind"
	"github.com/iofwd/iofwd/internal/home"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/internal/mirror"
	"github.com/iofwd/iofwd/zoidfs"
)

// The reasons for working alone that the administrator has chosen.
var (
	errNoState  = errors.New("it has no state directory (--state none)")
	errReadOnly = errors.New("it is read-only")
)

// openRoster gives l its roster, or the reason why it has none. The node joins only after announce.
func (n *Node) openRoster(l *layers) {
	switch cfg := &n.cfg; {
	case cfg.State == "":
		l.alone = errNoState
	case cfg.ReadOnly:
		l.alone = errReadOnly
	default:
		if l.alone = checkHandles(n.root); l.alone == nil {
			l.roster, l.alone = member.Open(member.Config{Dir: cfg.State, Key: cfg.Server.Key, Lease: cfg.Server.Lease, Logger: n.log})
		}
	}
	if l.alone != nil {
		n.log.Info("working alone, without the other I/O nodes", "cause", l.alone)
	}
}

// openMirrors returns the layer that mirrors writes. The mirrors start to use l when the node announces itself.
func (n *Node) openMirrors(l *layers, cached, direct zoidfs.FS) zoidfs.FS {
	l.mirrored = &mirror.Node{
		Roster: l.roster, Cached: cached, Direct: direct, Backend: l.backend,
		Send: func(ctx context.Context, to member.Member, m *forward.Message) error { return l.homes.Send(ctx, to, m) },
	}
	if l.cache != nil && l.backend.FollowsOpenFiles() { // or else a file that is moved would pass for removed
		l.mirrored.Lend, l.mirrored.Settle = l.cache.Lend, l.cache.Settle
	}
	l.detachMirrors = func() { n.mirrors.Detach(l.mirrored) }
	return mirror.NewLayer(n.mirrors, l.mirrored)
}

func (n *Node) handleMessage(ctx context.Context, m *forward.Message) error {
	if l := n.layers.Load(); l != nil && l.roster == nil {
		return zoidfs.Errorf(unix.ENOSYS, "the I/O node works alone, and mirrors nothing")
	}
	return n.mirrors.Handle(ctx, m)
}

// openHomes returns the layer that serves ranks' files.
func (n *Node) openHomes(l *layers, below zoidfs.FS) *home.Layer {
	return home.New(below, home.Config{
		Roster: l.roster, Backend: l.backend, Key: n.cfg.Server.Key, Lease: n.cfg.Server.Lease, Workers: n.cfg.Server.Workers, Logger: n.log,
		Notify: func(client *zoidfs.Lease, notice forward.Notice) error {
			<-n.ready
			return n.server.Notify(client, notice)
		},
		Suspend: func(cause error) { n.ifServing(l, func() { n.server.Suspend(cause) }) },
		Resume:  func() { n.ifServing(l, func() { n.server.Resume(l.top) }) },
	})
}

// ifServing runs do unless the node has lost the back end of l.
func (n *Node) ifServing(l *layers, do func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.layers.Load() == l {
		do()
	}
}

// checkHandles says why other nodes would have other handles for the root's files, if they would.
func checkHandles(root string) error {
	fd, err := unix.Open(root, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	kind, err := fskind.Of(fd)
	if err != nil {
		return err
	}
	return member.CheckRoot(kind)
}

// announce lets the node join, once the server serves l.
func (n *Node) announce(l *layers) {
	if l.roster != nil {
		n.mirrors.Attach(l.mirrored)
		l.roster.Announce(cmp.Or(n.cfg.Advertise, reachable(n.Addr())))
	}
}

// reachable puts the host's name in place of a wildcard.
func reachable(address string) string {
	host, port, err := net.SplitHostPort(address)
	if err == nil && net.ParseIP(host).IsUnspecified() {
		if name, err := os.Hostname(); err == nil {
			return net.JoinHostPort(name, port)
		}
	}
	return address
}

// retire comes before the server stops taking calls.
func (n *Node) retire(ctx context.Context) {
	if l := n.layers.Load(); l != nil && l.homes != nil {
		l.homes.Retire(ctx)
	}
}

// leave takes no longer than the other members would to remove the node. Its failure loses no bytes.
func (n *Node) leave(ctx context.Context) {
	l := n.layers.Load()
	if l == nil || l.roster == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, n.cfg.Server.Lease)
	defer cancel()
	l.homes.Depart(ctx)
	if err := l.roster.Leave(ctx); err != nil {
		n.log.Warn("could not leave the members, who will remove this node after its lease", "cause", err)
	}
}

// closeRoster ends the node's part among the members as a crash would.
func (l *layers) closeRoster() {
	if l != nil && l.homes != nil {
		l.homes.Stop()
	}
	if l != nil && l.roster != nil {
		l.roster.Close()
	}
}

// Membership is what a node knows of the I/O nodes that it works with.
type Membership struct {
	Alone   string `json:"alone,omitempty"`   // why the node works alone, if it does
	Trouble string `json:"trouble,omitempty"` // why it cannot use the state directory at present
	Self    string `json:"self,omitempty"`    // its ID, while it is a member
	Epoch   uint64 `json:"epoch"`
	Count   int    `json:"member_count"`

	// Members has as many as there is room for: those who object, and then the others, by address.
	Members []MemberStatus `json:"members"`
}

// MemberStatus is what a node says of one member.
type MemberStatus struct {
	ID        string `json:"id"`
	Address   string `json:"address"`
	Objection string `json:"objection,omitempty"` // why it wants all to work without homes
}

func (l *layers) membership() *Membership {
	m := &Membership{Members: []MemberStatus{}}
	switch {
	case l == nil:
		m.Trouble = "the back end is lost"
	case l.roster == nil:
		m.Alone = l.alone.Error()
	default:
		if err := l.roster.Trouble(); err != nil {
			m.Trouble = err.Error()
		}
		m.describe(l.roster.State())
	}
	return m
}

func (m *Membership) describe(s member.State) {
	m.Epoch, m.Count = s.View.Epoch, len(s.View.Members)
	if s.IsMember() {
		m.Self = s.Self.String()
	}
	for _, one := range s.View.Members {
		m.Members = append(m.Members, MemberStatus{one.ID.String(), one.Address, one.Objection})
	}
	slices.SortStableFunc(m.Members, func(a, b MemberStatus) int {
		return cmp.Or(cmp.Compare(b.Objection, a.Objection), cmp.Compare(a.Address, b.Address))
	})
}

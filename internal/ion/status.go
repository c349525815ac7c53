package ion

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/home"
	"github.com/iofwd/iofwd/internal/mirror"
	"github.com/iofwd/iofwd/internal/shield"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

// What a status has room for.
const maxClients, maxStatus = 64, 16 << 10

// Status is what a node says of itself.
type Status struct {
	Address string              `json:"address"`
	Root    string              `json:"root"`
	Stripe  int64               `json:"stripe_size"`
	Uptime  float64             `json:"uptime_s"`
	Server  forward.ServerStats `json:"server"`
	Cache   *ioncache.Stats     `json:"cache"` // null for plain forwarding
	Backend BackendStats        `json:"backend"`

	// SharedCalls counts the calls that got the answer to an equal one, and so did not reach the back end.
	SharedCalls uint64             `json:"shared_calls"`
	Static      shield.StaticStats `json:"static"`

	Membership *Membership   `json:"membership"` // null from a daemon that knows no others
	Sharing    *home.Stats   `json:"sharing"`    // null if the node works alone
	Mirrors    *mirror.Stats `json:"mirrors"`    // null from a daemon that has none

	// Clients has up to 64, beginning with those that have moved data most lately.
	Clients []ClientStatus `json:"clients"`
}

// ClientStatus is what a node says of one client.
type ClientStatus struct {
	forward.ClientStats
	Dirty int64 `json:"dirty_bytes"` // in the cache, and not yet written back
}

// Status returns the node's levels and counters.
func (n *Node) Status() Status {
	<-n.ready
	s := Status{
		Address: n.Addr(), Root: n.root, Uptime: time.Since(n.started).Seconds(),
		Server: n.server.Stats(), Backend: n.meter.stats(),
	}
	var dirty map[*zoidfs.Lease]int64
	l := n.layers.Load()
	s.Membership, s.Mirrors = l.membership(), new(n.mirrors.Stats())
	if l != nil {
		s.Stripe, s.SharedCalls, s.Static = l.stripe, l.sharing.Shared(), l.top.Stats()
		if l.homes != nil {
			s.Sharing = new(l.homes.Stats())
		}
		if l.cache != nil {
			s.Cache, dirty = new(l.cache.Stats()), l.cache.DirtyByLease()
		}
	}
	clients := n.server.Clients()
	s.Clients = make([]ClientStatus, min(len(clients), maxClients))
	for i := range s.Clients {
		s.Clients[i] = ClientStatus{clients[i], dirty[clients[i].Lease]}
	}
	return s
}

func (n *Node) statusText() []byte { return n.Status().text() }

// text shortens the lists until the status fits. The members may take half of the room.
func (s Status) text() []byte {
	encode := func(v any) []byte {
		text, _ := json.Marshal(v) // numbers and strings cannot fail
		return text
	}
	for m := s.Membership; len(encode(m.Members)) > maxStatus/2; {
		m.Members = m.Members[:len(m.Members)*7/8]
	}
	for ; ; s.Clients = s.Clients[:len(s.Clients)*3/4] {
		if text := encode(s); len(text) <= maxStatus || len(s.Clients) == 0 {
			return text
		}
	}
}

// Health says why clients would do better elsewhere, if they would.
func (n *Node) Health(ctx context.Context) error {
	if n.stopping.Load() {
		return errors.New("the node is stopping")
	}
	// Only one call at a time may hang on a dead back end.
	probe := n.probes.DoChan("", func() (any, error) {
		if l := n.layers.Load(); l != nil {
			n.checkRoot(l)
		}
		err := unix.Statfs(n.root, new(unix.Statfs_t))
		n.mu.Lock()
		defer n.mu.Unlock()
		return nil, cmp.Or(n.outage, err, n.mirrors.Trouble())
	})
	select {
	case result := <-probe:
		return result.Err
	case <-ctx.Done():
		return errors.New("the back end does not answer")
	}
}

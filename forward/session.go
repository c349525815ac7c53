package forward

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

var (
	errExpired  = errors.New("the session's lease expired")
	errReplaced = fmt.Errorf("the client has connected again: %w", errHangUp)
)

// A peer is one client, through all its connections and sessions.
type peer struct {
	scheduler *scheduler
	queue     queue

	// mu is held while a request runs on an event loop, so that none does once
	// its connection has been replaced.
	mu      sync.Mutex
	conn    *conn // nil between connections
	session *session
}

// A session is what the server promises to remember while a lease lasts.
type session struct {
	// id is also mixed into verifiers, so they change when a session ends.
	id     uint64
	lease  *zoidfs.Lease
	fsys   zoidfs.FS
	locked atomic.Bool // it has asked for a lock

	holds holds

	name, address string
	uid           atomic.Uint32 // of the latest caller
	traffic       traffic
	// These are guarded by Server.mu.
	moved   uint64 // bytes, when Clients last looked
	movedAt time.Time

	// answers holds, by slot, the reply to the latest mutation. An entry belongs
	// to the job in that slot.
	answers [slots]struct {
		id     uint64
		header []byte
	}
}

type traffic struct{ read, written atomic.Uint64 }

// ClientStats describes one client's session.
type ClientStats struct {
	Name         string `json:"name"` // as the client gave it
	Address      string `json:"address"`
	UID          uint32 `json:"uid"` // of its latest call
	BytesRead    uint64 `json:"read_bytes"`
	BytesWritten uint64 `json:"written_bytes"`

	// Lease is the one in the context of its calls.
	Lease *zoidfs.Lease `json:"-"`
}

// Clients describes the live sessions, beginning with those that have moved data most lately.
func (s *Server) Clients() []ClientStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	var live []*session
	now := time.Now()
	for _, p := range s.peers {
		if x := p.session; x.lease.Err() == nil {
			if moved := x.traffic.read.Load() + x.traffic.written.Load(); moved != x.moved {
				x.moved, x.movedAt = moved, now
			}
			live = append(live, x)
		}
	}
	slices.SortFunc(live, func(a, b *session) int {
		return cmp.Or(b.movedAt.Compare(a.movedAt), cmp.Compare(b.moved, a.moved), cmp.Compare(a.address, b.address))
	})
	clients := make([]ClientStats, len(live))
	for i, x := range live {
		clients[i] = ClientStats{x.name, x.address, x.uid.Load(), x.traffic.read.Load(), x.traffic.written.Load(), x.lease}
	}
	return clients
}

// attach makes c its client's connection, in the same session if that is alive.
func (s *Server) attach(c *conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.suspended != nil {
		return s.suspended
	}
	p := s.peers[c.client]
	if p == nil {
		if len(s.peers) >= 4*s.opts.MaxConns {
			return fmt.Errorf("the limit of %d sessions is reached", len(s.peers))
		}
		p = &peer{scheduler: &s.scheduler}
		p.queue.link.Value = &p.queue
		s.peers[c.client] = p
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conn != nil {
		p.conn.dismiss(errReplaced)
	}
	s.scheduler.restart(&p.queue)
	if p.session == nil || p.session.lease.Err() != nil {
		p.session = &session{id: rand.Uint64() | 1, lease: zoidfs.NewLease(s.opts.Lease), fsys: s.fsys, name: c.name, address: c.remote}
	}
	p.conn, c.peer, c.session = c, p, p.session
	c.link.Remove()
	s.redirectNotices(c)
	return nil
}

func (p *peer) detach(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conn == c {
		p.conn = nil
		p.scheduler.restart(&p.queue)
	}
}

// submit answers j at once and returns true, if that takes no waiting.
// Otherwise it leaves j to the workers.
func (p *peer) submit(j *job) (answered bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conn != j.conn {
		j.free()
		return false
	}
	if j.req.op.definition().inline && p.scheduler.mayRunInline(&p.queue) && j.run(true) {
		return true
	}
	j.conn.working.Add(1)
	p.scheduler.push(&p.queue, j)
	return false
}

// awaitInline returns once no request is running on an event loop.
func (p *peer) awaitInline() {
	p.mu.Lock()
	defer p.mu.Unlock()
}

func (p *peer) revoke() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.session.lease.Revoke()
}

// expirePeers closes the connections of expired sessions, and forgets a client
// once nothing runs for it. The caller holds s.mu, under which sessions are
// replaced.
func (s *Server) expirePeers() {
	for id, p := range s.peers {
		if p.session.lease.Err() == nil {
			continue
		}
		p.mu.Lock()
		if p.conn != nil {
			p.conn.dismiss(errExpired)
		} else if s.scheduler.isIdle(&p.queue) {
			delete(s.peers, id)
		}
		p.mu.Unlock()
	}
}

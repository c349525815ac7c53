package forward

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"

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
	locked atomic.Bool // it has asked for a lock

	// answers holds, by slot, the reply to the latest mutation. An entry belongs
	// to the job in that slot.
	answers [slots]struct {
		id     uint64
		header []byte
	}
}

// attach makes c its client's connection, in the same session if that is alive.
func (s *Server) attach(c *conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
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
		p.session = &session{id: rand.Uint64() | 1, lease: zoidfs.NewLease(s.opts.Lease)}
	}
	p.conn, c.peer, c.session = c, p, p.session
	c.link.Remove()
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
	if o := j.req.op; (o == opRead || o == opWrite || o == opMessage) && p.scheduler.mayRunInline(&p.queue) && j.run(true) {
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

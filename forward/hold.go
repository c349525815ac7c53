package forward

import (
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// A hold asks the I/O node to keep a file open, so that it stays usable if another client removes or
// replaces it. It is soft state: it ends with the session, and a node may leave it out. It costs no request
// of its own. It rides on the getattr or create that opens the file, and its end rides on whatever request
// comes next.

const (
	maxHolds = 1 << 18 // of all sessions together
	maxLetGo = 256     // in one request

	// letGoDelay is how long the end of a hold waits for a request to ride on.
	letGoDelay = 20 * time.Millisecond
)

type holdKey struct{}

// WithHold returns a context whose GetAttr, or Create of a new file, also has the node keep that file open
// until [Client.LetGo]. The caller chooses the id, which must not be 0, and uses it for no other file.
func WithHold(ctx context.Context, id uint64) context.Context {
	return context.WithValue(ctx, holdKey{}, id)
}

// LetGo ends a hold, before the node does any call that is made later. It does not block.
func (c *Client) LetGo(id uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queueLetGo(id)
}

// queueLetGo needs c.mu.
func (c *Client) queueLetGo(ids ...uint64) {
	if c.letGo = append(c.letGo, ids...); len(c.letGo) > 0 && !c.lettingGo && c.life.Err() == nil {
		c.lettingGo = true
		time.AfterFunc(letGoDelay, c.sendLetGo)
	}
}

// sendLetGo makes a request for the ends of holds that no other has taken along.
func (c *Client) sendLetGo() {
	c.mu.Lock()
	waiting := len(c.letGo) > 0
	c.mu.Unlock()
	if waiting {
		if _, err := c.Null(c.life); err != nil {
			time.Sleep(time.Second) // they are queued again
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lettingGo = false
	c.queueLetGo()
}

// carriesHolds reports whether a request has room for them. Those that may run on the event loop stay small.
func (o op) carriesHolds() bool { return !o.definition().inline }

// addHolds puts into a request the hold that ctx asks for, and the ends of others.
func (c *Client) addHolds(ctx context.Context, req *request) {
	if !req.op.carriesHolds() {
		return
	}
	if req.op.definition().opens {
		req.hold, _ = ctx.Value(holdKey{}).(uint64)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	n := min(len(c.letGo), maxLetGo)
	req.letGo, c.letGo = c.letGo[:n:n], c.letGo[n:]
}

// holds is a session's. An id is entered when its request arrives, so that its end cannot overtake it.
type holds struct {
	mu       sync.Mutex
	releases map[uint64]func() // nil until the file is held
}

// noteHolds follows the arrival of a request.
func (s *Server) noteHolds(x *session, req *request) {
	if s.opts.Hold == nil || req.hold == 0 && len(req.letGo) == 0 {
		return
	}
	h := &x.holds
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range req.letGo {
		s.endHold(h, id)
	}
	if _, known := h.releases[req.hold]; known || req.hold == 0 || x.lease.Err() != nil || s.holds.Load() >= maxHolds {
		return
	}
	if h.releases == nil {
		h.releases = map[uint64]func(){}
		context.AfterFunc(x.lease, func() {
			h.mu.Lock()
			defer h.mu.Unlock()
			for id := range h.releases {
				s.endHold(h, id)
			}
		})
	}
	h.releases[req.hold] = nil
	s.holds.Add(1)
}

// endHold needs h.mu.
func (s *Server) endHold(h *holds, id uint64) {
	release, known := h.releases[id]
	if known {
		delete(h.releases, id)
		s.holds.Add(-1)
	}
	if release != nil {
		release()
	}
}

// hold holds a file, if the job's request has asked for that. It fails only if the file is gone.
func (j *job) hold(file zoidfs.Handle) error {
	s, h := j.conn.server, &j.conn.session.holds
	if j.req.hold == 0 || s.opts.Hold == nil || !j.rep.attr.IsRegular() {
		return nil
	}
	release, err := s.opts.Hold(file)
	if errors.Is(err, syscall.ESTALE) {
		return err
	}
	if err == nil {
		h.mu.Lock()
		defer h.mu.Unlock()
		if earlier, wanted := h.releases[j.req.hold]; wanted && earlier == nil {
			h.releases[j.req.hold] = release
		} else {
			release()
		}
	}
	return nil
}

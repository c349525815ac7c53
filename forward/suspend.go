package forward

import (
	"errors"
	"fmt"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

var errSuspended = errors.New("it is out of service")

// Suspend ends every session as a crash would, so that no further reply is sent, and refuses new ones with
// the cause until Resume. Clients keep what was not stable, and turn to another node.
//
// It does not block. The function that it returns waits until no call is left in the FS.
func (s *Server) Suspend(cause error) (awaitCalls func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.suspended = fmt.Errorf("%w: %w", errSuspended, cause)
	var ended []*peer
	for _, p := range s.peers {
		p.revoke()
		ended = append(ended, p)
	}
	for c := range s.conns {
		c.dismiss(s.suspended)
	}
	return func() {
		for _, p := range ended {
			for !s.scheduler.isIdle(&p.queue) {
				time.Sleep(time.Millisecond)
			}
		}
	}
}

// Resume undoes Suspend, and serves fsys to the new sessions.
func (s *Server) Resume(fsys zoidfs.FS) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fsys, s.suspended = fsys, nil
}

// checkBackEnd gives ServerOptions.Check its turn, unless the job is on an event loop or needs no back end.
func (j *job) checkBackEnd(failure error) {
	if check := j.conn.server.opts.Check; check != nil && !j.req.io.NoWait && j.req.op.definition().subject != daemon {
		check(failure)
	}
}

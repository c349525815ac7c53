// Package agent serves a node's cache to the MPI ranks on it, which package mpiio
// connects.
//
// A rank has a unix socket for each open file, and two pieces of shared memory: a ring
// into which it puts small writes without a system call, and a bulk area for all else
// that has bytes. The agent's ranks of one opening are one member of a [collective.Group].
//
// Nothing in shared memory is trusted: the rank can change it at any moment. Numbers
// are copied before they are checked, and memory that could shrink is refused.
package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

// Options tune an agent.
type Options struct {
	// GroupListen is the HOST or HOST:PORT at which it listens for other agents, once a
	// file is shared with one. By default it is a free port on the interface that leads
	// to the I/O node.
	GroupListen string
	// GroupTimeout is how long another agent may be silent (1 minute).
	GroupTimeout time.Duration
	// Transient makes it Idle when the last of those who have used it has gone.
	Transient bool
}

// An Agent serves one client's cache.
type Agent struct {
	client *client.Client
	stack  *stack.Stack
	opts   Options
	id     int64
	idle   chan struct{}

	serving sync.WaitGroup
	counters

	mu        sync.Mutex
	closed    bool
	listeners []*net.UnixListener
	conns     map[*conn]struct{}
	openings  map[int64]*opening // by the token that their ranks share
	backlogs  map[zoidfs.Handle]*backlog
	endpoint  *group.Endpoint
	untold    error // the first failure that no rank was left to hear of
}

type counters struct{ opens, ringBytes, bulkBytes, readBytes atomic.Uint64 }

// Status holds an agent's levels and counters.
type Status struct {
	PID       int            `json:"pid"`
	OpenFiles int            `json:"open_files"`
	Opens     uint64         `json:"opens"`
	RingBytes uint64         `json:"ring_bytes"` // of small writes
	BulkBytes uint64         `json:"bulk_bytes"` // of the other writes
	ReadBytes uint64         `json:"read_bytes"`
	Cache     ioncache.Stats `json:"cache"`
}

// New returns an agent that is yet to be given a socket.
func New(c *client.Client, opts Options) *Agent {
	return &Agent{
		client: c, stack: (*stack.Stack)(c), opts: opts, id: rand.Int64() | 1, idle: make(chan struct{}),
		conns: map[*conn]struct{}{}, openings: map[int64]*opening{}, backlogs: map[zoidfs.Handle]*backlog{},
	}
}

// Serve takes connections from a listener that [Listen] has made, in the background.
func (a *Agent) Serve(l *net.UnixListener) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.listeners = append(a.listeners, l)
	time.AfterFunc(time.Minute, func() { a.forget(nil) }) // in case whoever started it has died
	a.serving.Go(func() {
		for {
			socket, err := l.AcceptUnix()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil { // most likely out of descriptors, which passes
				a.stack.Logger().Warn("cannot accept a rank's connection", "cause", err)
				time.Sleep(100 * time.Millisecond)
				continue
			}
			a.admit(socket)
		}
	})
}

func (a *Agent) admit(socket *net.UnixConn) {
	c := &conn{agent: a, socket: socket}
	peer, err := credentials(socket)
	if err == nil && int(peer.Uid) != os.Geteuid() && peer.Uid != 0 {
		err = zoidfs.Errorf(syscall.EACCES, "the agent serves user %d, not %d", os.Geteuid(), peer.Uid)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if err != nil || a.closed {
		if err != nil {
			c.reply(result{}, err)
		}
		_ = socket.Close()
		return
	}
	c.pid = peer.Pid
	a.conns[c] = struct{}{}
	a.serving.Go(c.serve)
}

// forget follows the end of a connection, and reports whether the agent has become idle.
func (a *Agent) forget(c *conn) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.conns, c)
	if !a.opts.Transient || a.closed || len(a.conns) > 0 {
		return false
	}
	a.stopListening()
	close(a.idle)
	return true
}

func (a *Agent) stopListening() {
	a.closed = true
	for _, l := range a.listeners {
		_ = l.Close() // nothing is lost with it
	}
}

// Idle is closed when a transient agent has stopped listening.
func (a *Agent) Idle() <-chan struct{} { return a.idle }

// Status returns the levels and counters.
func (a *Agent) Status() Status {
	a.mu.Lock()
	defer a.mu.Unlock()
	return Status{
		PID: os.Getpid(), OpenFiles: len(a.openings), Opens: a.opens.Load(),
		RingBytes: a.ringBytes.Load(), BulkBytes: a.bulkBytes.Load(), ReadBytes: a.readBytes.Load(), Cache: a.stack.CacheStats(),
	}
}

// drain stores all that ranks have written to this node's cache, or are still to hand to it.
func (a *Agent) drain() error {
	a.mu.Lock()
	backlogs := slices.Collect(maps.Values(a.backlogs))
	a.mu.Unlock()
	for _, b := range backlogs {
		b.drain()
	}
	return cmp.Or(a.stack.Drain(context.Background()), a.takeUntold())
}

// orphaned keeps a failure for the next drain, since the ranks that it concerns have gone.
func (a *Agent) orphaned(err error) {
	if err != nil {
		a.stack.Logger().Error("ranks have left a file open, and it may be incomplete", "cause", err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.untold = cmp.Or(a.untold, err)
}

func (a *Agent) takeUntold() (err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	err, a.untold = a.untold, nil
	return err
}

// awaitDeparted returns when no connection is left whose rank has gone, so that the last to leave
// finds their files closed.
func (a *Agent) awaitDeparted() {
	for ; ; time.Sleep(2 * time.Millisecond) {
		a.mu.Lock()
		conns := slices.Collect(maps.Keys(a.conns))
		a.mu.Unlock()
		conns = slices.DeleteFunc(conns, func(c *conn) bool { return c.leaving.Load() })
		if len(conns) == 0 || slices.ContainsFunc(conns, func(c *conn) bool { return !c.hungUp() }) {
			return
		}
	}
}

// Close cuts the ranks off, and closes their files with all that they have written. Closing the
// client afterwards stores it.
func (a *Agent) Close() error {
	a.mu.Lock()
	a.stopListening()
	for c := range a.conns {
		_ = c.socket.CloseRead() // which its goroutine takes for the rank's end
	}
	a.mu.Unlock()
	a.serving.Wait()
	if a.endpoint == nil {
		return a.takeUntold()
	}
	return cmp.Or(a.takeUntold(), a.endpoint.Close())
}

// newGroup returns a group that is yet to be formed. The caller holds a.mu.
func (a *Agent) newGroup() (*group.Group, error) {
	if a.endpoint == nil {
		var err error
		address := group.AnyPort(cmp.Or(a.opts.GroupListen, a.stack.LocalHost()))
		if a.endpoint, err = group.Listen(address, a.stack.Key(), a.opts.GroupTimeout); err != nil {
			return nil, fmt.Errorf("cannot listen for other agents: %w", err)
		}
	}
	return a.endpoint.NewGroup(), nil
}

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
	"crypto/hmac"
	"crypto/sha256"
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
	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

// Options tune an agent.
type Options struct {
	// GroupListen is the HOST at which it listens for other agents, once a
	// file is shared with one. By default it is a free port on the interface that leads
	// to the I/O node.
	GroupListen string
	// GroupTimeout is how long another agent may be silent (1 minute).
	GroupTimeout time.Duration
	// AllowOther serves other users too, each as themselves, if the client is root's and has the
	// site key.
	AllowOther bool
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

	impatient   context.Context // ends orphanTime after Close has begun
	stopWaiting context.CancelFunc

	serving sync.WaitGroup
	counters

	mu        sync.Mutex
	closed    bool
	listeners []*net.UnixListener
	conns     map[*conn]struct{}
	openings  map[openingKey]*opening
	backlogs  map[zoidfs.Handle]*backlog
	endpoints map[uint32]*group.Endpoint // by user
	untold    error                      // the first failure that no rank was left to hear of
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

	// Undrained counts the files that have been mirrored since the latest drain. The back end may not have them yet.
	Undrained int `json:"undrained_files"`
}

// New returns an agent that is yet to be given a socket.
func New(c *client.Client, opts Options) *Agent {
	impatient, stopWaiting := context.WithCancel(context.Background())
	return &Agent{
		impatient: impatient, stopWaiting: stopWaiting,
		client: c, stack: (*stack.Stack)(c), opts: opts, id: rand.Int64() | 1, idle: make(chan struct{}),
		conns: map[*conn]struct{}{}, openings: map[openingKey]*opening{}, endpoints: map[uint32]*group.Endpoint{},
		backlogs: map[zoidfs.Handle]*backlog{},
	}
}

// Serve takes connections from a listener that [Listen] has made, in the background.
func (a *Agent) Serve(l *net.UnixListener) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.listeners = append(a.listeners, l)
	time.AfterFunc(time.Minute, func() { _, _ = a.forget(new(conn)) }) // in case whoever started it has died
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
	c := &conn{agent: a, socket: socket, ctx: context.Background(), closing: collective.CloseStored}
	peer, pid, err := credentials(socket)
	switch c.uid = uint32(os.Geteuid()); {
	case err != nil:
	case a.stack.SpeaksForAll() && (a.opts.AllowOther || peer.UID == 0):
		c.uid, c.ctx = peer.UID, zoidfs.WithUser(c.ctx, peer)
	case peer.UID != c.uid && peer.UID != 0:
		err = zoidfs.Errorf(syscall.EACCES, "the agent serves user %d, not %d", c.uid, peer.UID)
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
	c.pid = pid
	a.conns[c] = struct{}{}
	a.serving.Go(c.serve)
}

// forget follows the end of a connection. It reports whether the agent has become idle, and what
// the connection is still to be told.
func (a *Agent) forget(c *conn) (idle bool, untold error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.conns, c)
	if idle = a.opts.Transient && !a.closed && len(a.conns) == 0; idle {
		a.stopListening()
		close(a.idle)
	}
	return idle, c.untold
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
		Undrained: a.stack.UndrainedFiles(),
	}
}

// unstored returns the bytes that a drain would wait for. Of mirrored ones it can only tell those of the whole pset.
func (a *Agent) unstored() (int64, error) {
	cache := a.stack.CacheStats()
	mirrored, err := a.stack.MirroredBytes(a.impatient)
	return int64(cache.Held)*cache.BlockSize + mirrored, err
}

// commit hands the cache all that ranks have left in their rings, and then calls the stack's CommitAll or Drain.
func (a *Agent) commit(all func(context.Context) error) error {
	a.mu.Lock()
	backlogs := slices.Collect(maps.Values(a.backlogs))
	a.mu.Unlock()
	for _, b := range backlogs {
		b.drain()
	}
	return cmp.Or(all(context.Background()), a.takeUntold())
}

// Close cuts the ranks off, and closes their files with all that they have written. Closing the
// client afterwards stores it.
func (a *Agent) Close() error {
	a.mu.Lock()
	a.stopListening()
	for c := range a.conns {
		_ = c.socket.CloseRead() // which its goroutine takes for the rank's end
	}
	if len(a.openings) > 0 {
		a.stack.Logger().Warn("cutting off ranks; their next calls fail", "open_files", len(a.openings))
	}
	a.mu.Unlock()
	defer time.AfterFunc(orphanTime, a.stopWaiting).Stop()
	a.serving.Wait()
	err := a.takeUntold()
	for _, e := range a.endpoints {
		err = cmp.Or(err, e.Close())
	}
	return err
}

// Health says why ranks would have to wait, if they would.
func (a *Agent) Health() error {
	if node, _ := a.stack.Node(); node == "" {
		return errors.New("no I/O node is connected")
	}
	return nil
}

// newGroup returns a group that is yet to be formed. The caller holds a.mu.
func (a *Agent) newGroup(c *conn) (*group.Group, error) {
	if a.endpoints[c.uid] == nil {
		// A rank says whom its agent is to call, and could relay the proof to anybody who has the same
		// key. So an agent of many users proves to others only a key that is good for that one's groups.
		key := a.stack.Key()
		if c.uid != uint32(os.Geteuid()) {
			mac := hmac.New(sha256.New, key)
			fmt.Fprint(mac, "iofwd agents of user ", c.uid)
			key = mac.Sum(nil)
		}
		e, err := group.Listen(group.AnyPort(cmp.Or(a.opts.GroupListen, a.stack.LocalHost())), key, a.opts.GroupTimeout)
		if err != nil {
			return nil, fmt.Errorf("cannot listen for other agents: %w", err)
		}
		a.endpoints[c.uid] = e
	}
	return a.endpoints[c.uid].NewGroup(c.ctx), nil
}

package forward

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/zoidfs"
)

// Defaults of ServerOptions.
const (
	DefaultWorkers  = 128
	DefaultMaxConns = 4096
	DefaultLease    = 10 * time.Second
)

// ServerOptions configure a Server. Only Key is required.
type ServerOptions struct {
	// Address is HOST:PORT or unix:PATH. Without a host the server listens on
	// loopback, and without a port on DefaultPort.
	Address string
	// Key is the secret that clients must prove, unless they have one that is derived from it.
	Key []byte

	// Workers is how many calls may wait for the FS at once. With 1 the server
	// does one call at a time.
	Workers int
	// MaxConns bounds the connections, each of which takes a descriptor.
	MaxConns int
	// Lease is how long a silent client's session lasts, and so how long a
	// client waits before it fails over.
	Lease time.Duration

	// Status, if set, returns the JSON with which a status request is answered.
	Status func() []byte
	// Drain, if set, stores all that is cached. A drain request and Shutdown
	// call it.
	Drain func(context.Context) error

	// Refresh, if set, forgets what is kept for static mounts. A refresh request calls it.
	Refresh func()

	// Admit, if set, returns the user as whom the calls of a client's user are made, which may be nil,
	// or why they are refused. It must not block.
	Admit func(*zoidfs.User) (*zoidfs.User, error)

	// Check, if set, is called before each call that may reach the back end, and after it with its error.
	// It may call Suspend, and then the client hears nothing of that call.
	Check func(failure error)

	// Hold, if set, keeps a file usable until release is called, which must not block; see [WithHold].
	Hold func(zoidfs.Handle) (release func(), err error)

	// Observe, if set, is told of each call.
	Observe Observer

	// Handler, if set, answers the messages of peers.
	Handler Handler

	// Logger hears of clients that are turned away or lost. It may be nil.
	Logger *slog.Logger
}

// An Observer is told the name of a call, the bytes of data that it moved and how long it took. It
// must not block.
type Observer func(call string, bytes int, took time.Duration)

func checkLease(lease time.Duration) error {
	if lease < 100*time.Millisecond || lease > time.Hour {
		return fmt.Errorf("a lease must last from 100ms to 1h, not %v", lease)
	}
	return nil
}

// ServerStats holds a server's levels and counters.
type ServerStats struct {
	Connections  int    `json:"connections"`
	Sessions     int    `json:"sessions"`
	Requests     uint64 `json:"requests"`
	Repeats      uint64 `json:"repeated_requests"` // answered from memory
	BytesRead    uint64 `json:"read_bytes"`
	BytesWritten uint64 `json:"written_bytes"`
	Refused      uint64 `json:"refused_connections"` // turned away or cut off
}

// A Server serves an FS to clients that prove the key.
type Server struct {
	isMember bool // of a group, and so no I/O node
	opts     ServerOptions
	place    string

	// gnet runs the connections, but its own listener would stop for good when
	// descriptors run out, and would delete whatever lies at a socket's path.
	listener net.Listener
	loops    *gnet.Client

	scheduler scheduler
	budget    budget
	logs      chan func()
	stop      chan struct{}
	running   sync.WaitGroup
	closing   sync.Once

	requests, repeats, refused atomic.Uint64
	holds                      atomic.Int64
	traffic                    traffic

	// listeners maps a session's lease to its connection, if that takes notices. It is read without mu,
	// which a call on an event loop must not take.
	listeners sync.Map

	// mu comes before peer.mu, which comes before scheduler.mu.
	mu        sync.Mutex
	fsys      zoidfs.FS // for new sessions
	suspended error     // why there are none
	conns     map[*conn]struct{}
	strangers dlist.List[conn] // still to prove the key, oldest first
	peers     map[clientID]*peer
}

// Listen starts serving fsys, which may be nil if there is a handler.
func Listen(fsys zoidfs.FS, opts ServerOptions) (*Server, error) {
	opts.Workers, opts.MaxConns = cmp.Or(opts.Workers, DefaultWorkers), cmp.Or(opts.MaxConns, DefaultMaxConns)
	opts.Lease, opts.Logger = cmp.Or(opts.Lease, DefaultLease), cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.Workers < 0 || opts.MaxConns < 0 {
		return nil, fmt.Errorf("negative number of workers or connections (%d, %d)", opts.Workers, opts.MaxConns)
	}
	if err := cmp.Or(checkKey(opts.Key), checkLease(opts.Lease)); err != nil {
		return nil, err
	}
	listener, err := listen(cmp.Or(opts.Address, ":"+DefaultPort))
	if err != nil {
		return nil, err
	}
	s := &Server{
		fsys: fsys, isMember: fsys == nil, opts: opts, place: placeOf(listener), listener: listener,
		budget: budget{free: budgetSize, borrowers: map[*conn]struct{}{}},
		logs:   make(chan func(), 64), stop: make(chan struct{}),
		conns: map[*conn]struct{}{}, peers: map[clientID]*peer{},
	}
	s.scheduler.init(opts.Workers)
	loops := min(runtime.GOMAXPROCS(0), 32)
	if fsys == nil { // a compute node's cores are for computing
		loops = (loops + 7) / 8
	}
	if s.loops, err = startLoops(loops); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	for range opts.Workers {
		s.running.Go(s.work)
	}
	s.running.Go(s.accept)
	s.running.Go(s.patrol)
	s.running.Go(s.writeLogs)
	return s, nil
}

// placeOf names the kernel, the network namespace and the address of a listener.
func placeOf(l net.Listener) string {
	boot, noBoot := os.ReadFile("/proc/sys/kernel/random/boot_id")
	namespace, noNamespace := os.Readlink("/proc/self/ns/net")
	if noBoot != nil || noNamespace != nil {
		return fmt.Sprintf("%x", newNonce()) // equal to no other, which is the safe side
	}
	return fmt.Sprint(strings.TrimSpace(string(boot)), " ", namespace, " ", l.Addr())
}

// Addr returns the address at which clients can dial the server.
func (s *Server) Addr() string {
	if addr := s.listener.Addr(); addr.Network() == "unix" {
		return "unix:" + addr.String()
	}
	return s.listener.Addr().String()
}

// Stats returns the present levels and counters.
func (s *Server) Stats() ServerStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return ServerStats{
		Connections: len(s.conns), Sessions: len(s.peers), Requests: s.requests.Load(), Repeats: s.repeats.Load(),
		BytesRead: s.traffic.read.Load(), BytesWritten: s.traffic.written.Load(), Refused: s.refused.Load(),
	}
}

func (s *Server) accept() {
	for {
		nc, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			err = s.admit(nc)
		}
		if err != nil { // most likely out of descriptors, which passes
			s.warn("cannot accept a connection", "cause", err)
			time.Sleep(20 * time.Millisecond)
		}
	}
}

func (s *Server) admit(nc net.Conn) error {
	s.mu.Lock()
	full, stranger := len(s.conns) >= s.opts.MaxConns, s.strangers.Front()
	s.mu.Unlock()
	reason := fmt.Sprintf("the limit of %d connections is reached", s.opts.MaxConns)
	if full && stranger == nil {
		s.refused.Add(1)
		s.warn("refused a connection", "client", nc.RemoteAddr(), "cause", reason)
		_, _ = nc.Write(handshakeFrame(kindRefusal, &refusal{text: reason})) // fits any socket's buffer
		return nc.Close()
	}
	if full { // idle strangers must not keep clients out
		stranger.dismiss(errors.New(reason))
		select {
		case <-stranger.gone:
		case <-s.stop:
		}
	}
	_, err := s.loops.EnrollContext(nc, newConn(s, nc.RemoteAddr().String()))
	return err
}

// warn logs without blocking. In a flood it drops lines; Stats still counts.
func (s *Server) warn(msg string, args ...any) {
	select {
	case s.logs <- func() { s.opts.Logger.Warn(msg, args...) }:
	default:
	}
}

func (s *Server) writeLogs() {
	for {
		select {
		case <-s.stop:
			return
		case write := <-s.logs:
			write()
			time.Sleep(20 * time.Millisecond)
		}
	}
}

// patrol enforces the deadlines.
func (s *Server) patrol() {
	tick := time.NewTicker(min(s.opts.Lease/10, max(s.opts.Lease/1000, 250*time.Millisecond)))
	defer tick.Stop()
	for {
		select {
		case <-s.stop:
			return
		case now := <-tick.C:
			s.mu.Lock()
			for c := s.strangers.Front(); c != nil && now.Sub(c.opened) > handshakeTime; c = c.link.Next() {
				c.dismiss(fmt.Errorf("the handshake took longer than the limit of %v", handshakeTime))
			}
			s.expirePeers()
			s.mu.Unlock()
			s.budget.dun(now, max(s.opts.Lease/5, time.Second))
		}
	}
}

func (s *Server) allConns() []*conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.conns))
}

// Shutdown stops taking calls, lets those that are running finish, drains and
// closes. It returns the drain's error. Sessions are kept alive meanwhile, and
// their clients are told when they may turn to another node.
func (s *Server) Shutdown(ctx context.Context) error {
	err := s.quiesce(ctx)
	if err == nil && s.opts.Drain != nil {
		err = s.opts.Drain(ctx)
	}
	if ctx.Err() == nil {
		_ = s.listener.Close() // or those who are told first would come back
		conns := s.allConns()
		for _, c := range conns {
			c.sayGoodbye()
		}
		for _, c := range conns {
			<-c.gone
		}
	}
	return errors.Join(err, s.Close())
}

func (s *Server) quiesce(ctx context.Context) error {
	idle := s.scheduler.pause()
	s.mu.Lock()
	for _, p := range s.peers {
		p.awaitInline()
	}
	s.mu.Unlock()
	select {
	case <-idle:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close stops at once, as if the process had died: the sessions expire, and
// with them the writes that are still cached.
func (s *Server) Close() (err error) {
	s.closing.Do(func() {
		if err = s.listener.Close(); errors.Is(err, net.ErrClosed) {
			err = nil
		}
		s.scheduler.close()
		s.mu.Lock()
		for _, p := range s.peers {
			p.revoke()
		}
		s.mu.Unlock()
		close(s.stop)
		s.running.Wait()
		err = errors.Join(err, s.loops.Stop())
	})
	return err
}

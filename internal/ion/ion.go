// Package ion puts an I/O node together: server, cache, emulator and back end.
// The daemon runs one, and benchmarks and tests embed them.
package ion

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/access"
	"github.com/iofwd/iofwd/internal/mirror"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// Config describes an I/O node.
type Config struct {
	Root     string
	Backend  pvfs.Options
	Emulator *pvfs.Emulator   // nil for none
	Cache    *ioncache.Config // nil for plain forwarding; Start sets Stripe, MaxFiles and Logger
	Server   forward.ServerOptions

	// Users makes a node that runs as root act as each caller, and one that does not serve only its own
	// user. Without it, all calls are the node's own.
	Users bool
	// NoRootSquash lets root be root.
	NoRootSquash bool
	ReadOnly     bool

	// State is the directory in which I/O nodes find each other. Without one the node works alone.
	State string
	// Advertise is the address at which they reach this one. By default it is the server's, with the host's name
	// in place of a wildcard.
	Advertise string

	// ObserveBackend, if set, is told of each read and write of the back end.
	ObserveBackend forward.Observer

	// Wrap, if set, stands between the cache and the back end.
	Wrap func(zoidfs.FS) zoidfs.FS
}

// A Node is a running I/O node.
type Node struct {
	cfg      Config
	log      *slog.Logger
	root     string
	started  time.Time
	meter    *meter
	mirrors  *mirror.Store
	server   *forward.Server
	ready    chan struct{} // closed once server is set
	stopping atomic.Bool
	probes   singleflight.Group

	mounts      mountWatch
	lost        chan *layers // for supervise to close
	stop        chan struct{}
	stopOnce    sync.Once
	supervising sync.WaitGroup

	mu     sync.Mutex             // held while layers or outage changes
	layers atomic.Pointer[layers] // nil during an outage
	outage error                  // why there is no back end
}

// Start starts serving.
func Start(cfg Config) (_ *Node, err error) {
	n := &Node{
		log: cmp.Or(cfg.Server.Logger, slog.New(slog.DiscardHandler)), started: time.Now(),
		meter: &meter{block: 1 << 20, observe: cfg.ObserveBackend},
		ready: make(chan struct{}), lost: make(chan *layers, 1), stop: make(chan struct{}),
	}
	if n.root, err = filepath.Abs(cfg.Root); err != nil {
		return nil, err
	}
	if err := cfg.shareDescriptors(); err != nil {
		return nil, err
	}
	if cfg.Cache != nil {
		n.meter.block = cfg.Cache.Block
	}
	cfg.Backend.Impersonate, cfg.Backend.Secret = cfg.Users && os.Geteuid() == 0, cfg.Server.Key
	cfg.Backend.KeepModes, cfg.Backend.State, cfg.Backend.Logger = cfg.ReadOnly, cfg.State, n.log
	switch {
	case cfg.Backend.Impersonate && !cfg.NoRootSquash:
		cfg.Server.Admit = access.Squash
	case cfg.Users && !cfg.Backend.Impersonate:
		cfg.Server.Admit = access.Only(uint32(os.Geteuid()))
	}
	cfg.Server.Lease = cmp.Or(cfg.Server.Lease, forward.DefaultLease)
	cfg.Server.Drain, cfg.Server.Status, cfg.Server.Check = n.Drain, n.statusText, n.checkAroundCall
	cfg.Server.Refresh = n.Refresh
	cfg.Server.Hold, cfg.Server.Handler = n.hold, n.handleMessage
	n.cfg = cfg
	if err := n.mounts.open(); err != nil {
		return nil, err
	}
	n.mirrors = mirror.New(n.mirrorConfig())
	l, err := n.openLayers()
	if err == nil {
		n.layers.Store(l)
		n.server, err = forward.Listen(l.top, cfg.Server)
	}
	if err != nil {
		_ = n.closeLayers() // nothing has been written
		return nil, err
	}
	close(n.ready)
	n.announce(l)
	n.supervising.Go(n.supervise)
	return n, nil
}

// shareDescriptors divides the process's descriptors so that no number of
// connections can leave the back end without.
func (cfg *Config) shareDescriptors() error {
	const least, reserved = 128, 48
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	if limit.Cur < least {
		return fmt.Errorf("the limit of %d open files (ulimit -n) is too low: at least %d are needed", limit.Cur, least)
	}
	// An eighth each for cached files and locks, and at most a quarter for the
	// workers, each of which may hold four more.
	spare := int(min(limit.Cur, 1<<20)) - reserved - 2*min(runtime.GOMAXPROCS(0), int(limit.Cur)/16)
	cfg.Backend.MaxDescriptors = min(cmp.Or(cfg.Backend.MaxDescriptors, 8192), spare/8)
	cfg.Server.Workers = min(cmp.Or(cfg.Server.Workers, forward.DefaultWorkers), spare/16)
	cfg.Server.MaxConns = min(cmp.Or(cfg.Server.MaxConns, forward.DefaultMaxConns),
		spare-2*cfg.Backend.MaxDescriptors-4*cfg.Server.Workers)
	return nil
}

func (n *Node) mirrorConfig() mirror.Config {
	cfg := mirror.Config{Files: n.cfg.Backend.MaxDescriptors / 4, Lease: n.cfg.Server.Lease, Logger: n.log}
	if cache := n.cfg.Cache; cache != nil {
		cfg.Cache, cfg.Block = cache.Block*int64(cache.Marks.Capacity), cache.Block
	}
	return cfg
}

// Addr returns the address at which clients can dial the node.
func (n *Node) Addr() string { return n.server.Addr() }

func (n *Node) hold(h zoidfs.Handle) (release func(), err error) {
	if l := n.layers.Load(); l != nil {
		return l.backend.Hold(h)
	}
	return nil, unix.ESTALE
}

// Drain stores all that has been written, and reports whether that worked.
func (n *Node) Drain(ctx context.Context) error {
	if l := n.layers.Load(); l != nil {
		return errors.Join(n.mirrors.Drain(ctx), l.drain(ctx))
	}
	return nil // the clients have all that is not stored
}

// Refresh forgets what the node has kept for static clients, so that their next calls show the back end as it
// is now.
func (n *Node) Refresh() {
	if l := n.layers.Load(); l != nil { // new layers start empty
		l.top.Refresh()
	}
}

// Shutdown drains, leaves the members and stops.
func (n *Node) Shutdown(ctx context.Context) error {
	n.stopping.Store(true)
	err := n.mirrors.Retire(ctx) // which may need the back end to come back
	n.stopSupervising()
	n.retire(ctx)
	err = errors.Join(err, n.server.Shutdown(ctx))
	n.leave(ctx)
	return errors.Join(err, n.closeLayers())
}

// Kill stops as a crash would, dropping what is cached.
func (n *Node) Kill() error {
	n.stopSupervising()
	n.layers.Load().closeRoster()
	return errors.Join(n.server.Close(), n.closeLayers())
}

func (n *Node) stopSupervising() {
	n.stopping.Store(true)
	n.stopOnce.Do(func() { close(n.stop) })
	n.supervising.Wait()
}

// closeLayers leaves the counters for Status to show.
func (n *Node) closeLayers() (err error) {
	n.mirrors.Stop()
	defer n.mirrors.Close()
	if l := n.layers.Load(); l != nil {
		err = l.close()
	}
	select {
	case l := <-n.lost:
		n.discard(l)
	default:
	}
	return errors.Join(err, unix.Close(n.mounts.fd))
}

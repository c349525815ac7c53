// Package ion puts an I/O node together: server, cache, emulator and back end.
// The daemon runs one, and benchmarks and tests embed them.
package ion

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/forward"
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

	// Wrap, if set, stands between the cache and the back end.
	Wrap func(zoidfs.FS) zoidfs.FS
}

// A Node is a running I/O node.
type Node struct {
	root    string
	stripe  int64
	started time.Time
	backend *pvfs.Backend
	meter   *meter
	cache   *ioncache.Cache // nil for none
	server  *forward.Server
	ready   chan struct{} // closed once server is set
}

// Status is what a node says of itself.
type Status struct {
	Address string              `json:"address"`
	Root    string              `json:"root"`
	Stripe  int64               `json:"stripe_size"`
	Uptime  float64             `json:"uptime_s"`
	Server  forward.ServerStats `json:"server"`
	Cache   *ioncache.Stats     `json:"cache"` // null for plain forwarding
	Backend BackendStats        `json:"backend"`
}

// Start starts serving.
func Start(cfg Config) (_ *Node, err error) {
	n := &Node{started: time.Now(), ready: make(chan struct{})}
	if n.root, err = filepath.Abs(cfg.Root); err != nil {
		return nil, err
	}
	log := cmp.Or(cfg.Server.Logger, slog.New(slog.DiscardHandler))
	if err := cfg.shareDescriptors(); err != nil {
		return nil, err
	}
	if n.backend, err = pvfs.Open(cfg.Root, cfg.Backend); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = n.closeLayers() // nothing has been written
		}
	}()
	if caution := n.backend.Caution(); caution != "" {
		log.Warn(caution)
	}
	var fsys zoidfs.FS = n.backend
	if cfg.Emulator != nil {
		fsys = cfg.Emulator.Wrap(fsys)
	}
	if cfg.Wrap != nil {
		fsys = cfg.Wrap(fsys)
	}
	n.meter = &meter{FS: fsys, block: 1 << 20}
	if cfg.Cache != nil {
		n.meter.block = cfg.Cache.Block
	}
	fsys = n.meter
	st, err := fsys.StatFS(context.Background(), zoidfs.Root())
	if err != nil {
		return nil, fmt.Errorf("cannot export %s: %w", cfg.Root, err)
	}
	n.stripe = st.Stripe
	if cfg.Cache != nil {
		cache := *cfg.Cache
		cache.Stripe, cache.MaxFiles, cache.Logger = st.Stripe, cfg.Backend.MaxDescriptors/2, log
		if cache.Block > 0 && st.Stripe%cache.Block != 0 && cache.Block%st.Stripe != 0 {
			log.Warn("blocks do not line up with the back end's stripes", "block", cache.Block, "stripe", st.Stripe)
		}
		if n.cache, err = ioncache.New(fsys, cache); err != nil {
			return nil, err
		}
		fsys = n.cache
	}
	cfg.Server.Drain, cfg.Server.Status = n.Drain, func() []byte {
		status, _ := json.Marshal(n.Status()) // numbers and strings cannot fail
		return status
	}
	if n.server, err = forward.Listen(fsys, cfg.Server); err != nil {
		return nil, err
	}
	close(n.ready)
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

// Addr returns the address at which clients can dial the node.
func (n *Node) Addr() string { return n.server.Addr() }

// Status returns the node's levels and counters.
func (n *Node) Status() Status {
	<-n.ready
	s := Status{
		Address: n.Addr(), Root: n.root, Stripe: n.stripe, Uptime: time.Since(n.started).Seconds(),
		Server: n.server.Stats(), Backend: n.meter.stats(),
	}
	if n.cache != nil {
		s.Cache = new(n.cache.Stats())
	}
	return s
}

// Drain stores all that has been written, and reports whether that worked.
func (n *Node) Drain(ctx context.Context) (err error) {
	if n.cache != nil {
		err = n.cache.Drain(ctx)
	}
	return cmp.Or(err, n.backend.Drain(ctx))
}

// Shutdown drains and stops.
func (n *Node) Shutdown(ctx context.Context) error {
	return errors.Join(n.server.Shutdown(ctx), n.closeLayers())
}

// Kill stops as a crash would, dropping what is cached.
func (n *Node) Kill() error { return errors.Join(n.server.Close(), n.closeLayers()) }

func (n *Node) closeLayers() (err error) {
	if n.cache != nil {
		err = n.cache.Close()
	}
	return errors.Join(err, n.backend.Close())
}

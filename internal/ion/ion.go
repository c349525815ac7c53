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
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/access"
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

	// ObserveBackend, if set, is told of each read and write of the back end.
	ObserveBackend forward.Observer

	// Wrap, if set, stands between the cache and the back end.
	Wrap func(zoidfs.FS) zoidfs.FS
}

// A Node is a running I/O node.
type Node struct {
	root     string
	stripe   int64
	started  time.Time
	backend  *pvfs.Backend
	meter    *meter
	cache    *ioncache.Cache // nil for none
	server   *forward.Server
	stopping atomic.Bool
	probes   singleflight.Group
	ready    chan struct{} // closed once server is set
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
	cfg.Backend.Impersonate, cfg.Backend.Secret = cfg.Users && os.Geteuid() == 0, cfg.Server.Key
	cfg.Backend.KeepModes = cfg.ReadOnly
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
	n.meter = &meter{FS: fsys, block: 1 << 20, observe: cfg.ObserveBackend}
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
	fsys = cfg.guard(fsys)
	cfg.Server.Drain, cfg.Server.Status = n.Drain, n.statusText
	if n.server, err = forward.Listen(fsys, cfg.Server); err != nil {
		return nil, err
	}
	close(n.ready)
	return n, nil
}

// guard returns the top layer, and sets whom the server admits.
func (cfg *Config) guard(fsys zoidfs.FS) zoidfs.FS {
	switch {
	case cfg.Backend.Impersonate:
		if fsys = access.NewGuard(fsys); !cfg.NoRootSquash {
			cfg.Server.Admit = access.Squash
		}
	case cfg.Users:
		cfg.Server.Admit = access.Only(uint32(os.Geteuid()))
	}
	if cfg.ReadOnly {
		return access.ReadOnly(fsys)
	}
	return fsys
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

// Drain stores all that has been written, and reports whether that worked.
func (n *Node) Drain(ctx context.Context) (err error) {
	if n.cache != nil {
		err = n.cache.Drain(ctx)
	}
	return cmp.Or(err, n.backend.Drain(ctx))
}

// Shutdown drains and stops.
func (n *Node) Shutdown(ctx context.Context) error {
	n.stopping.Store(true)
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

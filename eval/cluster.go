// Package eval holds the workloads by which iofwd is measured, and the clusters
// of I/O nodes that they run on.
package eval

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
)

// Bounds of a run.
const (
	maxRanks = 4096
	maxPsets = 64
)

// ionBlock is the size of an embedded node's blocks.
const ionBlock = 1 << 20

// memberLease is that of embedded nodes that know each other. They take a quarter of it to meet.
const memberLease = 4 * time.Second

// ionCache returns the daemon's default cache.
func ionCache() ioncache.Config {
	cfg := ioncache.DefaultConfig(512<<20, ionBlock)
	cfg.Reserve = true
	return cfg
}

// A Cluster says which I/O nodes a workload runs on: those at Addresses, or
// else embedded ones on loopback.
type Cluster struct {
	// Addresses has one running I/O node for each pset, and Key their key.
	Addresses []string
	Key       []byte

	// Psets is the number of embedded nodes.
	Psets int
	// Dir is where they get a directory to export; by default, with the
	// temporary files.
	Dir string
	// Emulate slows their back end down to the model that [pvfs.ParseModel] reads from it, unless it is empty.
	Emulate string
}

func (c *Cluster) embedded() bool { return len(c.Addresses) == 0 }

func (c *Cluster) psets() int { return cmp.Or(len(c.Addresses), c.Psets) }

func (c *Cluster) checkRanks(ranks, nodes int) error {
	switch {
	case ranks < 1 || ranks > maxRanks:
		return fmt.Errorf("the number of ranks must be from 1 to %d, not %d", maxRanks, ranks)
	case nodes > ranks:
		return fmt.Errorf("%d nodes need at least as many ranks, not %d", nodes, ranks)
	case c.psets() < 1 || c.psets() > min(nodes, maxPsets):
		return fmt.Errorf("the number of psets must be from 1 to %d for %d ranks, not %d", min(nodes, maxPsets), ranks, c.psets())
	}
	return nil
}

// checkDescriptors checks that so many compute nodes fit in this process.
func checkDescriptors(nodes int) error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	if need := uint64(2*nodes*nodes + 20*nodes + 128); need > limit.Cur {
		return fmt.Errorf("%d compute nodes in one process need %d open files, but the limit (ulimit -n) is %d: use --processes, or a larger --per-node", nodes, need, limit.Cur)
	}
	return nil
}

// A nodeSetup is what sets the embedded nodes of one variant apart.
type nodeSetup struct {
	cache   *ioncache.Config
	workers int
	members bool // they know each other
}

// A site is a Cluster for the length of one variant.
type site struct {
	Cluster
	setup nodeSetup
	root  string // of embedded nodes
	nodes []*ion.Node
}

func (c Cluster) open(setup nodeSetup) (s *site, err error) {
	s = &site{Cluster: c, setup: setup}
	if !c.embedded() {
		return s, nil
	}
	if len(s.Key) < forward.MinKey {
		s.Key = []byte(rand.Text())
	}
	if s.root, err = os.MkdirTemp(c.Dir, "iofwd-bench-"); err != nil {
		return nil, err
	}
	if err := s.start(); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *site) start() error {
	cfg := ion.Config{Root: s.root, Cache: s.setup.cache, Server: forward.ServerOptions{Address: ":0", Key: s.Key, Workers: s.setup.workers}}
	if s.Emulate != "" {
		model, err := pvfs.ParseModel(s.Emulate)
		if err != nil {
			return err
		}
		cfg.Emulator = pvfs.NewEmulator(model) // one file system for all psets
	}
	if s.setup.members {
		cfg.State, cfg.Server.Lease = filepath.Join(s.root, member.DefaultDir), memberLease
	}
	s.Addresses = nil
	for range s.Psets {
		node, err := ion.Start(cfg)
		if err != nil {
			return err
		}
		s.nodes, s.Addresses = append(s.nodes, node), append(s.Addresses, node.Addr())
	}
	return nil
}

// awaitMembers returns when embedded nodes know each other, and each that has a cache has a partner.
func (s *site) awaitMembers(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for _, node := range s.nodes {
		err := await.Poll(ctx, 10*time.Millisecond, func() (bool, error) {
			status := node.Status()
			if why := status.Membership.Alone; why != "" {
				return false, errors.New(why)
			}
			return status.Membership.Count == len(s.nodes) && (status.Cache == nil || status.Mirrors.Partner != ""), nil
		})
		if err != nil {
			return fmt.Errorf("the embedded I/O nodes do not find each other: %w", err)
		}
	}
	return nil
}

func (s *site) stop() (err error) {
	for _, node := range s.nodes {
		err = cmp.Or(err, node.Shutdown(context.Background()))
	}
	s.nodes = nil
	return err
}

// chill empties the caches of embedded nodes by replacing the nodes. Others drop
// a file that has just been written when it is opened.
func (s *site) chill() error {
	if s.root == "" {
		return nil
	}
	return cmp.Or(s.stop(), s.start())
}

func (s *site) close() error {
	if s.root == "" {
		return nil
	}
	return errors.Join(s.stop(), os.RemoveAll(s.root))
}

// psetFirst returns the addresses for one of so many compute nodes: its pset's, and
// then those to fail over to. Psets hold consecutive nodes.
func psetFirst(addresses []string, node, nodes int) []string {
	pset := node * len(addresses) / nodes
	return slices.Concat(addresses[pset:], addresses[:pset])
}

func (s *site) dial(ctx context.Context, node, nodes int, opts ...client.Option) (*client.Client, error) {
	return client.Dial(ctx, strings.Join(psetFirst(s.Addresses, node, nodes), ","), append(opts, client.WithKey(s.Key))...)
}

// activity is the counters of all I/O nodes together.
type activity struct {
	requests               uint64 // from compute nodes
	reads, writes, partial uint64 // calls of the back end
	admitted, aged         uint64 // blocks of the cache
}

// during returns what the I/O nodes did while do ran. A job outlives one that is lost or restarts, and
// that one is left out.
func (s *site) during(ctx context.Context, do func() error) (a activity, err error) {
	before, err := s.statuses(ctx)
	if err == nil {
		err = do()
	}
	if err != nil {
		return a, err
	}
	after, err := s.statuses(ctx)
	for i, now := range after {
		old := before[i]
		if old == nil || now == nil || now.Uptime < old.Uptime || now.Server.Requests < old.Server.Requests {
			continue
		}
		a.requests += now.Server.Requests - old.Server.Requests - 1 // that for the status
		a.reads, a.writes = a.reads+now.Backend.Reads-old.Backend.Reads, a.writes+now.Backend.Writes-old.Backend.Writes
		a.partial += now.Backend.PartialWrites - old.Backend.PartialWrites
		if now.Cache != nil && old.Cache != nil {
			a.admitted, a.aged = a.admitted+now.Cache.Admitted-old.Cache.Admitted, a.aged+now.Cache.Aged-old.Cache.Aged
		}
	}
	return a, err
}

// statuses has nil for a node that does not answer. It fails if none does.
func (s *site) statuses(ctx context.Context) ([]*ion.Status, error) {
	statuses, failures := make([]*ion.Status, len(s.Addresses)), make([]error, len(s.Addresses))
	var asking sync.WaitGroup
	for i, address := range s.Addresses {
		asking.Go(func() {
			c, err := forward.Dial(ctx, forward.ClientOptions{Addresses: []string{address}, Key: s.Key, Timeout: 3 * time.Second})
			if failures[i] = err; err == nil {
				text, err := c.Status(ctx)
				failures[i] = cmp.Or(err, c.Close(), json.Unmarshal(text, &statuses[i]))
			}
		})
	}
	if asking.Wait(); !slices.Contains(failures, nil) {
		return nil, failures[0]
	}
	return statuses, nil
}

// inspect hands a file to check: straight from the back end if that is here, and
// otherwise through a new client.
func (s *site) inspect(ctx context.Context, name string, check func(io.Reader) error) error {
	if s.root != "" {
		f, err := os.Open(filepath.Join(s.root, name))
		if err != nil {
			return err
		}
		return cmp.Or(check(f), f.Close())
	}
	c, err := s.dial(ctx, 0, 1)
	if err != nil {
		return err
	}
	f, err := c.Open(ctx, name)
	if err == nil {
		err = cmp.Or(check(f.WithContext(ctx)), f.Close())
	}
	return cmp.Or(err, c.Close())
}

// remove removes a file from nodes that outlive the site.
func (s *site) remove(ctx context.Context, name string) error {
	if s.root != "" {
		return nil
	}
	c, err := s.dial(ctx, 0, 1, client.WithCache(0))
	if err != nil {
		return err
	}
	return cmp.Or(c.RemoveAll(ctx, name), c.Close())
}

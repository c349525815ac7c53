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

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
)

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
	// Emulate names the emulator's preset for their back end, or is empty.
	Emulate string
}

func (c *Cluster) embedded() bool { return len(c.Addresses) == 0 }

func (c *Cluster) psets() int { return cmp.Or(len(c.Addresses), c.Psets) }

// A nodeSetup is what sets the embedded nodes of one variant apart.
type nodeSetup struct {
	cache   *ioncache.Config
	workers int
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
	s.Key = []byte(rand.Text())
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
		model, err := pvfs.Preset(s.Emulate)
		if err != nil {
			return err
		}
		cfg.Emulator = pvfs.NewEmulator(model) // one file system for all psets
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

// dial connects one of so many ranks to its pset's node. Psets hold consecutive
// ranks.
func (s *site) dial(ctx context.Context, rank, ranks int, opts ...client.Option) (*client.Client, error) {
	pset := rank * len(s.Addresses) / ranks
	order := slices.Concat(s.Addresses[pset:], s.Addresses[:pset])
	return client.Dial(ctx, strings.Join(order, ","), append(opts, client.WithKey(s.Key))...)
}

// backend adds up the nodes' counts of calls to the back end.
func (s *site) backend(ctx context.Context) (sum ion.BackendStats, err error) {
	for _, address := range s.Addresses {
		c, err := forward.Dial(ctx, forward.ClientOptions{Addresses: []string{address}, Key: s.Key})
		if err != nil {
			return sum, err
		}
		var status ion.Status
		text, err := c.Status(ctx)
		if err = cmp.Or(err, c.Close(), json.Unmarshal(text, &status)); err != nil {
			return sum, fmt.Errorf("status of %s: %w", address, err)
		}
		sum.Reads, sum.Writes = sum.Reads+status.Backend.Reads, sum.Writes+status.Backend.Writes
	}
	return sum, nil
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

package collective_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
)

// A cluster is a group whose members have a client each, of their pset's node.
type cluster struct {
	t       testbed.T
	dir     string
	tap     testbed.Tap // on the back end
	nodes   []*testbed.Node
	groups  []*collective.Group
	clients []*client.Client
	files   []*collective.File
}

// newCluster gives both levels the cache, which may be nil.
func newCluster(t testbed.T, members, psets int, cache *ioncache.Config) *cluster {
	return newClusterOf(t, members, psets, cache, cache)
}

func newClusterOf(t testbed.T, members, psets int, cache, ionCache *ioncache.Config) *cluster {
	c := &cluster{t: t, dir: testbed.ShortTempDir(t), files: make([]*collective.File, members)}
	var addresses []string
	for range psets {
		node := testbed.StartNode(t, ion.Config{Root: c.dir, Cache: ionCache, Wrap: c.tap.Wrap})
		c.nodes, addresses = append(c.nodes, node), append(addresses, node.Addr())
	}
	caching := client.WithCache(0)
	if cache != nil {
		caching = client.WithCacheConfig(*cache)
	}
	for member, g := range testbed.Group(t, members) {
		pset := member * psets / members
		cl := testbed.Must(client.Dial(context.Background(), strings.Join(slices.Concat(addresses[pset:], addresses[:pset]), ","),
			client.WithKey(testbed.Key), client.WithLogger(slog.New(slog.DiscardHandler)), caching))
		t.Cleanup(func() {
			ended, cancel := context.WithCancel(context.Background())
			cancel()
			_ = (*stack.Stack)(cl).Close(ended)
		})
		c.groups, c.clients = append(c.groups, (*collective.Group)(g)), append(c.clients, cl)
	}
	return c
}

func caches(blocks, block int64) *ioncache.Config {
	return new(ioncache.DefaultConfig(blocks*block, block))
}

func (c *cluster) path() string { return filepath.Join(c.dir, "f") }

func (c *cluster) tryOpen(flag int, opts collective.Options) []error {
	return testbed.Together(len(c.groups), func(m int) (err error) {
		c.files[m], err = c.groups[m].Open(c.clients[m], "f", flag, 0o600, opts)
		return err
	})
}

func (c *cluster) open(opts collective.Options) *cluster {
	c.t.Helper()
	testbed.OK(c.t, errors.Join(c.tryOpen(os.O_RDWR|os.O_CREATE, opts)...))
	return c
}

func (c *cluster) try(do func(member int, f *collective.File) error) []error {
	return testbed.Together(len(c.files), func(m int) error { return do(m, c.files[m]) })
}

func (c *cluster) all(do func(member int, f *collective.File) error) {
	c.t.Helper()
	testbed.OK(c.t, errors.Join(c.try(do)...))
}

func closeFile(_ int, f *collective.File) error { return f.Close() }

func syncFile(_ int, f *collective.File) error { return f.Sync() }

// interleaved returns one of so many ranks' views of records.
func interleaved(rank, ranks int, record int64) view.View {
	return testbed.Must(view.New(int64(rank)*record, view.Resized(view.Bytes(record), 0, int64(ranks)*record)))
}

// partOf returns the access that writes a view's part of a file.
func partOf(v view.View, file []byte) collective.Access {
	a := collective.Access{View: v}
	c := v.Walk(0, v.Before(int64(len(file))))
	for offset, n := c.Next(); n > 0; offset, n = c.Next() {
		a.Data = append(a.Data, file[offset:][:n]...)
	}
	return a
}

func wantEach(t *testing.T, errs []error, want error) {
	t.Helper()
	for member, err := range errs {
		if !errors.Is(err, want) {
			t.Errorf("member %d got %v, want %v", member, err, want)
		}
	}
}

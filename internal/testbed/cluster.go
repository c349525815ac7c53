package testbed

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/ioncache"
)

// NoState is the State that has each of a cluster's nodes work alone.
const NoState = "none"

// PatientServer has the daemon's own lease, with which nodes take some seconds to know each other. A test that holds the
// back end needs it: a node whose partner is half a lease late stops mirroring, and then waits for the back end.
var PatientServer = forward.ServerOptions{Lease: forward.DefaultLease}

// A Cluster is I/O nodes that export one directory.
type Cluster struct {
	Root  string
	Nodes []*Node
}

// StartCluster starts n nodes, and waits until they know each other. By default they have a lease of 2 s and a cache
// of 16 MiB.
func StartCluster(t *testing.T, n int, cfg ion.Config) *Cluster {
	t.Helper()
	c := &Cluster{Root: memoryDir(t)}
	cfg.Root, cfg.Server.Lease = c.Root, cmp.Or(cfg.Server.Lease, 2*time.Second)
	cfg.Cache = cmp.Or(cfg.Cache, new(ioncache.DefaultConfig(16<<20, 64<<10)))
	if cfg.State = cmp.Or(cfg.State, filepath.Join(c.Root, member.DefaultDir)); cfg.State == NoState {
		cfg.State = ""
	}
	for range n {
		c.Nodes = append(c.Nodes, StartNode(t, cfg))
	}
	if cfg.State != "" {
		c.AwaitMembers(t, n)
	}
	return c
}

// memoryDir returns a new directory on tmpfs, if there is one. On a busy disk a heartbeat's sync can outlast a short lease.
func memoryDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "iofwd")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { OK(t, os.RemoveAll(dir)) })
	return dir
}

// AwaitMembers waits until every node that is up has a place, and counts that many members.
func (c *Cluster) AwaitMembers(t T, count int) {
	t.Helper()
	Eventually(t, "the nodes agree on the members", func() bool {
		return !slices.ContainsFunc(c.Nodes, func(n *Node) bool {
			m := n.Status().Membership
			return n.up && (m.Count != count || m.Self == "")
		})
	})
}

// Addresses returns those of all nodes, beginning with the given one's.
func (c *Cluster) Addresses(first int) (addresses []string) {
	for i := range c.Nodes {
		addresses = append(addresses, c.Nodes[(first+i)%len(c.Nodes)].Addr())
	}
	return addresses
}

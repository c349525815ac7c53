package member

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"
)

const (
	// never is a lease that does not run out in a test, and under which a node makes no call unless it is asked.
	never = time.Hour
	brief = 2 * time.Second
)

var testKey = []byte("a key of the tests, long enough.")

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(40 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// A cluster is the nodes of one state directory. It checks every State that any of them has.
type cluster struct {
	t   *testing.T
	dir string

	mu     sync.Mutex
	count  int
	views  map[uint64]View
	places map[ID]State // the first State of each member
}

func newCluster(t *testing.T) *cluster {
	t.Parallel()
	// On a disk, a sync can take longer than a brief lease when the machine is busy.
	root, err := os.MkdirTemp("/dev/shm", "member")
	if err != nil {
		root = t.TempDir()
	}
	t.Cleanup(func() { os.RemoveAll(root) })
	return &cluster{t: t, dir: filepath.Join(root, DefaultDir), views: map[uint64]View{}, places: map[ID]State{}}
}

// A node is a Roster whose calls on the back end a test can alter.
type node struct {
	*Roster
	mu     sync.Mutex
	faults interceptor
}

func (n *node) setFaults(faults interceptor) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.faults = faults
}

func (n *node) intercept(op, name string, call func() error) error {
	n.mu.Lock()
	faults := n.faults
	n.mu.Unlock()
	if faults == nil {
		return call()
	}
	return faults(op, name, call)
}

// holdBefore stops the node's calls that match, until release is called. Held is closed when one has come.
func (n *node) holdBefore(t *testing.T, matches func(op, name string) bool) (held <-chan struct{}, release func()) {
	came, gate := make(chan struct{}), make(chan struct{})
	arrive := sync.OnceFunc(func() { close(came) })
	n.setFaults(func(op, name string, call func() error) error {
		if matches(op, name) {
			arrive()
			<-gate
		}
		return call()
	})
	release = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(release)
	return came, release
}

func (n *node) freeze(t *testing.T) (thaw func()) {
	_, thaw = n.holdBefore(t, func(string, string) bool { return true })
	return thaw
}

// open returns a node that has not announced itself.
func (c *cluster) open(lease time.Duration) *node {
	c.t.Helper()
	n := new(node)
	var err error
	n.Roster, err = Open(Config{Dir: c.dir, Key: testKey, Lease: lease, intercept: n.intercept})
	ok(c.t, err)
	ctx, stop := context.WithCancel(context.Background())
	var observer sync.WaitGroup
	observer.Go(func() {
		for last := uint64(0); ctx.Err() == nil; {
			s := n.State()
			if s.View.Epoch < last {
				c.t.Errorf("a node went from epoch %d back to %d", last, s.View.Epoch)
			}
			last = s.View.Epoch
			c.check(s)
			select {
			case <-s.Changed:
			case <-ctx.Done():
			}
		}
	})
	c.t.Cleanup(func() {
		n.Close()
		stop()
		observer.Wait()
	})
	return n
}

func (c *cluster) check(s State) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if other, seen := c.views[s.View.Epoch]; seen && !reflect.DeepEqual(other, s.View) {
		c.t.Errorf("one epoch is both %+v and %+v", other, s.View)
	}
	c.views[s.View.Epoch] = s.View
	if _, seen := c.places[s.Self]; !seen && s.Place != nil {
		c.places[s.Self] = s
	}
	for id, first := range c.places {
		if _, listed := s.View.Find(id); !listed && s.View.Epoch >= first.View.Epoch && first.IsMember() {
			c.t.Errorf("epoch %d lacks member %v, whose place runs", s.View.Epoch, id)
		}
	}
}

func (c *cluster) newAddress() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.count++
	return fmt.Sprint("node", c.count)
}

// start returns a node that is joining.
func (c *cluster) start(lease time.Duration) *node {
	c.t.Helper()
	n := c.open(lease)
	n.Announce(c.newAddress())
	return n
}

// join returns a node that has joined.
func (c *cluster) join(lease time.Duration) *node {
	c.t.Helper()
	n := c.start(lease)
	eventually(c.t, "the node joins", func() bool { return n.Object(c.t.Context(), "") == nil })
	return n
}

// agree waits until the nodes have one view, of themselves and nobody else.
func (c *cluster) agree(nodes ...*node) (v View) {
	c.t.Helper()
	eventually(c.t, "the nodes agree", func() bool {
		for _, n := range nodes {
			if n.cfg.Lease == never {
				_ = n.Look(c.t.Context())
			}
		}
		v = nodes[0].State().View
		return len(v.Members) == len(nodes) && !slices.ContainsFunc(nodes, func(n *node) bool {
			s := n.State()
			_, listed := v.Find(s.Self)
			return !s.IsMember() || !listed || s.View.Epoch != v.Epoch
		})
	})
	return v
}

// files returns the paths of the files with a prefix.
func (c *cluster) files(prefix string) []string {
	paths, err := filepath.Glob(filepath.Join(c.dir, KeyDirPrefix+"*", prefix+"*"))
	ok(c.t, err)
	return paths
}

// churn has a node win that many epochs.
func (n *node) churn(t *testing.T, epochs int) {
	t.Helper()
	for i := range epochs {
		ok(t, n.Object(t.Context(), fmt.Sprint("reason ", i)))
	}
}

// claim publishes HasClaims, and returns the ID under which that succeeded.
func (n *node) claim(t *testing.T) (id ID) {
	t.Helper()
	eventually(t, "a note is published", func() bool {
		id = n.State().Self
		err := n.Publish(t.Context(), id, func(note *Note) { note.HasClaims = true })
		if !errors.Is(err, ErrLostPlace) {
			ok(t, err)
		}
		return err == nil
	})
	return id
}

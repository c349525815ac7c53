package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/mirror"
	"github.com/iofwd/iofwd/internal/testbed"
)

// A checkpoint is the model of one file.
type checkpoint struct {
	data  []byte
	mode  os.FileMode // zero unless it has been set
	mtime time.Time   // zero unless it has been set since the last write
}

// A campaign is jobs that write checkpoints with mirrored closes on three I/O nodes, and a model of the files.
type campaign struct {
	*psets
	root    string
	rng     *rand.Rand
	files   map[string]*checkpoint
	viewers []*worker // for each pset, on a default mount that outlasts the jobs and never fails over
}

// tinyMount is patientMount with a cache that costs little to start.
var tinyMount = slices.Concat(patientMount, []string{"--cache=2M"})

// startCampaign takes how long the back end needs for each read or write.
func startCampaign(t *testing.T, seed uint64, lease, latency time.Duration) *campaign {
	c := &campaign{root: t.TempDir(), rng: rand.New(rand.NewPCG(seed, 0)), files: map[string]*checkpoint{}}
	c.psets = startPsetsOn(t, []string{c.root, c.root, c.root}, lease, "--cache=4M", "--block=64K", "--emulate=bgp,servers=64,latency="+latency.String())
	for _, d := range c.nodes {
		c.viewers = append(c.viewers, startWorker(t, mount(t, d.addr, tinyMount...).dir, noRank))
	}
	return c
}

// A writer is a compute node with mirrored closes, which gets a new mount for each job.
type writer struct {
	*worker
	mount *mounted
}

func startWriter(t *testing.T) *writer {
	return &writer{worker: startWorker(t, openTempDir(t), noRank)}
}

func (w *writer) boot(p *psets, pset int) {
	w.mount = mountUnder(p.t, nil, w.dir, p.addresses(pset), append([]string{"--close=mirrored"}, tinyMount...)...)
}

// switchOff gives the mount no chance to send anything more.
func (w *writer) switchOff() error {
	w.mount.kill()
	return syscall.Unmount(w.dir, syscall.MNT_DETACH)
}

func (w *writer) tryAll(calls ...fileCall) error {
	for _, call := range calls {
		if _, err := w.try(call); err != nil {
			return err
		}
	}
	return nil
}

// inTwoParts returns the calls that write a file, with a flush between its halves. The emulator writes at once and is
// only slow to answer. But a node stores a file's records in order, so the second half stays off the back end until
// the first has been answered.
func inTwoParts(name string, flag int, data []byte) (first, second []fileCall) {
	half := len(data) / 2
	first = []fileCall{{Op: "open", Name: name, Flag: os.O_WRONLY | os.O_CREATE | flag}, {Op: "write", Name: name, Data: data[:half]}, {Op: "flush", Name: name}}
	return first, []fileCall{{Op: "write", Name: name, Data: data[half:], Offset: int64(half)}, {Op: "close", Name: name}}
}

// plan enters new contents of a file in the model, and returns the calls that write them.
func (c *campaign) plan(name string, flag, size int) (first, second []fileCall) {
	data, old := testbed.Noise(c.rng.Uint64(), size), c.files[name]
	c.files[name] = &checkpoint{data: data}
	if old != nil {
		c.files[name].mode = old.mode
		if flag&os.O_TRUNC == 0 && len(old.data) > size {
			c.files[name].data = slices.Concat(data, old.data[size:])
		}
	}
	return inTwoParts(name, flag, data)
}

// runJob has a writer in a pset write files, and switches it off right after its last close.
func (c *campaign) runJob(w *writer, pset int, calls ...[]fileCall) {
	c.t.Helper()
	w.boot(c.psets, pset)
	testbed.OK(c.t, errors.Join(w.tryAll(slices.Concat(calls...)...), w.switchOff()))
}

func (d *daemon) mirrors() *mirror.Stats { return d.cheapStatus().Mirrors }

// atRisk reports whether the back end lacks bytes of a file, while its owner and that node's partner hold some.
func (c *campaign) atRisk(name string, owner int) (partner int, yes bool) {
	own := c.nodes[owner].mirrors()
	partner = slices.IndexFunc(c.links, func(link *testbed.Proxy) bool { return link.Addr() == own.Partner })
	return partner, own.Bytes > 0 && partner >= 0 && c.nodes[partner].mirrors().CopyBytes > 0 &&
		!bytes.Equal(testbed.Must(os.ReadFile(c.root+"/"+name)), c.files[name].data)
}

// awaitStored waits until none of the daemons has mirrored bytes or copies. It does not ask them to store any.
func awaitStored(t *testing.T, daemons ...*daemon) {
	t.Helper()
	for _, d := range daemons {
		patiently(t, d.addr+" has no mirrored bytes", func() bool {
			s := d.mirrors()
			return s.Files == 0 && s.CopyBytes == 0
		})
	}
}

// checkListing compares the names and attributes in a directory with the model, apart from the files to ignore. The
// test process may do this itself, since a fork is not held up by an open directory.
func (c *campaign) checkListing(dir string, ignore ...string) {
	c.t.Helper()
	ignored := func(name string) bool { return slices.Contains(ignore, name) }
	var names []string
	for _, entry := range exported(dir) {
		names = append(names, entry.Name())
	}
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(c.files)), ignored)
	if names = slices.DeleteFunc(names, ignored); !slices.Equal(names, want) {
		c.t.Fatalf("%s has %v, want %v", dir, names, want)
	}
	for _, name := range want {
		info, err := os.Stat(dir + "/" + name)
		testbed.OK(c.t, err)
		f := c.files[name]
		if info.Size() != int64(len(f.data)) || f.mode != 0 && info.Mode() != f.mode || !f.mtime.IsZero() && !info.ModTime().Equal(f.mtime) {
			c.t.Fatalf("%s/%s has %d bytes, mode %v and time %v; want %d, %v and %v", dir, name, info.Size(), info.Mode(), info.ModTime(), len(f.data), f.mode, f.mtime)
		}
	}
}

func (c *campaign) checkContents(pset int, name string) {
	c.t.Helper()
	got := c.viewers[pset].do(fileCall{Op: "readfile", Name: name}).Data
	testbed.Same(c.t, fmt.Sprint(name, " in pset ", pset), got, c.files[name].data)
}

// checkBackEnd waits until all is stored, and then compares every file with the model.
func (c *campaign) checkBackEnd(running ...*daemon) {
	c.t.Helper()
	awaitStored(c.t, running...)
	for name, f := range c.files {
		testbed.Holds(c.t, c.root+"/"+name, f.data)
	}
	c.checkListing(c.root)
}

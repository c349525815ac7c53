package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// exchange has two workers write alternate records of a new file. Each reads the other's record as soon as it is written.
func exchange(t *testing.T, back, name string, records int, workers [2]*worker) {
	t.Helper()
	const size = 1001
	want := testbed.Noise(1, records*size)
	for _, w := range workers {
		w.do(fileCall{Op: "open", Name: name, Flag: os.O_CREATE | os.O_RDWR})
	}
	for i := range records {
		at, record := int64(i*size), want[i*size:][:size]
		workers[i%2].do(fileCall{Op: "write", Name: name, Offset: at, Data: record})
		got := workers[1-i%2].do(fileCall{Op: "read", Name: name, Offset: at, Data: make([]byte, size)}).Data
		testbed.Same(t, fmt.Sprint("record ", i), got, record)
	}
	for _, w := range workers {
		w.do(fileCall{Op: "close", Name: name})
	}
	testbed.Holds(t, back+"/"+name, want)
}

// A toll is what some work has cost the I/O nodes together.
type toll struct{ requests, syncs, seconds int }

func tollOf(nodes []*daemon, work func()) (sum toll) {
	add := func(sign int) {
		for _, d := range nodes {
			s := d.status()
			sum.requests += sign * int(s.Server.Requests)
			sum.syncs += sign * int(s.Cache.Syncs)
		}
	}
	add(-1)
	sum.seconds = int(seconds(work)) + 1
	add(1)
	return sum
}

// syncsAreFew allows for the sync that an I/O node makes by itself every second.
func (c toll) syncsAreFew(writes int) bool { return c.syncs <= writes/20+2*c.seconds }

func TestWhatSharingAFileCostsRanks(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	nodes, writes := twoNodes(t), unlessShort(400, 200)
	awaitEachOther(t, nodes...)
	here, neighbour, there := mount(t, nodes[0].addr).dir, mount(t, nodes[0].addr).dir, mount(t, nodes[1].addr).dir
	for name, c := range map[string]struct {
		environment, second string
		statfs              bool
	}{
		"one mount":             {mpiRank, here, false},
		"one mount with statfs": {mpiRank, here, true},
		"one pset":              {mpiRank, neighbour, false},
		"two psets":             {slurmRank, there, false},
		"two psets with statfs": {mpiRank, there, true},
	} {
		t.Run(name, func(t *testing.T) {
			workers := [2]*worker{startWorker(t, here, c.environment), startWorker(t, c.second, c.environment)}
			if c.statfs {
				workers[0].do(fileCall{Op: "statfs"})
				workers[1].do(fileCall{Op: "statfs"})
			}
			cost := tollOf(nodes, func() { exchange(t, nodes[0].root, name, writes, workers) })
			t.Logf("%d writes and as many reads: %+v", writes, cost)
			if !cost.syncsAreFew(writes) {
				t.Error("that is too many syncs")
			}
			// Leases are renewed and attributes checked as time passes.
			if c.second == here && cost.requests > writes/10+10*cost.seconds {
				t.Error("that is too many requests for a cached file")
			}
		})
	}
}

func TestARanksTruncateComesAfterOtherRanksWrites(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	nodes := twoNodes(t)
	awaitEachOther(t, nodes...)
	writer, other := startWorker(t, mount(t, nodes[0].addr).dir, mpiRank), startWorker(t, mount(t, nodes[1].addr).dir, mpiRank)
	for name, truncate := range map[string]fileCall{
		"by path": {Op: "truncate"}, "by open": {Op: "open", Flag: os.O_RDWR | os.O_TRUNC}, "by create": {Op: "open", Flag: os.O_CREATE | os.O_RDWR | os.O_TRUNC},
	} {
		writer.do(fileCall{Op: "open", Name: name, Flag: os.O_CREATE | os.O_RDWR})
		writer.do(fileCall{Op: "write", Name: name, Data: []byte("cached")})
		truncate.Name = name
		other.do(truncate)
		testbed.Same(t, name, writer.do(fileCall{Op: "read", Name: name, Data: make([]byte, 6)}).Data, nil)
		writer.do(fileCall{Op: "close", Name: name})
		testbed.Holds(t, nodes[0].root+"/"+name, nil)
	}
}

// A second copy of the write could land after another rank's, who has already seen the first.
func TestARanksWriteIsMadeOnceBesideAReaderOfPages(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, t.TempDir())
	put(t, d.root+"/f", strings.Repeat("x", 2<<20))
	here, there := mount(t, d.addr).dir, mount(t, d.addr).dir
	reader, writer, other := startWorker(t, here, mpiRank), startWorker(t, here, mpiRank), startWorker(t, there, mpiRank)
	for w, flag := range map[*worker]int{reader: os.O_RDONLY, writer: os.O_RDWR, other: os.O_RDWR} {
		w.do(fileCall{Op: "open", Name: "f", Flag: flag})
		w.do(fileCall{Op: "read", Name: "f", Data: make([]byte, 4)})
	}
	writer.do(fileCall{Op: "write", Name: "f", Data: []byte("once")})
	testbed.Same(t, "the reader's pages", reader.do(fileCall{Op: "read", Name: "f", Data: make([]byte, 4)}).Data, []byte("once"))
	if n := d.status().Server.BytesWritten; n != 4 {
		t.Errorf("the I/O node got %d bytes", n)
	}
}

func TestAFrozenMountDoesNotHoldUpOtherRanksForEver(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	p := startPsets(t, root, root, 2*time.Second)
	frozen := mount(t, p.addresses(0), patientMount...)
	holder, other := startWorker(t, frozen.dir, mpiRank), startWorker(t, mount(t, p.addresses(1), patientMount...).dir, mpiRank)
	holder.do(fileCall{Op: "open", Name: "f", Flag: os.O_CREATE | os.O_RDWR})
	holder.do(fileCall{Op: "write", Name: "f", Data: []byte("synced ")})
	holder.do(fileCall{Op: "fsync", Name: "f"})
	holder.do(fileCall{Op: "write", Name: "f", Offset: 7, Data: []byte("cached ")})

	frozen.signal(syscall.SIGSTOP)
	defer frozen.signal(syscall.SIGCONT)
	other.do(fileCall{Op: "open", Name: "f", Flag: os.O_RDWR})
	testbed.Same(t, "during the freeze", other.do(fileCall{Op: "read", Name: "f", Data: make([]byte, 7)}).Data, []byte("synced "))
	other.do(fileCall{Op: "write", Name: "f", Offset: 14, Data: []byte("other")})
	other.do(fileCall{Op: "close", Name: "f"})

	frozen.signal(syscall.SIGCONT)
	holder.do(fileCall{Op: "close", Name: "f"})
	testbed.Holds(t, root+"/f", []byte("synced cached other"))
}

func TestHDF5OnPlainMountsNeedsNoStatfs(t *testing.T) {
	need(t, "h5diff")
	app := application{name: "hdf5", program: mpich.compile(t, "datasets.c", "-shlib")}
	noStatfs := []string{"env", "LD_PRELOAD=" + mpich.compileAsIs(t, "nostatfs.c", "-shared", "-fPIC")}
	if !withFUSE(t) {
		return
	}
	app.native = t.TempDir() + "/native"
	succeeds(t, mpich.launch(2, []string{app.program, app.native}))
	for _, backEnd := range unlessShort([]string{"local", "lustre"}, []string{"lustre"}) {
		t.Run(backEnd, func(t *testing.T) {
			first := t.TempDir()
			second := first
			if backEnd != "local" {
				first, second = profile(t, backEnd)
			}
			nodes := []*daemon{serve(t, first), serve(t, second)}
			awaitEachOther(t, nodes...)
			dirs := []string{mount(t, nodes[0].addr).dir, mount(t, nodes[1].addr).dir}
			for name, wrappers := range map[string][2][]string{"only-rank-0": {nil, noStatfs}, "no-rank": {noStatfs, noStatfs}} {
				t.Run(name, func(t *testing.T) {
					rank := func(i int) []string {
						return slices.Concat([]string{"-wdir", dirs[i]}, wrappers[i], []string{app.program, name})
					}
					log := succeeds(t, mpich.launch(2, rank(0), rank(1)))
					for i, wrapper := range wrappers {
						if hidden := strings.Contains(log, fmt.Sprintf("rank %d skips statfs of %s", i, name)); hidden != (wrapper != nil) {
							t.Errorf("the statfs of rank %d is hidden: %v", i, hidden)
						}
					}
					app.left(t, first+"/"+name)
				})
			}
		})
	}
}

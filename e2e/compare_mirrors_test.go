package e2e

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

// The part of TestCompare that has mirrored closes beside the default one.

// A closer is one way to close files, on two I/O nodes and their back end.
type closer struct {
	mode  string
	nodes []*daemon
}

// startPair starts two members without proxies between them, and lets them take their memory.
func startPair(t *testing.T, flags ...string) []*daemon {
	root := t.TempDir()
	nodes := []*daemon{serve(t, root, flags...), serve(t, root, flags...)}
	awaitEachOther(t, nodes...)
	for _, d := range nodes {
		d.settle()
	}
	return nodes
}

// checkMirrored follows a run. It makes sure that bytes were mirrored if they should be, and only then.
func (c closer) checkMirrored(t *testing.T, storedBefore uint64) {
	if s := c.nodes[0].mirrors(); (s.Bytes > 0 || s.StoredBytes > storedBefore) != (c.mode == "mirrored") {
		t.Fatalf("with --close=%s, the node has %+v", c.mode, s)
	}
}

// A closerRun does the work once, and returns its seconds. All that it writes is in or at the path "/work".
type closerRun func(t *testing.T, c closer) float64

// inTurns returns each closer's seconds. Between runs the files are removed, and the back end falls idle.
func inTurns(t *testing.T, work closerRun, closers ...closer) []samples {
	times := make([]samples, len(closers))
	for round := range *compare {
		for i := range closers {
			i = (i + round) % len(closers)
			c := closers[i]
			before := c.nodes[0].mirrors().StoredBytes
			times[i] = append(times[i], work(t, c))
			t.Logf("--close=%s: %.3f s", c.mode, times[i][round])
			c.checkMirrored(t, before)
			testbed.OK(t, os.RemoveAll(c.nodes[0].root+"/work"))
			awaitStored(t, c.nodes...)
		}
	}
	return times
}

// throughMount times work on a new mount with the default cache. What the mount still has afterwards is lost.
func throughMount(work func(t *testing.T, path string)) closerRun {
	return func(t *testing.T, c closer) float64 {
		m := mount(t, c.nodes[0].addr, "--close="+c.mode)
		defer m.kill()
		m.settle()
		return seconds(func() { work(t, m.dir+"/work") })
	}
}

func checkpointByMount(mib int) closerRun {
	data := touched(1 << 20)
	return throughMount(func(t *testing.T, path string) {
		f := testbed.Must(os.Create(path))
		for range mib {
			testbed.Must(f.Write(data))
		}
		testbed.OK(t, f.Close())
	})
}

func checkpointByMPI(mib int) closerRun {
	return func(t *testing.T, c closer) float64 {
		t.Setenv("RECORDS", fmt.Sprint(mib))
		line := []string{bin + "/cnclient", "run", "--ion", c.nodes[0].addr, "--close=" + c.mode, "--", mpich.compileAsIs(t, "checks.c"), "checkpoint", "iofwd:/work"}
		return number(t, run(t, mpich.launch(2, line)...), `(?m)^([\d.]+)$`)
	}
}

func compareCheckpoints(t *testing.T, title string, mib int, work closerRun) {
	// Mirrored bytes get 3/8 of a cache. The node on plain tmpfs needs no room for the checkpoint.
	slow := startPair(t, "--emulate=bgp,rate=25M", fmt.Sprint("--cache=", 3*mib, "M"))
	times := inTurns(t, func(t *testing.T, c closer) float64 {
		took := work(t, c)
		reader := dial(t, c.nodes[1].addr)
		defer reader.Close()
		if size := testbed.Must(reader.Stat(t.Context(), "work")).Size(); size != int64(mib)<<20 {
			t.Fatalf("the other node shows %d bytes", size)
		}
		return took
	}, closer{"mirrored", slow}, closer{"sync", slow}, closer{"sync", startPair(t, defaultCacheFlag)})
	mirrored, usual, plain := times[0].median(), times[1].median(), times[2].median()
	heading(fmt.Sprint(mib, " MiB on `bgp,rate=25M`"), "mirrored, s", "default close", "ratio (target)", "default close on plain tmpfs", "ratio (target)")
	row(title, fmt.Sprintf("%.2f", mirrored), fmt.Sprintf("%.2f", usual), against(usual/mirrored, 6), fmt.Sprintf("%.2f", plain), against(plain/mirrored, 0.6))
}

// compareUntar unpacks files of up to 16 KiB, a hundred in each directory.
func compareUntar(t *testing.T, files int) {
	need(t, "tar")
	local := t.TempDir()
	for i := range files {
		dir := fmt.Sprint(local, "/tree/", i/100)
		testbed.OK(t, cmp.Or(os.MkdirAll(dir, 0o755), os.WriteFile(fmt.Sprint(dir, "/", i), testbed.Noise(uint64(i), 1+i*7919%(16<<10)), 0o644)))
	}
	run(t, "tar", "-C", local, "--sort=name", "-cf", local+"/tree.tar", "tree")
	nodes := startPair(t, "--emulate=bgp,call=1ms", defaultCacheFlag)
	unpack := throughMount(func(t *testing.T, path string) {
		testbed.OK(t, os.Mkdir(path, 0o755))
		run(t, "tar", "-C", path, "--no-same-owner", "-xf", local+"/tree.tar")
	})
	times := inTurns(t, func(t *testing.T, c closer) float64 {
		took := unpack(t, c)
		awaitStored(t, nodes...)
		run(t, "tar", "-C", nodes[0].root+"/work", "-df", local+"/tree.tar")
		return took
	}, closer{"mirrored", nodes}, closer{"sync", nodes})
	mirrored, usual := times[0].median(), times[1].median()
	heading("on `bgp,call=1ms`", "mirrored, s", "default close", "ratio (target)")
	row(fmt.Sprint("untar of ", files, " files"), fmt.Sprintf("%.2f", mirrored), fmt.Sprintf("%.2f", usual), against(usual/mirrored, 1))
}

func compareMirrors(t *testing.T) {
	divisor := testbed.Must(strconv.Atoi(cmp.Or(os.Getenv("E2E_SHRINK"), "1")))
	mib := 512 / divisor * 2 // two ranks share it
	t.Run("posix", func(t *testing.T) {
		compareCheckpoints(t, "write and close through the mount", mib, checkpointByMount(mib))
	})
	t.Run("mpi", func(t *testing.T) { compareCheckpoints(t, "write and close through MPI-IO", mib, checkpointByMPI(mib)) })
	t.Run("untar", func(t *testing.T) { compareUntar(t, 3000/divisor) })
}

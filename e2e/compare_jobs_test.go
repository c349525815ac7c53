package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

// The jobs that "make compare" runs. Each is the same command on every system.

// A job is one run of a program, which gives a figure for each of its rows.
type job struct {
	rows     []*measure
	needs    []string  // programs
	variable string    // it runs only if this is set
	after    string    // the row whose files it works on; it then begins with empty caches
	mounts   mountKind // the special mounts that run it too
	store    string    // if set, it runs only on the store with this id, with and without iofwd
	twoNodes bool      // it needs a second compute node, with an I/O node of its own
	run      func(site) []float64
}

// A measure is a row of the tables.
type measure struct {
	id, title string
	seconds   bool     // the figure is a time, and otherwise a rate
	shared    bool     // two processes write one file, on which sshfs often collapses
	noRanks   *measure // the same work by processes that are no ranks, if a row has that
	targets
}

// targets are the least ratios of speeds that are wanted, or 0 for none.
type targets struct {
	peers       float64 // iofwd on tmpfs to the best peer
	tmpfs       float64 // iofwd on tmpfs to tmpfs
	moose       float64 // iofwd in front of MooseFS to MooseFS
	other       float64 // iofwd to the other programs, if that is not 1
	cachedPeers float64 // the first, with --attr-cache
	cachedMoose float64 // iofwd with --attr-cache in front of MooseFS to MooseFS
	static      float64 // iofwd with --static on tmpfs to tmpfs
}

// rankTarget is the least ratio of ranks to processes that are no ranks.
const rankTarget = 0.95

// A site is where a job runs.
type site struct {
	t         *testing.T
	dir       string
	secondDir string   // the same directory on a second node, for a job that needs one
	iofwd     *version // the programs that have mounted dir, or nil
	library   *pythonLibrary
}

// jobs are in the order in which they run.
var jobs = slices.Concat(fioJobs, mpiJobs, rankJobs, everydayJobs)

var fioJobs = []*job{
	fio("fio-1m-write", "1 MiB writes, a file each, MiB/s", 1.5, "", "name=seq rw=write bs=1m size=256m"),
	fio("fio-1m-read", "1 MiB reads of them", 1.5, "fio-1m-write", "name=seq rw=read bs=1m size=256m"),
	fio("fio-47k-write", "47,008 B interleaved writes, one file", 2.5, "", "name=x filename=odd rw=write:47008 bs=47008 offset_increment=47008 size=188032000 io_size=94016000"),
	fio("fio-47k-read", "47,008 B strided reads of it", 1, "fio-47k-write", "name=x filename=odd rw=read:47008 bs=47008 offset_increment=47008 size=187984992 io_size=94016000"),
	fio("fio-4k-read", "4 KiB random reads of it", 1, "fio-47k-write", "name=x filename=odd rw=randread bs=4k size=179m io_size=16m"),
	fio("fio-1k-write", "1 KiB interleaved writes, one file", 1.5, "", "name=x filename=small rw=write:1k bs=1k offset_increment=1k size=16m io_size=8m"),
	fio("fio-1k-read", "1 KiB strided reads of it", 1, "fio-1k-write", "name=x filename=small rw=read:1k bs=1k offset_increment=1k size=16383k io_size=8m"),
	fio("fio-create", "creates a second", 1, "", "name=many ioengine=filecreate rw=write nrfiles=1000 filesize=4k openfiles=1 end_fsync=0"),
	fio("fio-stat", "stats a second", 1, "fio-create", "name=many ioengine=filestat rw=read nrfiles=1000 filesize=4k openfiles=1"),
	fio("fio-remove", "removes a second", 1, "fio-create", "name=many ioengine=filedelete rw=read nrfiles=1000 filesize=4k openfiles=1"),
}

// fio returns a job of two fio processes.
func fio(id, title string, target float64, after, options string) *job {
	row := &measure{id: id, title: title, shared: strings.Contains(options, "rw=write:"), targets: targets{peers: target}}
	return &job{rows: []*measure{row}, needs: []string{"fio"}, after: after, run: func(s site) []float64 {
		args := []string{"fio", "--output-format=json", "--directory=" + s.dir, "--numjobs=2", "--group_reporting", "--fallocate=none", "--end_fsync=1", "--create_on_open=1"}
		for _, option := range strings.Fields(options) {
			args = append(args, "--"+option)
		}
		type direction struct {
			Bytes   float64 `json:"io_bytes"`
			Runtime float64 `json:"runtime"` // milliseconds, the fsync included
		}
		var report struct {
			Jobs []struct{ Read, Write direction }
		}
		_, text, _ := strings.Cut(run(s.t, args...), "{") // it may begin with notes
		testbed.OK(s.t, json.Unmarshal([]byte("{"+text), &report))
		both := report.Jobs[0]
		unit := float64(1 << 20)
		if strings.Contains(options, "ioengine=file") {
			unit = 4096 // which stands for a file
		}
		return []float64{(both.Read.Bytes + both.Write.Bytes) / unit / max(both.Read.Runtime+both.Write.Runtime, 1) * 1000}
	}}
}

// iorVariable names the directory in which IOR and mdtest are installed, built with MPICH. No package has them.
const iorVariable = "E2E_IOR"

const (
	throughFUSE = false
	underRun    = true // on an iofwd mount, the ranks run under cnclient run
)

var mpiJobs = []*job{
	records(measure{id: "mpi-16m", title: "MPI-IO, 16 MiB in 1 KiB records, `run`, MiB/s", targets: targets{peers: 20}}, 16, ""),
	records(measure{id: "mpi-128m", title: "MPI-IO, 128 MiB in 1 KiB records, `run`, MiB/s", targets: targets{tmpfs: 0.5}}, 128, "tmpfs"),
	ior(measure{id: "ior-1m", title: "IOR, 1 MiB, a file each, MiB/s", noRanks: noRankLarge.rows[0]}, largeWrites, throughFUSE),
	ior(measure{id: "ior-47k", title: "IOR, 47,008 B, one file", noRanks: noRankOdd.rows[0], targets: targets{peers: 1.3, moose: 1.1}}, oddWrites, throughFUSE),
	ior(measure{id: "ior-1k", title: "IOR, 1 KiB, one file", noRanks: noRankSmall.rows[0], targets: targets{peers: 1.3, moose: 1.8}}, smallWrites, throughFUSE),
	ior(measure{id: "ior-mpiio", title: "IOR, 1 KiB, MPI-IO"}, smallWrites, throughFUSE, "-a", "MPIIO"),
	ior(measure{id: "ior-run", title: "IOR, 1 KiB, MPI-IO, `run`"}, smallWrites, underRun, "-a", "MPIIO"),
	{
		rows: []*measure{
			{id: "mdtest-create", title: "mdtest, creates a second", targets: targets{cachedPeers: 1, cachedMoose: 1 / 1.25}},
			{id: "mdtest-stat", title: "mdtest, stats a second", targets: targets{cachedPeers: 0.8, cachedMoose: 1 / 1.25}},
			{id: "mdtest-remove", title: "mdtest, removes a second", targets: targets{cachedPeers: 1, cachedMoose: 1 / 1.25}},
		},
		needs: []string{"mpirun.mpich"}, variable: iorVariable, mounts: attrCacheMount, run: mdtest,
	},
}

// twoRanks runs an MPI program and returns its output. Under cnclient run, it checks that the agent saw the bytes.
func (s site) twoRanks(viaAgent bool, bytes int, line ...string) string {
	if !viaAgent || s.iofwd == nil {
		return run(s.t, mpich.launch(2, line)...)
	}
	written := func() int {
		_, n, _ := counted(run(s.t, s.iofwd.line("cnclient", "status")...))
		return n
	}
	before := written()
	out := run(s.t, mpich.launch(2, append(s.iofwd.line("cnclient", "run", "--"), line...))...)
	if got := written() - before; got != bytes {
		s.t.Fatalf("the agent saw %d of %d bytes", got, bytes)
	}
	return out
}

// records returns a job in which two ranks write alternate records of 1 KiB, timed from open to close.
func records(row measure, mib int, store string) *job {
	row.shared = true
	return &job{rows: []*measure{&row}, needs: []string{"mpirun.mpich", "mpicc.mpich"}, store: store, run: func(s site) []float64 {
		s.t.Setenv("RECORDS", fmt.Sprint(mib<<10))
		out := s.twoRanks(underRun, mib<<20, mpich.compileAsIs(s.t, "checks.c"), "speed", s.dir+"/"+row.id)
		return []float64{float64(mib) / number(s.t, out, `(?m)^([\d.]+)$`)}
	}}
}

// iorWork has each of two ranks write so many records and sync, timed from open to close.
type iorWork struct {
	record, count int
	options       []string
}

// job leaves it to launch to start the ranks and return their output. The line ends with the file's name, without a directory.
func (w iorWork) job(row measure, launch func(s site, line []string) string) *job {
	row.shared = !slices.Contains(w.options, "-F")
	return &job{rows: []*measure{&row}, needs: []string{"mpirun.mpich", "mpicc.mpich"}, variable: iorVariable, run: func(s site) []float64 {
		size := fmt.Sprint(w.record)
		line := slices.Concat([]string{os.Getenv(iorVariable) + "/bin/ior", "-w", "-e", "-t", size, "-b", size, "-s", fmt.Sprint(w.count)}, w.options, []string{"-o", row.id})
		return []float64{number(s.t, launch(s, line), `(?m)^write +([\d.]+)`)}
	}}
}

// ior returns a job whose ranks are on one node.
func ior(row measure, work iorWork, viaAgent bool, options ...string) *job {
	work.options = slices.Concat(work.options, options)
	return work.job(row, func(s site, line []string) string {
		return s.twoRanks(viaAgent, 2*work.record*work.count, s.withFullPath(line)...)
	})
}

// withFullPath puts the work directory before a command line's last word.
func (s site) withFullPath(line []string) []string {
	last := len(line) - 1
	return append(line[:last:last], s.dir+"/"+line[last])
}

// mdtest has each of two ranks create, stat and remove 2,000 empty files in one directory.
func mdtest(s site) (rates []float64) {
	out := s.twoRanks(throughFUSE, 0, os.Getenv(iorVariable)+"/bin/mdtest", "-F", "-C", "-T", "-r", "-n", "2000", "-d", s.dir+"/mdtest")
	if strings.Contains(out, "WARNING") { // it only warns of a call that has failed
		s.t.Fatal(out)
	}
	for _, phase := range []string{"creation", "stat", "removal"} {
		rates = append(rates, number(s.t, out, `File `+phase+`[ :]+([\d.]+)`))
	}
	return rates
}

// number returns the figure that a pattern's group finds in a program's output.
func number(t *testing.T, out, pattern string) float64 {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(out)
	if match == nil {
		t.Fatalf("nothing matches %s in:\n%s", pattern, out)
	}
	return testbed.Must(strconv.ParseFloat(match[1], 64))
}

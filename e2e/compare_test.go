package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// TestCompare is the measurement that "make compare" runs. It prints tables, and fails only if
// something does not work.
func TestCompare(t *testing.T) {
	if *compare == 0 {
		t.Skip("it measures; run make compare")
	}
	need(t, "fio", "sshfs", "socat", "/usr/lib/openssh/sftp-server", "mfsmaster", "glusterd")
	if !withFUSE(t) {
		return
	}
	memory := t.TempDir()
	testbed.OK(t, syscall.Mount("none", memory, "tmpfs", 0, "size=8g"))
	defer syscall.Unmount(memory, syscall.MNT_DETACH) //nolint:errcheck // the namespace ends too
	t.Setenv("TMPDIR", memory)
	t.Run("library", compareLibrary)
	t.Run("mount", compareMounts)
	t.Run("clients", compareClients)
	t.Run("growth", compareGrowth)
}

// samples holds one figure from each run.
type samples []float64

func (s samples) median() float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }

func (s samples) String() string { return figure(s.median()) }

func figure(v float64) string {
	return strconv.FormatFloat(v, 'f', map[bool]int{true: 1}[v < 100], 64)
}

func row(cells ...any) {
	for _, cell := range cells {
		fmt.Print("| ", cell, " ")
	}
	fmt.Println("|")
}

func heading(names ...any) {
	fmt.Println()
	row(names...)
	fmt.Println(strings.Repeat("|---", len(names)) + "|")
}

// against shows a ratio beside its target, which is a lower bound unless it is negative.
func against(ratio, target float64) string {
	if target < 0 {
		return fmt.Sprintf("%.2f (at most %v)%s", ratio, -target, map[bool]string{true: " **over**"}[ratio > -target])
	}
	return fmt.Sprintf("%.2f (%v)%s", ratio, target, map[bool]string{true: " **short**"}[ratio < target])
}

const defaultCacheMiB = 512

// usualNode runs a daemon with its defaults, and lets it take its memory.
func usualNode(t testing.TB, flags ...string) *daemon {
	d := serve(t, t.TempDir(), append([]string{fmt.Sprint("--cache=", defaultCacheMiB, "M")}, flags...)...)
	time.Sleep(2 * time.Second)
	return d
}

// A work is two fio jobs. Unless it writes, it gets a new mount and the files of the work before.
type work struct {
	name, options string
	target        float64
}

var works = []work{
	{"1 MiB writes, a file each, MiB/s", "name=seq rw=write bs=1m size=256m", 1.5},
	{"1 MiB reads of them", "name=seq rw=read bs=1m size=256m", 1.5},
	{"47,008 B interleaved writes, one file", "name=x filename=odd rw=write:47008 bs=47008 offset_increment=47008 size=188032000 io_size=94016000", 2.5},
	{"47,008 B strided reads of it", "name=x filename=odd rw=read:47008 bs=47008 offset_increment=47008 size=187984992 io_size=94016000", 1},
	{"4 KiB random reads of it", "name=x filename=odd rw=randread bs=4k size=179m io_size=16m", 1},
	{"1 KiB interleaved writes, one file", "name=x filename=small rw=write:1k bs=1k offset_increment=1k size=16m io_size=8m", 1.5},
	{"1 KiB strided reads of it", "name=x filename=small rw=read:1k bs=1k offset_increment=1k size=16383k io_size=8m", 1},
	{"creates a second", "name=many ioengine=filecreate rw=write nrfiles=1000 filesize=4k openfiles=1 create_on_open=1 end_fsync=0", 1},
	{"stats a second", "name=many ioengine=filestat rw=read nrfiles=1000 filesize=4k openfiles=1 create_on_open=1", 1},
	{"removes a second", "name=many ioengine=filedelete rw=read nrfiles=1000 filesize=4k openfiles=1 create_on_open=1", 1},
}

func (w work) measure(t *testing.T, dir string) float64 {
	args := []string{"fio", "--output-format=json", "--directory=" + dir, "--numjobs=2", "--group_reporting", "--fallocate=none", "--end_fsync=1", "--create_on_open=1"}
	for _, option := range strings.Fields(w.options) {
		args = append(args, "--"+option)
	}
	type direction struct {
		Bytes   float64 `json:"io_bytes"`
		Runtime float64 `json:"runtime"` // milliseconds, the fsync included
	}
	var report struct {
		Jobs []struct{ Read, Write direction }
	}
	_, text, _ := strings.Cut(run(t, args...), "{") // it may begin with notes
	testbed.OK(t, json.Unmarshal([]byte("{"+text), &report))
	job := report.Jobs[0]
	unit := float64(1 << 20)
	if strings.Contains(w.options, "ioengine=file") {
		unit = 4096 // which stands for a file
	}
	return (job.Read.Bytes + job.Write.Bytes) / unit / (job.Read.Runtime + job.Write.Runtime) * 1000
}

// mpiSpeed returns the MiB/s of two ranks that write alternate records of 1 KiB, from open to close.
func mpiSpeed(t *testing.T, mib int, line ...string) float64 {
	t.Setenv("RECORDS", fmt.Sprint(mib<<10))
	return float64(mib) / testbed.Must(strconv.ParseFloat(strings.TrimSpace(run(t, mpich.launch(2, line)...)), 64))
}

func compareMounts(t *testing.T) {
	d, program := usualNode(t), mpich.compile(t, "checks.c")
	clients := [][]string{{"cnclient", "mount", "--ion", d.addr}, sshFS(t, t.TempDir()), mooseFS(t, t.TempDir()), glusterFS(t, t.TempDir())}
	speeds, mpi := make([][4]samples, len(works)), [5]samples{}
	for round := range *compare {
		for system, client := range clients {
			m, name := mountPeer(t, client), fmt.Sprint("/run", round)
			testbed.OK(t, os.Mkdir(m.dir+name, 0o755))
			if system == 2 { // or what is removed would fill the memory
				run(t, "mfssettrashtime", "0", m.dir+name)
			}
			unmount := func() { testbed.OK(t, syscall.Unmount(m.dir, 0)); m.wait() }
			for i, w := range works {
				if !strings.Contains(w.options, "rw=write") {
					unmount()
					m = mountPeer(t, client)
				}
				speeds[i][system] = append(speeds[i][system], w.measure(t, m.dir+name))
			}
			if system == 0 {
				mpi[0] = append(mpi[0], mpiSpeed(t, 128, bin+"/cnclient", "run", "--ion", d.addr, program, "speed", "iofwd:"+name+"/mpi"))
				mpi[4] = append(mpi[4], mpiSpeed(t, 128, program, "speed", d.root+name+"/native"))
			} else {
				mpi[system] = append(mpi[system], mpiSpeed(t, 8, program, "speed", m.dir+name+"/mpi"))
			}
			testbed.OK(t, os.RemoveAll(m.dir+name))
			unmount()
		}
	}
	heading("work", "iofwd", "sshfs", "MooseFS", "GlusterFS", "to the best peer (target)")
	show := func(name string, s []samples, target float64) {
		if strings.Contains(name, "1 KiB interleaved") { // on these, sshfs sometimes collapses
			s[1] = samples{slices.Max(s[1])}
		}
		row(name, s[0], s[1], s[2], s[3], against(s[0].median()/max(s[1].median(), s[2].median(), s[3].median()), target))
	}
	for i, w := range works {
		show(w.name, speeds[i][:], w.target)
	}
	show("MPI-IO, 1 KiB interleaved writes, MiB/s", mpi[:], 20)
	fmt.Printf("\nThe MPI program reaches %v MiB/s on tmpfs itself, and of that, through iofwd, %s.\n", mpi[4], against(mpi[0].median()/mpi[4].median(), 0.5))
}

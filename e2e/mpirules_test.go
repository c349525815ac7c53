package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

func TestMPIIORefusesAndSaysWhy(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	eachMPI(t, func(t *testing.T, m mpi) {
		program, nodes := m.compile(t, "refusals.c"), twoNodes(t)
		for _, check := range []string{"views", "handlers", "strings"} {
			t.Run(check, func(t *testing.T) { succeeds(t, m.launch(2, fast(nodes, program, check, "iofwd:/"+check)...)) })
		}
	})
}

func TestAFatalMPIErrorNamesItsCause(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	eachMPI(t, func(t *testing.T, m mpi) {
		job := start(t, command(t, m.launch(1, fast(twoNodes(t)[:1], m.compile(t, "checkpoint.c"), "iofwd:/missing/f", "none", "finish")...)...))
		if job.wait() == 0 || !strings.Contains(job.log.String(), "fatal: open /missing/f: no such file") {
			t.Error("the job has not failed for that reason")
		}
	})
}

func TestMPIIOWritesExternal32(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	eachMPI(t, func(t *testing.T, m mpi) {
		program := m.compile(t, "external32.c")
		for agents := 1; agents <= 2; agents++ {
			succeeds(t, m.launch(2, fast(twoNodes(t)[:agents], program, "iofwd:/f")...))
		}
	})
}

// withPnetCDF builds netcdf.c. Debian's PnetCDF is for Open MPI.
func withPnetCDF(t *testing.T, flags ...string) string {
	testbed.Need(t, "PnetCDF", testbed.Err(os.Stat("/usr/include/pnetcdf.h")))
	return openMPI.compile(t, "netcdf.c", flags...)
}

func TestPnetCDFIsRefusedThePrefixBeforeAnythingIsTouched(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	for linking, flags := range map[string][]string{"shared": {"-lpnetcdf"}, "static": {"-DSTATIC", "-s", "-l:libpnetcdf.a"}} {
		t.Run(linking, func(t *testing.T) {
			nodes, local := twoNodes(t)[:1], t.TempDir()
			testbed.OK(t, os.MkdirAll(nodes[0].root+local, 0o700))
			files := []string{local + "/f.nc", nodes[0].root + local + "/f.nc"}
			for _, path := range files {
				testbed.OK(t, os.WriteFile(path, []byte(path), 0o600))
			}
			job := start(t, command(t, openMPI.launch(2, fast(nodes, withPnetCDF(t, flags...), "refused", "iofwd:"+files[0])...)...))
			if job.wait() != 0 || !strings.Contains(job.log.String(), "give a path under an iofwd mount") {
				t.Error("the name was not refused with advice")
			}
			for _, path := range files {
				testbed.Holds(t, path, []byte(path))
			}
		})
	}
}

func TestPnetCDFRunsUnchangedUnderAMount(t *testing.T) {
	if testbed.Lengthy(t); !withFUSE(t) {
		return
	}
	program, native, d := withPnetCDF(t, "-lpnetcdf"), t.TempDir(), serve(t, t.TempDir())
	succeeds(t, openMPI.launch(2, []string{program, "works", native + "/f.nc"}))
	succeeds(t, openMPI.launch(2, []string{bin + "/cnclient", "run", "--", program, "works", mount(t, d.addr).dir + "/f.nc"}))
	testbed.Holds(t, d.root+"/f.nc", testbed.Must(os.ReadFile(native+"/f.nc")))
	if _, written, _ := counted(run(t, "cnclient", "status")); written < 4000 {
		t.Errorf("the agent saw %d bytes written", written)
	}
}

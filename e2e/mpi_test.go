package e2e

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client/agent"
	"github.com/iofwd/iofwd/internal/testbed"
)

// An mpi is an implementation, by the suffix of its programs on Debian.
type mpi string

const mpich, openMPI mpi = "mpich", "openmpi"

func eachMPI(t *testing.T, test func(*testing.T, mpi)) {
	for _, m := range []mpi{mpich, openMPI} {
		t.Run(string(m), func(t *testing.T) { test(t, m) })
	}
}

// napping returns the compiler's arguments that make a rank sleep while it waits. Open MPI is told so by launch.
func (m mpi) napping(t testing.TB) []string {
	if m != mpich {
		return nil
	}
	return []string{m.compileAsIs(t, "nap.c", "-c"), "-ldl"} // as an object, since a Fortran compiler's options do not fit C
}

// compile returns a program that is built from a file in testdata, and whose ranks leave the cores to others while they wait.
func (m mpi) compile(t testing.TB, source string, flags ...string) string {
	t.Helper()
	return m.compileAsIs(t, source, slices.Concat(flags, m.napping(t))...)
}

// compileAsIs adds nothing to the program. Tests share what it builds, and must not change it.
func (m mpi) compileAsIs(t testing.TB, source string, flags ...string) string {
	t.Helper()
	compiler := cmp.Or(map[string]string{"matrix.F90": "mpifort.", "datasets.c": "h5pcc."}[source], "mpicc.") + string(m)
	need(t, compiler, "mpirun."+string(m))
	line := slices.Concat([]string{compiler, "-O1", "-Wall", "-Wextra", "-Werror", "-o", "program", testbed.Must(filepath.Abs("testdata/" + source))}, flags)
	dir := fmt.Sprintf("%s/compiled-%x", bin, sha256.Sum256(fmt.Append(nil, line)))
	testbed.OK(t, buildOnce(dir, func(scratch string) error {
		run(t, append([]string{"env", "-C", scratch}, line...)...)
		return nil
	}))
	return dir + "/program"
}

// launch returns the command line that starts so many ranks, dealt in turn to the given command lines.
func (m mpi) launch(ranks int, lines ...[]string) []string {
	args := []string{"mpirun." + string(m)}
	if m == openMPI {
		args = append(args, "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "self,vader", "--mca", "pml", "ob1", "--mca", "mpi_yield_when_idle", "1")
	}
	for rank := range ranks {
		args = slices.Concat(args, []string{"-n", "1"}, lines[rank%len(lines)], []string{":"})
	}
	return args[:len(args)-1]
}

// fast returns one command line for each daemon, each of which has an agent of its own.
func fast(daemons []*daemon, args ...string) (lines [][]string) {
	for _, d := range daemons {
		lines = append(lines, slices.Concat([]string{bin + "/cnclient", "run", "--stats", "--cache=8M", "--ion", d.addr, "--"}, args))
	}
	return lines
}

func twoNodes(t *testing.T) []*daemon {
	root := t.TempDir()
	return []*daemon{serve(t, root), serve(t, root)}
}

var agentCounters = regexp.MustCompile(`(\d+) bytes written through rings and (\d+) in bulk; (\d+) read`)

// counted adds up what agents say has passed through them.
func counted(text string) (agents, written, read int) {
	for _, match := range agentCounters.FindAllStringSubmatch(text, -1) {
		n := func(i int) int { return testbed.Must(strconv.Atoi(match[i])) }
		agents, written, read = agents+1, written+n(1)+n(2), read+n(3)
	}
	return agents, written, read
}

// succeeds returns the standard error of a job.
func succeeds(t *testing.T, args []string) string {
	t.Helper()
	job := start(t, command(t, args...))
	if job.wait() != 0 {
		t.Fatalf("%s failed", args)
	}
	return job.log.String()
}

func sameFiles(t *testing.T, got, want string) {
	t.Helper()
	if out, err := command(t, "diff", "-r", "--exclude=.iofwd", got, want).CombinedOutput(); err != nil || len(exported(want)) == 0 {
		t.Errorf("%v:\n%.3000s", err, out)
	}
}

func TestMPIIOAgreesWithTheLibrarysOwn(t *testing.T) {
	t.Parallel()
	eachMPI(t, func(t *testing.T, m mpi) {
		program := m.compile(t, "random.c")
		for ranks, seeds := range map[mpi][]int{mpich: {0, 20, 20, 1, 1}, openMPI: {0, 0, 6}}[m] {
			if *full {
				seeds *= 10
			} else if testing.Short() {
				seeds /= 4
			}
			if seeds == 0 {
				continue
			}
			t.Run(fmt.Sprint(ranks), func(t *testing.T) {
				first := fmt.Sprint(int(*seed)*1000 + 200*ranks)
				files, traces := t.TempDir(), t.TempDir()
				succeeds(t, m.launch(ranks, []string{program, files + "/f", traces + "/t", first, fmt.Sprint(seeds)}))
				for agents := 1; agents <= min(ranks, 2); agents++ {
					nodes, ours := twoNodes(t)[:agents], t.TempDir()
					log := succeeds(t, m.launch(ranks, fast(nodes, program, "iofwd:/f", ours+"/t", first, fmt.Sprint(seeds))...))
					if n, written, _ := counted(log); n != agents || written == 0 {
						t.Errorf("%d agents said: %s", agents, log)
					}
					sameFiles(t, ours, traces)
					sameFiles(t, nodes[0].root, files)
				}
			})
		}
	})
}

func TestMPIIOKeepsItsOwnPromises(t *testing.T) {
	t.Parallel()
	eachMPI(t, func(t *testing.T, m mpi) {
		args := []string{m.compile(t, "checks.c")}
		for _, check := range []string{"barriers", "atomic", "handles", "odd-types", "large-type"} {
			args = append(args, check, "iofwd:/"+check)
		}
		for _, c := range []struct {
			agents int
			hints  string
		}{{1, ""}, {2, ""}, {2, "iofwd_placement=first_touch"}} {
			succeeds(t, withVariable("IOFWD_HINTS", c.hints, m.launch(2, fast(twoNodes(t)[:c.agents], args...)...)))
		}
	})
}

func TestMPIIOTakesLargeCounts(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	succeeds(t, mpich.launch(2, fast(twoNodes(t)[:1], mpich.compile(t, "checks.c"), "large-count", "iofwd:/f")...))
}

// An application is a program that takes the name of a file, and what a native run leaves in that.
type application struct {
	name, program, native string
}

func applications(t *testing.T, m mpi) (apps []application) {
	apps = []application{{name: "use-mpi", program: m.compile(t, "matrix.F90")}, {name: "mpi_f08", program: m.compile(t, "matrix.F90", "-DF08")}}
	if m == mpich {
		need(t, "h5diff")
		apps = append(apps, application{name: "hdf5", program: m.compile(t, "datasets.c", "-shlib")})
	}
	for i := range apps {
		apps[i].native = t.TempDir() + "/native"
		succeeds(t, m.launch(2, []string{apps[i].program, apps[i].native}))
	}
	return apps
}

func (a application) left(t *testing.T, path string) {
	t.Helper()
	run(t, map[bool]string{true: "h5diff", false: "cmp"}[a.name == "hdf5"], a.native, path)
}

// tookFastPath checks that agents saw at least the bytes of the arrays.
func (a application) tookFastPath(t *testing.T, written, read int) {
	t.Helper()
	if least := map[bool]int{true: 4 * 960_000, false: 2_400_000}[a.name == "hdf5"]; written < least || read < least {
		t.Errorf("of %s, agents saw %d bytes written and %d read", a.name, written, read)
	}
}

func TestFortranAndHDF5RunUnchanged(t *testing.T) {
	t.Parallel()
	eachMPI(t, func(t *testing.T, m mpi) {
		nodes := twoNodes(t)
		for _, app := range applications(t, m) {
			for agents := 1; agents <= 2; agents++ {
				name := fmt.Sprint("/", app.name, agents)
				_, written, read := counted(succeeds(t, m.launch(2, fast(nodes[:agents], app.program, "iofwd:"+name)...)))
				app.tookFastPath(t, written, read)
				app.left(t, nodes[0].root+name)
			}
			// Other files are none of the library's business.
			elsewhere := t.TempDir() + "/f"
			if agents, written, _ := counted(succeeds(t, m.launch(2, fast(nodes[:1], app.program, elsewhere)...))); agents != 1 || written > 0 {
				t.Errorf("%d agents saw %d bytes of a local file", agents, written)
			}
			app.left(t, elsewhere)
		}
	})
}

func TestMPIProgramsOnTwoMounts(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	nodes := twoNodes(t)
	mounts := []*mounted{mount(t, nodes[0].addr), mount(t, nodes[1].addr)}
	inMounts := func(args ...string) []string { // each rank has its own as the working directory
		return mpich.launch(2, append([]string{"-wdir", mounts[0].dir}, args...), append([]string{"-wdir", mounts[1].dir}, args...))
	}
	for _, app := range applications(t, mpich) {
		_, written, read := counted(run(t, "cnclient", "status"))
		succeeds(t, inMounts(app.program, "plain-"+app.name))
		app.left(t, nodes[0].root+"/plain-"+app.name)
		if agents, now, _ := counted(run(t, "cnclient", "status")); agents != 2 || now != written {
			t.Errorf("without the library, %d agents saw %d bytes", agents, now-written)
		}
		succeeds(t, inMounts(bin+"/cnclient", "run", "--", app.program, app.name))
		app.left(t, nodes[0].root+"/"+app.name)
		_, writtenNow, readNow := counted(run(t, "cnclient", "status"))
		app.tookFastPath(t, writtenNow-written, readNow-read)
	}

	program, files, traces, ours := mpich.compile(t, "random.c"), t.TempDir(), t.TempDir(), t.TempDir()
	testbed.OK(t, os.Mkdir(nodes[0].root+"/random", 0o700))
	succeeds(t, mpich.launch(2, []string{program, files + "/f", traces + "/t", "1", "3"}))
	succeeds(t, inMounts(program, "random/f", ours+"/t", "1", "3"))
	sameFiles(t, ours, traces)
	sameFiles(t, nodes[0].root+"/random", files)
}

// counting returns the bytes that checks.c writes.
func counting(size int) []byte {
	p := make([]byte, 0, size)
	for word := range uint64(size / 8) {
		p = binary.NativeEndian.AppendUint64(p, word+1)
	}
	return p
}

// pausedJob returns a job that has written half of its file, and the function that lets it go on.
func pausedJob(t *testing.T, nodes []*daemon) (*process, func()) {
	gate := t.TempDir() + "/go"
	job := start(t, command(t, withVariable("GO", gate, mpich.launch(2, fast(nodes, mpich.compile(t, "checks.c"), "paused", "iofwd:/f")...))...))
	if job.await("(?s)has paused.*has paused") == nil {
		t.Fatal("the job has ended")
	}
	return job, func() { testbed.OK(t, os.WriteFile(gate, nil, 0o600)) }
}

func TestMPIIOOutlivesAnIONode(t *testing.T) {
	t.Parallel()
	for agents := 1; agents <= 2; agents++ {
		root := t.TempDir()
		nodes := []*daemon{serve(t, root, "--policy=plain", "--cache=64M"), serve(t, root, "--policy=plain", "--cache=64M")}[:agents]
		job, goOn := pausedJob(t, nodes)
		nodes[0].restart()
		goOn()
		for !job.ended() { // and again whenever it holds bytes
			if nodes[0].status().Cache.Held > 0 {
				nodes[0].restart()
			}
			time.Sleep(100 * time.Millisecond)
		}
		if job.wait() != 0 || strings.Count(job.log.String(), ": stored") != 2 || !strings.Contains(job.log.String(), "lost the I/O node") {
			t.Errorf("with %d agents", agents)
		}
		testbed.Holds(t, root+"/f", counting(24<<20))
	}
}

// agentOf returns the process that has the socket of a daemon's agent.
func agentOf(t *testing.T, d *daemon) int {
	c, err := agent.Dial(agent.Name(d.addr))
	testbed.OK(t, err)
	defer c.Leave() //nolint:errcheck // others hold it
	return testbed.Must(c.Status()).PID
}

func TestTheDeathOfAnAgentIsAnMPIError(t *testing.T) {
	t.Parallel()
	for agents := 1; agents <= 2; agents++ {
		nodes := twoNodes(t)[:agents]
		job, goOn := pausedJob(t, nodes)
		testbed.OK(t, syscall.Kill(agentOf(t, nodes[0]), syscall.SIGKILL))
		goOn()
		testbed.Eventually(t, "the job ends", job.ended)
		if log := job.log.String(); job.wait() == 0 || strings.Count(log, ": MPI_ERR_IO") != 2 || !strings.Contains(log, "agent has ended") {
			t.Errorf("with %d agents", agents)
		}
	}
}

func TestWhatRanksLeaveBehindIsStored(t *testing.T) {
	t.Parallel()
	program := mpich.compile(t, "checks.c")
	for agents := 1; agents <= 2; agents++ {
		nodes := twoNodes(t)[:agents]
		succeeds(t, mpich.launch(2, fast(nodes, program, "unclosed", "iofwd:/unclosed")...))
		testbed.Holds(t, nodes[0].root+"/unclosed", counting(3<<20))

		if start(t, command(t, mpich.launch(2, fast(nodes, program, "crash", "iofwd:/crash")...)...)).wait() == 0 {
			t.Error("the crash went unnoticed")
		}
		testbed.Eventually(t, "the agents have ended", func() bool {
			names := testbed.Must(agent.List())
			return !slices.ContainsFunc(nodes, func(d *daemon) bool { return slices.Contains(names, agent.Name(d.addr)) })
		})
		testbed.Eventually(t, "the file is stored", func() bool {
			got, _ := os.ReadFile(nodes[0].root + "/crash")
			return slices.Equal(got, counting(3<<20))
		})
	}
}

func TestRanksMayEndFarApartWithAFileOpen(t *testing.T) {
	t.Parallel()
	nodes := twoNodes(t)
	succeeds(t, withVariable("LINGER", "12", mpich.launch(2, fast(nodes, mpich.compile(t, "checks.c"), "unclosed", "iofwd:/f")...)))
	testbed.Holds(t, nodes[0].root+"/f", counting(3<<20))
}

func TestAFailureGoesToTheJobThatWrote(t *testing.T) {
	if !isolated(t) {
		return
	}
	program, root := mpich.compile(t, "checks.c"), t.TempDir()
	testbed.OK(t, syscall.Mount("tmpfs", root, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { testbed.OK(t, syscall.Unmount(root, syscall.MNT_DETACH)) })
	d := serve(t, root)
	t.Setenv("GO", t.TempDir()+"/go")
	other := start(t, command(t, d.cn("run", "--close=behind", "sh", "-c", `echo holding >&2; until test -e $GO; do sleep 0.05; done`)...))
	other.await("holding")
	for _, check := range []string{"closed", "unclosed"} {
		job := start(t, command(t, mpich.launch(2, fast([]*daemon{d}, program, check, "iofwd:/"+check)...)...))
		if job.wait() == 0 || !strings.Contains(job.log.String(), "no space left") {
			t.Errorf("the job whose file is %s has not failed: %s", check, job.log.String())
		}
	}
	testbed.OK(t, os.WriteFile(os.Getenv("GO"), nil, 0o600))
	if other.wait() != 0 {
		t.Error("the other job has failed")
	}
}

func TestRunAndAgentAsCommands(t *testing.T) {
	need(t, "mpicc.mpich")
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	t.Setenv("IOFWD_MPICC", "mpicc.mpich")
	d, paths := serve(t, t.TempDir()), make([]string, 8)
	testbed.All(t, len(paths), func(i int) error { // all build the library and start the agent at once
		out, err := command(t, d.cn("run", "sh", "-c", `echo $LD_PRELOAD`)...).CombinedOutput()
		paths[i] = string(out)
		return err
	})
	built := run(t, "cnclient", "run", "--build")
	if slices.ContainsFunc(paths, func(p string) bool { return p != built }) {
		t.Errorf("%q, but %q was built", paths, built)
	}
	if status := start(t, command(t, d.cn("run", "sh", "-c", "exit 7")...)).wait(); status != 7 {
		t.Errorf("the status is %d", status)
	}
	refused(t, "cannot start an agent: cannot connect", "cnclient", "run", "--ion", testbed.FreeAddress(), "true")
	psets := t.TempDir() + "/config.toml"
	testbed.OK(t, os.WriteFile(psets, fmt.Appendf(nil, "[[pset]]\nnodes = 'cn1'\nion = '%s'", d.addr), 0o600))
	run(t, "env", "XDG_CONFIG_HOME="+t.TempDir(), bin+"/cnclient", "run", "--config", psets, "--host=cn1", "true") // without a key, as under root's mount
	refused(t, "not found", d.cn("run", "no-such-program")...)
	refused(t, "no MPI compiler", d.cn("run", "--mpicc=no-such-compiler", "true")...)
	refused(t, "cannot build", d.cn("run", "--mpicc=false", "true")...)
	refused(t, "too few arguments", d.cn("run")...)

	resident := start(t, command(t, d.cn("agent", "--close=behind")...))
	resident.await("msg=serving")
	refused(t, "already running", d.cn("agent")...)
	succeeds(t, mpich.launch(2, fast([]*daemon{d}, mpich.compile(t, "checks.c"), "unclosed", "iofwd:/f")...))
	if resident.ended() || resident.terminate() != 0 {
		t.Error("the agent did not wait for its signal, or failed")
	}
	testbed.Holds(t, d.root+"/f", counting(3<<20))
}

package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// slurmNodes are the hosts of a cluster: the script makes the first two its I/O nodes.
var slurmNodes = []string{"n1", "n2", "n3", "n4"}

const slurmConfig = `ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthInfo=socket=%[1]s/munge
StateSaveLocation=%[1]s
SlurmctldPidFile=%[1]s/slurmctld.pid
SlurmdPidFile=/run/node/slurmd.pid
SlurmdSpoolDir=/run/node
SlurmdParameters=config_overrides
ProctrackType=proctrack/%[2]s
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MpiDefault=pmi2
MailProg=/bin/true
NodeName=n[1-4] CPUs=2
PartitionName=all Nodes=ALL Default=YES
`

// startSlurm starts a controller and a slurmd on each node, all in the namespaces of an isolated
// test. Tracking says how Slurm finds a step's processes, and so which of them it signals.
func startSlurm(t *testing.T, tracking string) {
	need(t, "slurmctld", "slurmd", "sbatch", "munged", "nsenter", "setsid", "setpriv")
	hosts(t, append([]string{"head"}, slurmNodes...)...)
	dir := testbed.ShortTempDir(t)
	testbed.OK(t, os.Chmod(dir, 0o755))
	for name, text := range map[string]string{
		"slurm.conf":  fmt.Sprintf(slurmConfig, dir, tracking),
		"cgroup.conf": "CgroupPlugin=cgroup/v1\nCgroupMountpoint=/run/node/cgroup\n",
		"munge.key":   string(testbed.Noise(1, 128)),
	} {
		testbed.OK(t, os.WriteFile(dir+"/"+name, []byte(text), 0o644))
	}
	t.Setenv("SLURM_CONF", dir+"/slurm.conf")
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	t.Setenv("UCX_TLS", "tcp,self") // the nodes share a kernel, but must not share memory
	run(t, "ip", "address", "add", "192.0.2.100/24", "dev", "br0")

	setUp := "mkdir -p /run/node; mount -t tmpfs -o mode=755 none /run/node; hostname $0\n"
	if tracking == "cgroup" {
		setUp += fmt.Sprintf("mkdir -p %[1]s/$0 /run/node/cgroup/freezer; mount --bind %[1]s/$0 /run/node/cgroup/freezer\n", privateFreezer(t))
	}
	boot := func(host string, args ...string) {
		start(t, command(t, append([]string{"nsenter", "--net=/run/netns/" + host, "unshare", "--uts", "--mount", "sh", "-ec", setUp + `exec "$@"`, host}, args...)...))
	}
	start(t, command(t, "munged", "--foreground", "--force", "--socket", dir+"/munge", "--key-file", dir+"/munge.key", "--pid-file", dir+"/munge.pid", "--seed-file", dir+"/munge.seed")).await("Created .* work thread")
	boot("head", "slurmctld", "-D")
	for _, node := range slurmNodes {
		boot(node, "slurmd", "-D")
	}
	slurmSays(t, "4 idle", "sinfo", "--noheader", "--format=%D %t")
}

// privateFreezer returns a new cgroup below this process's own, which is removed after the test.
func privateFreezer(t *testing.T) string {
	// The first mount makes the hierarchy if the machine has none. The second shows only our part of it.
	mount := command(t, "sh", "-ec", `mkdir /run/freezer /run/own-freezer; mount -t cgroup -o freezer none /run/freezer
		unshare --cgroup mount -t cgroup -o freezer none /run/own-freezer`)
	testbed.Need(t, "the freezer cgroup", mount.Run())
	top := testbed.Must(os.MkdirTemp("/run/own-freezer", "iofwd-e2e"))
	t.Cleanup(func() {
		testbed.Eventually(t, "the cgroups are empty", func() bool {
			var dirs []string
			_ = filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
				if err == nil && entry.IsDir() {
					dirs = append(dirs, path)
				}
				return nil
			})
			for _, dir := range slices.Backward(dirs) {
				members, _ := os.ReadFile(dir + "/cgroup.procs") // Slurm may have just removed it
				for pid := range strings.FieldsSeq(string(members)) {
					_ = command(t, "sh", "-c", "kill -KILL "+pid).Run() // it is left over from a job that has failed
				}
				_ = syscall.Rmdir(dir)
			}
			return testbed.Err(os.Stat(top)) != nil
		})
	})
	return top
}

// slurmSays waits until a command's output holds text.
func slurmSays(t *testing.T, text string, args ...string) {
	t.Helper()
	testbed.Eventually(t, fmt.Sprintf("%s says %q", args, text), func() bool {
		out, _ := command(t, args...).CombinedOutput() // the controller may not be up yet
		if strings.Contains(string(out), text) {
			return true
		}
		time.Sleep(200 * time.Millisecond)
		return false
	})
}

// A slurmJob is a run of checkpoint.c with one rank on each of two nodes.
type slurmJob struct {
	t             *testing.T
	id, root, log string
}

// slurmUser is who submits the jobs. The script is for users without root.
const slurmUser = "65534"

// slurmHome returns that user's home directory, which holds the script, the program and the library.
func slurmHome(t *testing.T) string {
	home := testbed.ShortTempDir(t)
	run(t, "cp", "../examples/slurm.sh", mpich.compile(t, "checkpoint.c"), home)
	run(t, "cp", strings.TrimSpace(run(t, "cnclient", "run", "--build", "--mpicc=mpicc.mpich")), home+"/library")
	run(t, "chown", "-R", slurmUser, home)
	return home
}

func submit(t *testing.T, home, ending string) slurmJob {
	root := testbed.Must(os.MkdirTemp(home, "root"))
	run(t, "chown", slurmUser, root)
	j := slurmJob{t: t, root: root, log: root + ".log"}
	j.id = strings.TrimSpace(run(t, "setpriv", "--reuid", slurmUser, "--regid", slurmUser, "--clear-groups",
		"env", "-C", home, "HOME="+home, "XDG_CONFIG_HOME="+home, "IOFWD_LIBRARY="+home+"/library", "TASKS_PER_NODE=1", "CACHE=64M",
		"sbatch", "--parsable", "--nodes=4", "--output", j.log, "slurm.sh", root, "./program", "iofwd:/results", "iofwd:/checkpoint", ending))
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the job said:\n%s", j.said())
			_ = command(t, "scancel", "--signal=KILL", j.id).Run() // it may have ended
		}
	})
	return j
}

func (j slurmJob) said() string {
	text, _ := os.ReadFile(j.log) // the job may not have begun
	return string(text)
}

// endsAs waits for the job to end in a state, and checks that the files have all their bytes.
func (j slurmJob) endsAs(state string, files ...string) {
	j.t.Helper()
	slurmSays(j.t, state, "squeue", "--noheader", "--states=all", "--format=%T", "--jobs", j.id)
	for _, name := range files {
		testbed.Holds(j.t, j.root+"/"+name, counting(3<<20))
	}
}

// checkpointsOn has scancel signal a job whose ranks wait for that.
func checkpointsOn(t *testing.T, home, state string, flags ...string) {
	j := submit(t, home, "signal")
	testbed.Eventually(t, "the ranks wait", func() bool { return strings.Count(j.said(), " waits") == 2 })
	run(t, slices.Concat([]string{"scancel"}, flags, []string{j.id})...)
	j.endsAs(state, "results", "checkpoint")
	if strings.Count(j.said(), "has ended after 1 signals") != 2 {
		t.Error("the ranks have not had one signal each")
	}
	if strings.Count(j.said(), "everything is stored") != len(slurmNodes) {
		t.Error("not every agent and daemon has stopped in good order")
	}
}

// With cgroups, as most sites have it, Slurm signals only a task's own process.
func TestTheSlurmScriptStoresEveryByte(t *testing.T) {
	if testbed.Lengthy(t); !isolated(t) {
		return
	}
	home := slurmHome(t)
	startSlurm(t, "cgroup")
	t.Run("to its end", func(t *testing.T) { submit(t, home, "finish").endsAs("COMPLETED", "results") })
	t.Run("warned of the time limit", func(t *testing.T) { checkpointsOn(t, home, "COMPLETED", "--batch", "--signal=TERM") })
	t.Run("every step signalled", func(t *testing.T) { checkpointsOn(t, home, "COMPLETED", "--signal=USR1") })
	t.Run("cancelled", func(t *testing.T) { checkpointsOn(t, home, "CANCELLED") })
	t.Run("aborted", func(t *testing.T) { submit(t, home, "abort").endsAs("FAILED", "results") })
}

// Without cgroups Slurm signals all of a task's descendants: the rank, and the agent that it needs.
func TestAStepCheckpointsWhenSlurmSignalsAllItsProcesses(t *testing.T) {
	if testbed.Lengthy(t); !isolated(t) {
		return
	}
	program := mpich.compile(t, "checkpoint.c")
	run(t, "cnclient", "run", "--build", "--mpicc=mpicc.mpich") // so that the step need not wait for it
	startSlurm(t, "linuxproc")
	d := serve(t, t.TempDir(), "--listen", "192.0.2.100:0")
	step := start(t, command(t, append([]string{"srun", "--nodes=2"}, d.cn("run", program, "iofwd:/results", "iofwd:/checkpoint", "signal")...)...))
	step.await("(?s)waits.*waits")
	run(t, "scancel", "--signal=TERM", strings.TrimSpace(run(t, "squeue", "--noheader", "--steps", "--format=%i")))
	if testbed.Eventually(t, "the step ends", step.ended); step.wait() != 0 || strings.Count(step.log.String(), "has ended after 1 signals") != 2 {
		t.Error("the ranks have not ended well after one signal each")
	}
	testbed.Holds(t, d.root+"/results", counting(3<<20))
	testbed.Holds(t, d.root+"/checkpoint", counting(3<<20))
}

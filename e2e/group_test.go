package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/eval"
	"github.com/iofwd/iofwd/internal/testbed"
)

func verifiedResults(t *testing.T, text string, variants, ranks, nodes int) {
	t.Helper()
	var results []eval.Result
	if err := json.Unmarshal([]byte(text), &results); err != nil || len(results) != variants {
		t.Fatalf("%v: %s", err, text)
	}
	for _, r := range results {
		if !r.Verified || r.Ranks != ranks || r.Job.Nodes != nodes {
			t.Errorf("%+v %+v", r, r.Job)
		}
	}
}

func TestJobsRunAsProcessesAndUnderLaunchers(t *testing.T) {
	job := []string{"cnclient", "bench", "btio", "--json", unlessShort("--steps=2", "--steps=1"), "--compute=0", "--variants=TP,VB-2WB,independent-WB"}
	verifiedResults(t, run(t, append(job, "--processes", "--ranks=9", "--per-node=2", "--psets=2")...), 3, 9, 5)

	root := t.TempDir()
	job = append(job, "--ion", serve(t, root).addr+","+serve(t, root).addr)
	t.Run("srun", func(t *testing.T) {
		outputs, rendezvous := make([]string, 4), "IOFWD_RENDEZVOUS="+testbed.FreeAddress()
		testbed.All(t, 4, func(rank int) error {
			out, err := command(t, append([]string{"env", rendezvous, fmt.Sprint("SLURM_PROCID=", rank), "SLURM_STEP_NUM_TASKS=4", bin + "/cnclient"}, job[1:]...)...).CombinedOutput()
			outputs[rank] = string(out)
			return err
		})
		verifiedResults(t, strings.Join(outputs, ""), 3, 4, 4)
	})
	t.Run("mpirun", func(t *testing.T) {
		need(t, "mpirun.mpich")
		launch := append([]string{"mpirun.mpich", "-n", "2", bin + "/cnclient"}, job[1:]...)
		verifiedResults(t, run(t, append(launch, "--per-node=2", "--rendezvous", testbed.FreeAddress())...), 3, 4, 2)
	})
	if left := exported(root); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

func TestJobsRefuseNonsense(t *testing.T) {
	t.Parallel()
	for text, args := range map[string]string{
		"square number of ranks":  "btio --ranks 12",
		"S, W, A, B or C":         "btio --class D",
		"room for 144 ranks":      "btio --ranks 169",
		`no variant is named "x"`: "s3d --variants TP,x",
		"psets must be from 1":    "tile --psets 3",
		"of one machine's memory": "flash --ranks 4096",
		"need --rendezvous":       "btio --rank 1 --size 4",
		"needs mpirun or srun":    "btio --rendezvous 127.0.0.1:7601",
		"give --ion":              "btio --size 4 --rendezvous 127.0.0.1:7601",
		"steps must be from 1":    "flash --steps -1",
	} {
		refused(t, text, append([]string{"cnclient", "bench"}, strings.Fields(args)...)...)
	}
}

// A member that is stopped keeps its connections, and is as silent as a dead machine.
func TestTheDeathOfAMemberIsAnErrorThatNamesIt(t *testing.T) {
	for _, c := range []struct {
		signal        syscall.Signal
		victim, nodes int
		variant       string // with first-touch placement, some wait for locks that it holds or keeps
	}{{syscall.SIGKILL, 1, unlessShort(25, 9), "VB-2WB"}, {syscall.SIGKILL, 0, 4, "VB-2WB"}, {syscall.SIGSTOP, 2, 4, "VB-2WB"}, {syscall.SIGKILL, 3, 9, "cooperative"}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			d, rendezvous := serve(t, t.TempDir()), testbed.FreeAddress()
			patience := map[bool]string{true: "3s", false: "1m"}[c.signal == syscall.SIGSTOP]
			var members []*process
			for rank := range c.nodes {
				members = append(members, start(t, command(t, "cnclient", "bench", "btio", "--class=A", "--steps=10000", "--compute=10ms", "--variants", c.variant,
					"--ion", d.addr, "--rendezvous", rendezvous, fmt.Sprint("--rank=", rank), fmt.Sprint("--size=", c.nodes), "--group-timeout", patience)))
			}
			testbed.Eventually(t, "the job writes", func() bool {
				time.Sleep(50 * time.Millisecond)
				return d.status().Server.BytesWritten > 0
			})
			members[c.victim].signal(c.signal)
			for rank, p := range members {
				if rank == c.victim {
					continue
				}
				testbed.Eventually(t, "the others end", p.ended)
				if p.wait() != 1 || !strings.Contains(p.log.String(), fmt.Sprintf("member %d of the group (127.0.0.1:", c.victim)) {
					t.Errorf("member %d ended with %d: %s", rank, p.wait(), p.log.String())
				}
			}
		})
	}
}

package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/eval"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/internal/keyfile"
)

// teamFlags say where the compute nodes of a job run.
type teamFlags struct {
	processes bool
	member    collective.Config
	timeout   cli.Duration
}

func (f *teamFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	f.timeout = cli.Duration(group.DefaultTimeout)
	flags.BoolVar(&f.processes, "processes", false, "run each compute node in a process of its own")
	flags.StringVar(&f.member.Rendezvous, "rendezvous", "", "`HOST:PORT` at which node 0 listens, when each node is started from outside")
	flags.IntVar(&f.member.Rank, "rank", 0, "this node's number there (default: from mpirun or srun)")
	flags.IntVar(&f.member.Size, "size", 0, "the number of nodes there (default: from mpirun or srun)")
	flags.StringVar(&f.member.Listen, "group-listen", "", "`HOST` on which this node listens for the others (default: on the way to node 0)")
	flags.Var(&f.timeout, "group-timeout", "how long a node may take to come, or be silent")
}

// join returns the team that this process leads, or else follows its leader to the end.
func (f *teamFlags) join(cmd *cobra.Command, cluster *clusterFlags) (t eval.Team, following bool, err error) {
	if t, err = f.team(cmd); err == nil {
		t.Own, err = cluster.configure(cmd, t.Launched.Size > 0)
	}
	if err != nil || t.Launched.Rank == 0 {
		return t, false, err
	}
	if t.Launched.Key, err = keyfile.Load(cluster.KeyFile); err != nil {
		return t, true, err
	}
	return t, true, t.Follow(cmd.Context())
}

func (f *teamFlags) team(cmd *cobra.Command) (t eval.Team, err error) {
	m := f.member
	if m.Timeout = time.Duration(f.timeout); !cmd.Flags().Changed("size") {
		if cmd.Flags().Changed("rank") {
			return t, errors.New("--rank needs --size")
		}
		if m.Rank, m.Size, err = group.Launched(); err != nil {
			return t, err
		}
		// A batch script has Slurm's variables too, but runs only once.
		if m.Rendezvous == "" && m.Rank == 0 && (m.Size == 1 || group.Unlaunched()) {
			m.Size = 0
		}
	}
	switch {
	case m.Size < 1 && m.Rendezvous != "":
		return t, errors.New("--rendezvous needs mpirun or srun, or else --rank and --size")
	case m.Size > 1 && m.Rendezvous == "":
		return t, fmt.Errorf("this is one of %d processes, which need --rendezvous HOST:PORT to find each other", m.Size)
	case m.Size > 0 && f.processes:
		return t, errors.New("--processes does not go with nodes that are started from outside")
	case !f.processes:
		return eval.Team{Launched: m}, nil
	}
	self, err := os.Executable()
	t.Spawn = func(m collective.Config, keyFile string) *exec.Cmd {
		return exec.Command(self, "bench", cmd.Name(), "--processes=false", "--config", os.DevNull, "--key", keyFile,
			"--rendezvous", m.Rendezvous, "--rank", strconv.Itoa(m.Rank), "--size", strconv.Itoa(m.Size))
	}
	return t, err
}

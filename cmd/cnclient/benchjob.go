package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/eval"
	"github.com/iofwd/iofwd/internal/cli"
)

const jobHelp = `

Each step follows a compute phase, which is idle time. At the end the files are checked,
read back from cold caches and checked again.

Variants:
  independent      a request for each contiguous run; no cache at either level
  sieving          windows that are read, changed and written under a lock; no cache
  independent-WB   the same calls as independent, with write-behind and both caches
  TP               two-phase I/O with even file domains; no cache
  TP-aligned       the same with domains that are aligned to stripes
  VB-original      view-based I/O; aggregators write when they are full or at close
  VB-CNWB          compute nodes exchange and write back in the background
  VB-2WB           and the I/O node writes back too
  cooperative      both caches, with each block where it is first used
  VB-2WB-wait      VB-2WB, but a call waits for the exchange (only if asked for)
With --ion, the I/O nodes cache or not as they were started.

The compute nodes are in this process, or with --processes in one each. Under mpirun or
srun every process is one: give --ion and --rendezvous.`

// A jobKind is the command of one workload.
type jobKind struct {
	name, title, short, long string
	ranks, perNode           int
	side                     string // what --side means, if it has the flag
}

var jobKinds = []jobKind{
	{name: "btio", title: "BTIO", ranks: 16, short: "A cube in block-tridiagonal decomposition",
		long: "A square number of ranks append 40 cubes of 5 doubles a point to one file. Each rank has\ncells along a diagonal, so its bytes are short runs all over the file."},
	{name: "flash", title: "FLASH I/O", ranks: 4, short: "The checkpoint and plot files of an adaptive mesh", side: "cells along a block (default 16)",
		long: "Each rank has 80 to 82 blocks. It writes each of 24 variables as one large, unaligned run,\nand then two plot files."},
	{name: "s3d", title: "S3D I/O", ranks: 4, short: "Checkpoints of a mesh that is divided in three dimensions", side: "points along one rank's cube (default 50)",
		long: "Each of 10 checkpoints is a file with 16 arrays of doubles, of which every rank has a cube."},
	{name: "tile", title: "Tile I/O", ranks: 8, perNode: 4, short: "Tiles with rows of 80 bytes", side: "rows of a tile (default 1000)",
		long: "The ranks append 100 arrays to one file, and each has one tile of every array. The views of\nthe ranks on one node are united."},
}

var btioClasses = map[string]int{"S": 12, "W": 24, "A": 64, "B": 102, "C": 162}

func (k jobKind) command() *cobra.Command {
	var (
		job     = eval.Job{Workload: k.name}
		cluster clusterFlags
		team    teamFlags
		class   string
		out     benchOutput
	)
	compute := cli.Duration(50 * time.Millisecond)
	cmd := &cobra.Command{
		Use: k.name, Short: k.short, Long: k.long + jobHelp, Args: cli.Args(0, 0),
		Example: fmt.Sprintf("  cnclient bench %s --psets 2 --compute 0.5s --variants TP,VB-2WB\n"+
			"  mpirun -n 16 cnclient bench %[1]s --ion ion1,ion2 --rendezvous cn001:7601", k.name),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			var following bool
			if job.Team, following, err = team.join(cmd, &cluster); err != nil || following {
				return err
			}
			launched := job.Team.Launched
			if changed := cmd.Flags().Changed; launched.Size > 0 && !changed("ranks") {
				job.Ranks = launched.Size * max(job.PerNode, 1)
			} else if !changed("per-node") && job.Ranks <= 64*k.perNode {
				job.PerNode = k.perNode
			}
			if k.side == "" {
				if job.Side = btioClasses[strings.ToUpper(class)]; job.Side == 0 {
					return fmt.Errorf("--class must be S, W, A, B or C, not %q", class)
				}
			}
			var where string
			job.Compute = time.Duration(compute)
			job.Cluster, where, err = cluster.cluster(cmd)
			if err = cmp.Or(err, job.Check()); err != nil {
				return err
			}
			heading := fmt.Sprintf("%s: %d ranks on %d nodes, a side of %d, %d steps, %v of idle compute before each step.\n%s",
				k.title, job.Ranks, job.Nodes(), job.Side, job.Steps, compute, where)
			return out.run(cmd, heading, &job.Progress, job.Run)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&job.Ranks, "ranks", k.ranks, "number of ranks")
	flags.IntVar(&job.PerNode, "per-node", 0, fmt.Sprintf("ranks that share a compute node (default: %d, or more to make do with 64 nodes)", max(k.perNode, 1)))
	if k.side == "" {
		flags.StringVar(&class, "class", "S", "`CLASS` S, W, A, B or C: 12, 24, 64, 102 or 162 points a side")
	} else {
		flags.IntVar(&job.Side, "side", 0, k.side)
	}
	flags.IntVar(&job.Steps, "steps", 0, "number of steps (default: as published)")
	flags.IntVar(&job.SlowSteps, "slow-steps", 0, "those of independent and sieving (default: as many as take a few seconds)")
	flags.Var(&compute, "compute", "length of a compute phase")
	flags.StringSliceVar(&job.Variants, "variants", nil, "`NAMES` of the variants to run, with commas")
	cluster.register(cmd, "bgp")
	team.register(cmd)
	out.register(cmd)
	return cmd
}

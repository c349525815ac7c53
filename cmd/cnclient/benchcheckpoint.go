package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/eval"
	"github.com/iofwd/iofwd/internal/cli"
)

func checkpointCommand() *cobra.Command {
	var (
		bench            eval.Checkpoint
		cluster          = clusterFlags{Cluster: eval.Cluster{Psets: 2}}
		cache, nodeCache cli.Size
		out              benchOutput
	)
	size, compute := cli.Size(64<<20), cli.Duration(time.Second)
	cmd := &cobra.Command{
		Use:   "checkpoint",
		Short: "One node that alternates computing with writing a checkpoint, under each way of closing",
		Long: `After each idle compute phase, a compute node writes a new file and closes it. The run ends with
the last close. The drain that follows is counted apart, and then the files are checked.

Variants:
  uncached   no cache at either level
  sync       both caches; close waits for the back end, as by default
  behind     close does not wait
  mirrored   close waits until two I/O nodes have the file in memory
With --ion, the I/O nodes cache and mirror or not as they were started.

The defaults end within a minute. The example needs 6 GiB of memory, and 5 GiB in --dir.`,
		Example: "  cnclient bench checkpoint --size 1G --compute 15s",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if _, err := cluster.configure(cmd, false); err != nil {
				return err
			}
			cache, nodeCache = cmp.Or(cache, min(size/2, client.DefaultCache)), cmp.Or(nodeCache, max(3*size, 16<<20))
			bench.Size, bench.Compute, bench.Cache, bench.NodeCache = int64(size), time.Duration(compute), int64(cache), int64(nodeCache)
			var where string
			bench.Cluster, where, err = cluster.cluster(cmd)
			if err = cmp.Or(err, bench.Check(), cli.CheckMemory(cache)); err != nil {
				return err
			}
			if len(bench.Addresses) == 0 {
				if cli.CheckMemory(nodeCache) != nil || cli.CheckMemory(cache+nodeCache*cli.Size(bench.Psets)) != nil {
					return fmt.Errorf("%d I/O nodes with %v each do not fit in this machine's memory: lower --size or --ion-cache", bench.Psets, nodeCache)
				}
				where += fmt.Sprintf(" Each node has a cache of %v.", nodeCache)
			}
			heading := fmt.Sprintf("Checkpoints: %d of %v from a node with a cache of %v, %v of idle compute before each.\n%s",
				bench.Count, size, cache, compute, where)
			return out.run(cmd, heading, &bench.Progress, bench.Run)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&bench.Count, "checkpoints", 5, "number of checkpoints")
	flags.Var(&size, "size", "size of each, in whole MiB")
	flags.Var(&compute, "compute", "length of a compute phase")
	flags.Var(&cache, "cache", "the compute node's cache; 0 is half of --size, up to the usual 128M")
	flags.Var(&nodeCache, "ion-cache", "each embedded I/O node's cache; 0 is three times --size, which has room to mirror one")
	flags.StringSliceVar(&bench.Variants, "variants", nil, "`NAMES` of the variants to run, with commas")
	cluster.register(cmd, "bgp,rate=25M")
	out.register(cmd)
	return cmd
}

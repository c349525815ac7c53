package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/eval"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/costs"
	"github.com/iofwd/iofwd/internal/keyfile"
)

func benchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "bench WORKLOAD", Short: "Run a benchmark", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(simparioCommand(), windowCommand(), checkpointCommand(), papersCommand())
	for _, kind := range jobKinds {
		cmd.AddCommand(kind.command())
	}
	return cmd
}

// clusterFlags choose the I/O nodes of a benchmark.
type clusterFlags struct {
	cli.Node
	eval.Cluster
}

func (f *clusterFlags) register(cmd *cobra.Command, preset string) {
	flags := cmd.Flags()
	flags.IntVar(&f.Psets, "psets", max(f.Psets, 1), "number of embedded I/O nodes")
	f.Emulate = preset
	flags.Var((*cli.Emulation)(&f.Emulate), "emulate", "slow their back end down to bgp, lustre, none, or a variation such as "+cli.EmulationExample)
	flags.StringVar(&f.Dir, "dir", "", "`DIR` in which they keep the file (default: with the temporary files)")
	f.Register(flags, "`ADDRS` of running I/O nodes to use instead, one for each pset, with commas")
}

// configure takes the I/O nodes from the configuration file, if one is given or the benchmark has been
// launched. It returns those of a launched node's own pset.
func (f *clusterFlags) configure(cmd *cobra.Command, launched bool) (own []string, err error) {
	if !launched && !cmd.Flags().Changed("config") && f.Node.Addresses == "" {
		return nil, nil
	}
	cluster, err := cli.Configure(cmd, []string{"client"}, "key")
	if err != nil || f.Node.Addresses != "" {
		return nil, err
	}
	if launched {
		own, err = cluster.Addresses(cluster.Host)
	}
	return own, cmp.Or(err, cluster.Default("ion", strings.Join(cluster.Nodes(), ",")))
}

// cluster returns the choice, and says it in words.
func (f *clusterFlags) cluster(cmd *cobra.Command) (c eval.Cluster, words string, err error) {
	c = f.Cluster
	if f.Node.Addresses != "" {
		c.Addresses = strings.Split(f.Node.Addresses, ",")
		if changed := cmd.Flags().Changed; changed("emulate") || changed("dir") || changed("psets") && c.Psets != len(c.Addresses) {
			return c, "", errors.New("--psets, --emulate and --dir describe embedded I/O nodes, so they do not go with --ion")
		}
		c.Key, err = keyfile.Load(f.KeyFile)
		return c, "I/O nodes: " + f.Node.Addresses + ".", err
	}
	words = fmt.Sprintf("Embedded I/O nodes: %d. ", c.Psets)
	if c.Emulate == "" {
		return c, words + "The back end is a real directory.", nil
	}
	model, err := costs.Parse(c.Emulate)
	return c, words + fmt.Sprintf("The back end is emulated (%s): %v.", c.Emulate, model), err
}

// benchOutput is how a benchmark reports.
type benchOutput struct{ asJSON bool }

func (o *benchOutput) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.asJSON, "json", false, "print JSON")
}

// run sets a benchmark's progress function, runs it and prints its results.
func (o *benchOutput) run(cmd *cobra.Command, heading string, progress *func(string), run func(context.Context) ([]eval.Result, error)) error {
	if !o.asJSON {
		fmt.Fprintf(cmd.OutOrStdout(), "%s\n\n", heading)
	}
	status := func(string) {}
	if cli.IsTerminal(cmd.ErrOrStderr()) {
		status = func(text string) { cmd.PrintErr("\r\x1b[K", text) }
	}
	*progress = func(variant string) { status("running " + variant + " ...") }
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM) // so that the files are removed
	defer stop()
	results, err := run(ctx)
	status("")
	switch {
	case len(results) == 0:
		return err
	case o.asJSON:
		return cmp.Or(err, cli.PrintJSON(cmd.OutOrStdout(), results))
	}
	return cmp.Or(err, eval.WriteTable(cmd.OutOrStdout(), results))
}

func simparioCommand() *cobra.Command {
	var (
		sim     eval.SimParIO
		cluster clusterFlags
		out     benchOutput
	)
	record, compute := cli.Size(128<<10), cli.Duration(100*time.Millisecond)
	cmd := &cobra.Command{
		Use:   "simpario",
		Short: "Ranks that alternate computing with writing, then with reading",
		Long: `Every rank writes one record of a shared file after each idle compute phase, and
later reads the records back from cold caches. Ranks have no cache of their own.

Variants, on embedded I/O nodes:
  serial                   one call at a time, without a cache, as CIOD did
  uncached                 concurrent calls, without a cache
  cached                   the I/O node's cache
  cached-no-compute        the same without compute phases
  no-prefetch-no-compute   and without prefetching too
  plain                    watermarks only, prefetch depth 1 (only if asked for)
With --ion they are given and given-no-compute.`,
		Example: "  cnclient bench simpario --ranks 64 --record 128K --compute 0.5s",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if _, err := cluster.configure(cmd, false); err != nil {
				return err
			}
			var where string
			sim.Record, sim.Compute = int64(record), time.Duration(compute)
			sim.Cluster, where, err = cluster.cluster(cmd)
			if err = cmp.Or(err, sim.Check()); err != nil {
				return err
			}
			heading := fmt.Sprintf("SimParIO: %d ranks, %d phases, records of %v, %v of idle compute before each phase.\n%s",
				sim.Ranks, sim.Phases, record, compute, where)
			return out.run(cmd, heading, &sim.Progress, sim.Run)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&sim.Ranks, "ranks", 16, "number of ranks")
	flags.IntVar(&sim.Phases, "phases", 20, "number of phases")
	flags.Var(&record, "record", "what one rank writes in one phase")
	flags.Var(&compute, "compute", "length of a compute phase")
	flags.StringSliceVar(&sim.Variants, "variants", nil, "`NAMES` of the variants to run, with commas")
	cluster.register(cmd, "bgp")
	out.register(cmd)
	return cmd
}

package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/eval"
	"github.com/iofwd/iofwd/internal/cli"
)

func windowCommand() *cobra.Command {
	var (
		window  eval.Window
		cluster clusterFlags
		team    teamFlags
		out     benchOutput
	)
	cmd := &cobra.Command{
		Use:   "window",
		Short: "Ranks that take turns at a sliding window of chunks",
		Long: `In each loop every rank reads all of a window of 64 KiB chunks, which has one chunk for each
rank. Then the window slides on. Each rank is a node with 4 MiB of cache in pages of 32 KiB.

Variants:
  direct        no cache
  first-touch   a page is cached where it is first used; atomic mode
  round-robin   a page is cached where its number says; atomic mode`,
		Example: "  cnclient bench window --ranks 16 --keepers 2",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			var following bool
			if window.Team, following, err = team.join(cmd, &cluster); err != nil || following {
				return err
			}
			if size := window.Team.Launched.Size; size > 0 && !cmd.Flags().Changed("ranks") {
				window.Ranks = size
			}
			var where string
			window.Cluster, where, err = cluster.cluster(cmd)
			if err = cmp.Or(err, window.Check()); err != nil {
				return err
			}
			heading := fmt.Sprintf("Sliding window: %d ranks, of which %d keep locks; %d loops.\n%s",
				window.Ranks, cmp.Or(window.Keepers, window.Ranks), window.Loops, where)
			return out.run(cmd, heading, &window.Progress, window.Run)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&window.Ranks, "ranks", 8, "number of ranks")
	flags.IntVar(&window.Keepers, "keepers", 0, "how many of them keep the directory and its locks (default: all)")
	flags.IntVar(&window.Loops, "loops", 40, "number of loops")
	flags.BoolVar(&window.Modify, "modify", false, "rewrite each chunk after reading it")
	flags.StringSliceVar(&window.Variants, "variants", nil, "`NAMES` of the variants to run, with commas")
	cluster.register(cmd, "")
	team.register(cmd)
	out.register(cmd)
	return cmd
}

package main

import (
	"cmp"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/client/agent"
	"github.com/iofwd/iofwd/client/mount"
	"github.com/iofwd/iofwd/internal/cli"
)

func mountCommand() *cobra.Command {
	var flags agentFlags
	var opts mount.Options
	cmd := &cobra.Command{
		Use:   "mount --ion ADDRS DIR",
		Short: "Mount the forwarded tree",
		Long: "Mount the forwarded tree, in the foreground. On SIGTERM or SIGINT, or when it is\n" +
			"unmounted, all that is cached is stored, and the exit status says whether that worked.\n" +
			"With --close=mirrored it is left for two I/O nodes to store.",
		Example: "  cnclient mount --ion ion1:7600,ion2:7600 /mnt/scratch",
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := configure(cmd, "mount"); err != nil {
				return err
			}
			if err := opts.Check(); err != nil {
				return err
			}
			n, err := flags.start(cmd.Context(), agent.Options{AllowOther: opts.AllowOther})
			if err != nil {
				return err
			}
			signals := cli.StopSignals()
			opts.Source, _, _ = strings.Cut(flags.Addresses, ",")
			m, err := mount.New(cmd.Context(), n.client, args[0], opts)
			if err != nil {
				return cmp.Or(err, n.stop())
			}
			cli.SpareThreads()
			if !opts.Static { // there the kernel answers most calls
				cli.PadHeap()
			}
			log := cli.Logger()
			if !opts.Static { // ranks would get past its being read-only
				serveRanks(n.agent, m, flags.Addresses, log)
			}
			log.Info("mounted", "dir", args[0], "ion", flags.Addresses, "cache", flags.cache, "close", flags.close, "metrics", n.metrics.Addr())
			cli.Ready()
			select {
			case <-m.Done():
			case sig := <-signals:
				log.Info("unmounting", "signal", sig)
				err = m.Unmount()
			}
			if err := n.stop(); err != nil {
				return err
			}
			log.Info(n.farewell())
			return err
		},
	}
	flags.register(cmd.Flags())
	flags.registerMetrics(cmd.Flags())
	cmd.Flags().BoolVar(&opts.AllowOther, "allow-other", os.Geteuid() == 0, "let other users in, as far as permissions do; the default for root")
	cmd.Flags().BoolVar(&opts.Strict, "strict", false, "store each write at once, so that other nodes see it without a close, sync or lock; slow")
	cmd.Flags().DurationVar(&opts.AttrCache, "attr-cache", 0, "let stat and listings be this old, as in 1s; an open still sees all that was closed")
	cmd.Flags().BoolVar(&opts.Static, "static", false, "read-only, for files that do not change: keep all that has been seen until cnclient refresh")
	return cmd
}

// serveRanks lets MPI ranks find the agent by the mount, or by its I/O nodes unless another agent has those.
func serveRanks(a *agent.Agent, m *mount.Mount, addresses string, log *slog.Logger) {
	for i, name := range []string{agent.MountName(m.Device()), agent.Name(addresses)} {
		if l, err := agent.Listen(name); err == nil {
			a.Serve(l)
		} else if i == 0 {
			log.Warn("MPI-IO will go through the mount, not the fast path", "cause", err)
		}
	}
}

func refreshCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "refresh DIR",
		Short: "Make a static mount forget what it has cached",
		Long: "Make the mount that DIR lies in forget the names, attributes and pages that it keeps.\n" +
			"A static mount has its I/O node forget them too. Run it on each compute node after\nthe files have changed.",
		Example: "  cnclient refresh /mnt/software",
		Args:    cli.Args(1, 1),
		RunE:    func(_ *cobra.Command, args []string) error { return mount.Refresh(args[0]) },
	}
}

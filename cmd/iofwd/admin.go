package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/keyfile"
	"github.com/iofwd/iofwd/ioncache"
)

// adminTimeout is how long these commands wait for a node that they have lost.
const adminTimeout = 10 * time.Second

// adminCommand returns a command that calls one daemon, and prints the result.
func adminCommand(name, short string, do func(ctx context.Context, c *forward.Client, out io.Writer, asJSON bool) error) *cobra.Command {
	var node cli.Node
	var asJSON bool
	cmd := &cobra.Command{
		Use: name + " --ion HOST:PORT", Short: short, Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := findNode(cmd); err != nil {
				return err
			}
			if node.Addresses == "" {
				return cli.ErrNoNode
			}
			if strings.Contains(node.Addresses, ",") {
				return fmt.Errorf("%s takes one I/O node, not the list %q", name, node.Addresses)
			}
			key, err := keyfile.Load(node.KeyFile)
			if err != nil {
				return err
			}
			c, err := forward.Dial(cmd.Context(), forward.ClientOptions{Addresses: []string{node.Addresses}, Key: key, Timeout: adminTimeout})
			if err != nil {
				return err
			}
			return cmp.Or(do(cmd.Context(), c, cmd.OutOrStdout(), asJSON), c.Close())
		},
	}
	node.Register(cmd.Flags(), "the daemon's `HOST:PORT` or unix:PATH")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// findNode takes from the configuration this machine's own daemon, or else its pset's.
func findNode(cmd *cobra.Command) error {
	table := "client"
	if os.Geteuid() == 0 {
		table = "serve"
	}
	cluster, err := cli.Configure(cmd, []string{table}, "key")
	if err != nil || cmd.Flags().Changed("ion") {
		return err
	}
	if own := cluster.AddressOf(cluster.Host); own != "" {
		return cluster.Default("ion", own)
	}
	addresses, err := cluster.Addresses(cluster.Host)
	if len(addresses) == 0 {
		return err
	}
	return cluster.Default("ion", addresses[0])
}

func drainCommand() *cobra.Command {
	var cmd *cobra.Command
	cmd = adminCommand("drain", "Store all that a daemon has cached", func(ctx context.Context, c *forward.Client, out io.Writer, asJSON bool) error {
		session := c.Session()
		stop := cli.ShowProgress(cmd.ErrOrStderr(), func(ctx context.Context) (int64, error) { return unstoredBytes(ctx, c) })
		err := c.Drain(ctx)
		stop()
		if err == nil && c.Session() != session {
			err = errors.New("the daemon restarted, or lost touch, while it was draining")
		}
		if err != nil {
			err = fmt.Errorf("not everything could be stored: %w", err)
		}
		if asJSON {
			result := struct {
				Drained bool   `json:"drained"`
				Error   string `json:"error,omitempty"`
			}{Drained: err == nil}
			if err != nil {
				result.Error = err.Error()
			}
			return cmp.Or(err, json.NewEncoder(out).Encode(result))
		}
		return err
	})
	cmd.Long = "Wait until the back end has all that a daemon has cached or mirrored, and the copies that it holds\n" +
		"for others. A long wait shows its progress on standard error."
	return cmd
}

// unstoredBytes returns about how much a drain has to wait for.
func unstoredBytes(ctx context.Context, c *forward.Client) (left int64, _ error) {
	s, err := fetchStatus(ctx, c)
	if err != nil {
		return 0, err
	}
	if s.Cache != nil {
		left = int64(s.Cache.Held) * s.Cache.BlockSize
	}
	if m := s.Mirrors; m != nil { // mirrored bytes are stored through the cache, and count there too meanwhile
		left = max(left, m.Bytes) + m.CopyBytes
	}
	return left, nil
}

func statusCommand() *cobra.Command {
	return adminCommand("status", "Show a daemon's levels and counters", func(ctx context.Context, c *forward.Client, out io.Writer, asJSON bool) error {
		status, err := fetchStatus(ctx, c)
		switch {
		case err != nil:
			return err
		case asJSON:
			return cli.PrintJSON(out, status)
		}
		return printStatus(out, status)
	})
}

func fetchStatus(ctx context.Context, c *forward.Client) (status *ion.Status, err error) {
	text, err := c.Status(ctx)
	if err != nil {
		return nil, err
	}
	status = new(ion.Status)
	if err := json.Unmarshal(text, status); err != nil {
		return nil, fmt.Errorf("cannot read the daemon's status: %w", err)
	}
	return status, nil
}

func describeCache(c *ioncache.Stats) string {
	if c == nil {
		return "none"
	}
	return fmt.Sprintf("%v in blocks of %v", cli.Size(int64(c.Blocks)*c.BlockSize), cli.Size(c.BlockSize))
}

func printStatus(out io.Writer, s *ion.Status) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	row := func(name, format string, args ...any) { fmt.Fprintf(w, name+"\t"+format+"\n", args...) }
	row("node", "%s, up %v", s.Address, time.Duration(s.Uptime)*time.Second)
	row("root", "%s, stripes of %v", cli.Printable(s.Root), cli.Size(s.Stripe))
	row("clients", "%d connected, %d refused or cut off", s.Server.Connections, s.Server.Refused)
	row("requests", "%d; %v written, %v read", s.Server.Requests, cli.Size(s.Server.BytesWritten), cli.Size(s.Server.BytesRead))
	row("cache", "%s", describeCache(s.Cache))
	if c := s.Cache; c != nil {
		row("blocks", "%d in use, %d dirty (low %d, high %d); %d stalls", c.Used, c.Held, c.Low, c.High, c.Stalls)
		row("reads", "%d hits, %d misses", c.Hits, c.Misses)
		row("prefetches", "%d; %d used, %d wasted", c.Prefetches, c.PrefetchesUsed, c.PrefetchesWasted)
		row("faults", "%d failed write-backs, %v dropped for expired leases", c.Failures, cli.Size(c.Fenced))
	}
	row("back end", "%d writes of %v, %d reads of %v in all",
		s.Backend.Writes, cli.Size(s.Backend.BytesWritten), s.Backend.Reads, cli.Size(s.Backend.BytesRead))
	printSharing(row, s.Sharing)
	printMirrors(row, s.Mirrors)
	printMembership(row, s.Membership)
	return w.Flush()
}

// Command cnclient is the compute node's program: it copies, lists and changes
// forwarded files, and runs benchmarks.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/cli"
)

// scheme marks a forwarded path.
const scheme = "iofwd:"

func main() {
	root := &cobra.Command{
		Use:   "cnclient",
		Short: "The compute node's mount, agent, file commands and benchmarks",
		Long:  "cnclient runs on a compute node. It reaches the files that an I/O node exports,\nwhose paths are written " + scheme + "/path.",
	}
	root.AddCommand(mountCommand(), runCommand(), agentCommand(), statusCommand(), drainCommand(), refreshCommand(),
		cpCommand(), catCommand(), lsCommand(), statCommand(), rmCommand(), mkdirCommand(), mvCommand(), benchCommand())
	cli.Main(root)
}

// clientFlags are the flags of every command that is a client.
type clientFlags struct {
	cli.Node
	cache   cli.Size
	timeout cli.Duration
	close   string
}

func (f *clientFlags) register(flags *pflag.FlagSet) {
	f.cache, f.timeout = client.DefaultCache, cli.Duration(forward.DefaultTimeout)
	f.Register(flags, "`ADDRS` of the I/O nodes, with commas: the pset's own, then those to fail over to")
	flags.Var(&f.cache, "cache", "memory for this node's cache; 0 for none")
	flags.Var(&f.timeout, "timeout", "how long to wait when no I/O node answers")
	flags.StringVar(&f.close, "close", "sync", "`MODE` of closing a file: sync waits until it is stored; mirrored until two I/O nodes have it in memory; "+
		"behind does not wait, and reports errors at the end")
}

// closeOptions returns what --close stands for.
func (f *clientFlags) closeOptions() ([]client.Option, error) {
	switch f.close {
	case "sync":
		return nil, nil
	case "mirrored":
		return []client.Option{client.WithCloseMirrored()}, nil
	case "behind":
		return []client.Option{client.WithCloseBehind()}, nil
	}
	return nil, fmt.Errorf("--close must be sync, mirrored or behind, not %q", f.close)
}

// configure sets what is left of a command's flags from the configuration file.
func configure(cmd *cobra.Command, tables ...string) error {
	cluster, err := cli.Configure(cmd, append([]string{"client"}, tables...))
	if err != nil {
		return err
	}
	return cluster.DefaultPset()
}

func (f *clientFlags) dial(ctx context.Context, more ...client.Option) (*client.Client, error) {
	if f.Addresses == "" {
		return nil, cli.ErrNoNode
	}
	if f.timeout == 0 {
		return nil, errors.New("--timeout must be more than 0")
	}
	if err := cli.CheckMemory(f.cache); err != nil {
		return nil, err
	}
	opts, err := f.closeOptions()
	if err != nil {
		return nil, err
	}
	opts = append(opts,
		client.WithKeyFile(f.KeyFile), client.WithCache(int64(f.cache)),
		client.WithTimeout(time.Duration(f.timeout)), client.WithLogger(cli.Logger()),
	)
	return client.Dial(ctx, f.Addresses, append(opts, more...)...)
}

// A job is one run of a command that has a client.
type job struct {
	*cobra.Command
	ctx    context.Context
	client *client.Client
	failed bool
}

// check reports an error, if there is one, and lets the job go on to fail later.
func (j *job) check(err error) {
	if err != nil {
		cli.Report(j.Command, err)
		j.failed = true
	}
}

// withClient makes cmd connect, and then do run.
func withClient(cmd *cobra.Command, run func(j *job, args []string) error) *cobra.Command {
	var flags clientFlags
	flags.register(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		j := &job{Command: cmd, ctx: cmd.Context()}
		if err := configure(cmd); err != nil {
			return err
		}
		if j.client, err = flags.dial(j.ctx); err != nil {
			return err
		}
		if err = cmp.Or(run(j, args), j.client.Close()); err == nil && j.failed {
			return cli.ErrReported
		}
		return err
	}
	return cmd
}

// eachPath makes cmd do run for each of its arguments, which are forwarded paths
// with or without the scheme.
func eachPath(cmd *cobra.Command, run func(j *job, path string) error) *cobra.Command {
	return withClient(cmd, func(j *job, args []string) error {
		for _, arg := range args {
			j.check(run(j, forwarded(arg)))
		}
		return nil
	})
}

func forwarded(arg string) string {
	if arg == scheme {
		return "/"
	}
	return strings.TrimPrefix(arg, scheme)
}

// join leaves ".." alone, since a symbolic link may come before it.
func join(dir, name string) string { return strings.TrimRight(dir, "/") + "/" + name }

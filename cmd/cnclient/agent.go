package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/agent"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/internal/metrics"
	"github.com/iofwd/iofwd/internal/supervise"
)

// agentFlags are the flags of every command that may be an agent.
type agentFlags struct {
	clientFlags
	listen  string
	silence cli.Duration
	metrics string
}

func (f *agentFlags) register(flags *pflag.FlagSet) {
	f.clientFlags.register(flags)
	f.silence = cli.Duration(group.DefaultTimeout)
	flags.StringVar(&f.listen, "group-listen", "", "`HOST` on which to listen for other nodes' agents (default: on the way to the I/O node)")
	flags.Var(&f.silence, "group-timeout", "how long one of those may be silent")
}

func (f *agentFlags) registerMetrics(flags *pflag.FlagSet) {
	flags.StringVar(&f.metrics, "metrics", "", "`HOST:PORT` at which to serve /metrics and /healthz")
}

// A node is a client with its agent.
type node struct {
	client  *client.Client
	agent   *agent.Agent
	metrics *metrics.Server
}

func (f *agentFlags) start(ctx context.Context, opts agent.Options) (n node, err error) {
	if n.metrics, err = metrics.Listen(f.metrics); err != nil {
		return n, err
	}
	if n.client, err = f.dial(ctx, client.WithObserver(n.metrics.Observer("call", "calls to the I/O node"))); err != nil {
		return n, err
	}
	syscall.Umask(0) // each rank's own has been applied
	opts.GroupListen, opts.GroupTimeout = f.listen, time.Duration(f.silence)
	n.agent = agent.New(n.client, opts)
	n.metrics.Serve(func(sample metrics.Sample) {
		s := n.agent.Status()
		metrics.Cache(sample, &s.Cache)
		sample("mpi_open_files", "Files that MPI programs have open.", float64(s.OpenFiles))
		sample("mpi_ring_bytes_total", "Bytes that ranks have written through their rings.", float64(s.RingBytes))
		sample("mpi_bulk_bytes_total", "Bytes of their other writes.", float64(s.BulkBytes))
		sample("mpi_read_bytes_total", "Bytes that ranks have read.", float64(s.ReadBytes))
	}, func(context.Context) error { return n.agent.Health() })
	return n, nil
}

// stop stores all that is cached, or mirrors it.
func (n node) stop() error {
	cli.Stopping()
	if err := cmp.Or(n.agent.Close(), n.client.Close()); err != nil {
		return fmt.Errorf("not everything could be stored: %w", err)
	}
	return nil
}

// farewell returns the log's line for a stop that has succeeded.
func (n node) farewell() string {
	if n.agent.Status().Undrained > 0 {
		return "stopped; everything is stored, or mirrored on two I/O nodes"
	}
	return "stopped; everything is stored"
}

// inheritedListener is the descriptor on which run hands a transient agent its socket.
const inheritedListener = 3

func agentCommand() *cobra.Command {
	var flags agentFlags
	var transient bool
	cmd := &cobra.Command{
		Use:   "agent --ion ADDRS",
		Short: "Hold the node's cache for MPI programs, without a mount",
		Long: "Hold the node's cache for the programs that cnclient run starts with the same --ion, in the\n" +
			"foreground. On SIGTERM or SIGINT all that is cached is stored, and the exit status says\nwhether that worked.",
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := configure(cmd); err != nil {
				return err
			}
			listener, err := agentListener(flags.Addresses, transient)
			if err != nil {
				return err
			}
			if transient {
				flags.metrics = "" // several may run on a node, and for moments only
				// Slurm may signal every process of a step. The ranks then need their agent for a checkpoint.
				signal.Ignore(supervise.Signals()...)
				signal.Ignore(syscall.SIGPIPE)
			}
			n, err := flags.start(cmd.Context(), agent.Options{Transient: transient})
			if err != nil {
				return err
			}
			a, log := n.agent, cli.Logger()
			var signals <-chan os.Signal
			if !transient {
				signals = cli.StopSignals()
			}
			if a.Serve(listener); transient {
				fmt.Fprintln(cmd.OutOrStdout(), "ready")
			} else {
				log.Info("serving", "ion", flags.Addresses, "cache", flags.cache, "close", flags.close, "metrics", n.metrics.Addr())
				cli.Ready()
			}
			select {
			case <-a.Idle():
			case sig := <-signals:
				log.Info("stopping", "signal", sig)
			}
			if err = n.stop(); err == nil && !transient {
				log.Info(n.farewell())
			}
			return err
		},
	}
	flags.register(cmd.Flags())
	flags.registerMetrics(cmd.Flags())
	cmd.Flags().BoolVar(&transient, "transient", false, "it was started by run, and ends with the last rank")
	cmd.Flags().Lookup("transient").Hidden = true
	return cmd
}

func agentListener(addresses string, inherited bool) (*net.UnixListener, error) {
	if addresses == "" {
		return nil, cli.ErrNoNode
	}
	if !inherited {
		l, err := agent.Listen(agent.Name(addresses))
		if errors.Is(err, syscall.EADDRINUSE) {
			err = fmt.Errorf("this user's agent for %s is already running", addresses)
		}
		return l, err
	}
	file := os.NewFile(inheritedListener, "listener")
	l, err := net.FileListener(file)
	if err = cmp.Or(err, file.Close()); err != nil {
		return nil, err
	}
	closeInherited()
	return l.(*net.UnixListener), nil
}

// closeInherited closes what the launcher has left open for the rank. It would take an agent that
// holds them for a rank that has not ended.
func closeInherited() {
	entries, _ := os.ReadDir("/proc/self/fd") // without it they stay open
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name())
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && fd > 2 && flags&unix.FD_CLOEXEC == 0 {
			_ = unix.Close(fd)
		}
	}
}

// eachAgent calls do for every agent that this user can reach, once, and returns how many there were.
func eachAgent(do func(name string, _ *agent.Conn, _ agent.Status) error) (reached int, _ error) {
	names, failures := agent.List()
	seen := map[int]bool{}
	for _, name := range names {
		c, err := agent.Dial(name)
		if err != nil {
			continue // it is another user's, or has just ended
		}
		status, err := c.Status()
		if err == nil && !seen[status.PID] {
			seen[status.PID], err = true, do(name, c, status)
		}
		_, left := c.Leave()
		failures = errors.Join(failures, err, left)
	}
	return len(seen), failures
}

func printAgent(w io.Writer, s *agent.Status) {
	fmt.Fprintf(w, "agent %d: %d files opened, %d still open; %d bytes written through rings and %d in bulk; %d read; %d of %d blocks unstable\n",
		s.PID, s.Opens, s.OpenFiles, s.RingBytes, s.BulkBytes, s.ReadBytes, s.Cache.Held, s.Cache.Blocks)
}

func statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "status", Short: "Show the counters of this node's agents and mounts", Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			all := []agent.Status{}
			_, err := eachAgent(func(_ string, _ *agent.Conn, s agent.Status) error {
				if all = append(all, s); !asJSON {
					printAgent(cmd.OutOrStdout(), &s)
				}
				return nil
			})
			if asJSON {
				return cmp.Or(err, cli.PrintJSON(cmd.OutOrStdout(), all))
			} else if len(all) == 0 {
				fmt.Fprintln(cmd.OutOrStdout(), "this user has no agent or mount on this node")
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

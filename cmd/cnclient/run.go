package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/client/mpiio"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/keyfile"
	"github.com/iofwd/iofwd/internal/supervise"
)

type runFlags struct {
	agentFlags
	mpicc, library, hints string
	build, stats, witness bool
}

func runCommand() *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "run [--ion ADDRS] -- PROGRAM [ARGUMENT...]",
		Short: "Run one rank of an MPI program, with MPI-IO on the fast path",
		Long: "Run one rank of an unchanged MPI program. Its MPI-IO on files under an iofwd mount, or\n" +
			"named " + scheme + "/path, goes through shared memory to the node's agent. If there is no agent for\n" +
			"--ion, one is started, which stores all that it has and ends with the last rank. --close is this\n" +
			"job's own: it may be sync or mirrored whatever the agent's is.",
		Example: "  mpirun -n 4 cnclient run -- ./app /mnt/iofwd/run42/out.nc\n" +
			"  mpirun -n 4 cnclient run --ion ion1,ion2 -- ./app iofwd:/run42/out.h5\n" +
			"  cnclient run --build     # compile the library now, and print its path",
		RunE: func(cmd *cobra.Command, args []string) error {
			if f.witness {
				closeInherited()
				return supervise.Witness()
			}
			if len(args) == 0 && !f.build {
				return cli.Args(1, -1)(cmd, args)
			}
			cluster, err := cli.Configure(cmd, []string{"client"})
			if err != nil {
				return err
			}
			if _, err := f.closeOptions(); err != nil { // the library takes any other word for sync
				return err
			}
			if f.hasKey() { // a user without one, or a host that is in no pset, may still have a mount
				_ = cluster.DefaultPset()
			}
			library, err := f.findLibrary(cmd, args)
			if err == nil && f.build {
				fmt.Fprintln(cmd.OutOrStdout(), library)
			}
			if err != nil || f.build {
				return err
			}
			return f.run(cmd, library, args)
		},
	}
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	f.register(flags)
	flags.StringVar(&f.hints, "hints", "", "MPI-IO `HINTS` for every file, as KEY=VALUE with commas; they beat the program's")
	flags.StringVar(&f.mpicc, "mpicc", "", "the MPI `COMPILER` that builds the library (default: the mpicc that fits the program)")
	flags.StringVar(&f.library, "library", "", "the `FILE` of a library that is built already")
	flags.BoolVar(&f.build, "build", false, "only build the library, and print its path")
	flags.BoolVar(&f.stats, "stats", false, "print the counters of an agent that ends with this rank")
	flags.BoolVar(&f.witness, "witness", false, "it was started by run, and only reports the signals that it gets")
	flags.Lookup("witness").Hidden = true
	return cmd
}

// witnessCommand returns this program under another name, so that pkill cnclient does not signal
// the witness too. That would be taken for a signal that the rank has had.
func witnessCommand() *exec.Cmd {
	return &exec.Cmd{Path: "/proc/self/exe", Args: []string{"iofwd-signals", "run", "--witness"}, Env: []string{"GOMAXPROCS=1"}}
}

func (f *runFlags) hasKey() bool {
	path, err := keyfile.Path(f.KeyFile)
	if err == nil {
		_, err = os.Stat(path)
	}
	return err == nil || f.KeyFile != ""
}

func (f *runFlags) findLibrary(cmd *cobra.Command, args []string) (string, error) {
	var program string
	if len(args) > 0 {
		var err error
		if program, err = exec.LookPath(args[0]); err != nil {
			return "", err
		}
	}
	if f.library == "" {
		return mpiio.Library(cmd.Context(), cmp.Or(f.mpicc, mpiio.Compiler(program)))
	}
	path, err := filepath.Abs(f.library)
	if err == nil {
		_, err = os.Stat(path) // the loader would only warn, and go on without it
	}
	return path, cmp.Or(err, mpiio.CheckPath(path))
}

func (f *runFlags) run(cmd *cobra.Command, library string, args []string) error {
	rank := exec.Command(args[0], args[1:]...)
	rank.Stdin, rank.Stdout, rank.Stderr = os.Stdin, os.Stdout, os.Stderr
	rank.Env = append(os.Environ(), "LD_PRELOAD="+strings.TrimSpace(os.Getenv("LD_PRELOAD")+" "+library), "IOFWD_HINTS="+f.hints, "IOFWD_CLOSE="+f.close)
	if f.Addresses == "" {
		return exitOf(supervise.Run(rank, witnessCommand()))
	}
	held, err := holdAgent(cmd, f.Addresses)
	if err != nil {
		return err
	}
	rank.Env = append(rank.Env, held.env...)
	outcome := supervise.Run(rank, witnessCommand())
	final, err := held.leave()
	if final != nil && f.stats {
		printAgent(cmd.ErrOrStderr(), final)
	}
	if err != nil {
		cli.Report(cmd, fmt.Errorf("not everything may be stored: %w", err))
		err = cli.ErrReported
	}
	return cmp.Or(exitOf(outcome), err)
}

// exitOf passes a program's end on as a shell would.
func exitOf(outcome error) error {
	ended, ok := errors.AsType[*exec.ExitError](outcome)
	if !ok {
		return outcome
	}
	if status := ended.Sys().(syscall.WaitStatus); status.Signaled() {
		fmt.Fprintf(os.Stderr, "cnclient: the program ended with %v\n", ended)
		return cli.Exit(128 + int(status.Signal()))
	}
	return cli.Exit(ended.ExitCode())
}

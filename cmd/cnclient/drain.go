package main

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client/agent"
	"github.com/iofwd/iofwd/client/mount"
	"github.com/iofwd/iofwd/internal/cli"
)

func drainCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "drain [DIR]",
		Short: "Store all that mounts and agents have cached",
		Long: "Store all that a mount has cached, wait until the back end has the files that it closed\n" +
			"mirrored, and report the errors of those and of files that were closed behind. Without DIR,\n" +
			"drain every iofwd mount and agent that this user can reach. A long wait shows its progress.",
		Args: cli.Args(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				return drainMount(cmd, args[0])
			}
			dirs, err := mount.List()
			j, reached := &job{Command: cmd}, 0
			for _, dir := range dirs {
				if err := drainMount(cmd, dir); !isForeign(err) {
					j.check(err)
					reached++
				}
			}
			agents, failure := eachAgent(func(name string, c *agent.Conn, _ agent.Status) error {
				defer showProgress(cmd, func() string { return name })()
				return c.Drain()
			})
			switch j.check(failure); {
			case j.failed:
				return cli.ErrReported
			case reached+agents == 0:
				return cmp.Or(err, errors.New("there is no iofwd mount to drain, and no agent"))
			}
			return nil
		},
	}
}

func drainMount(cmd *cobra.Command, dir string) error {
	defer showProgress(cmd, func() string {
		var st unix.Statx_t
		_ = unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &st) // then no agent has the name
		return agent.MountName(unix.Mkdev(st.Dev_major, st.Dev_minor))
	})()
	return mount.Drain(dir)
}

// showProgress asks an agent what it has left. The caller is draining that agent, so it does not end meanwhile.
func showProgress(cmd *cobra.Command, agentName func() string) (stop func()) {
	return cli.ShowProgress(cmd.ErrOrStderr(), func(context.Context) (int64, error) {
		c, err := agent.Dial(agentName())
		if err != nil {
			return 0, err
		}
		left, err := c.Unstored()
		return left, cmp.Or(err, c.Close())
	})
}

// isForeign reports whether a mount could not be opened because it is another
// user's.
func isForeign(err error) bool {
	opening, ok := errors.AsType[*fs.PathError](err)
	return ok && errors.Is(opening, fs.ErrPermission)
}

// Command iofwd is the I/O node's daemon, and the commands that talk to it.
package main

import (
	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/internal/cli"
)

func main() {
	root := &cobra.Command{
		Use:   "iofwd",
		Short: "The I/O node's daemon, and the commands that talk to it",
		Long:  "iofwd runs on an I/O node. It serves a directory of the parallel file system to\ncompute nodes, through a write-back cache with prefetching.",
	}
	root.AddCommand(serveCommand(), statusCommand(), topCommand(), drainCommand(), giveUpCommand(), keyCommand(), checkCommand(), unitCommand())
	cli.Main(root)
}

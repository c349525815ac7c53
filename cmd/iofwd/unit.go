package main

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/internal/cli"
)

// unitCommand is for packaging/iofwd-generator. A unit file cannot read the configuration by itself.
func unitCommand() *cobra.Command {
	var root string
	cmd := &cobra.Command{
		Use: "unit-dependencies", Short: "Print what systemd must mount before the daemon starts", Hidden: true, Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if _, err := cli.Configure(cmd, []string{"serve"}, "root"); err != nil || root == "" {
				return err
			}
			quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "%", "%%", "\n", " ")
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "[Unit]\nRequiresMountsFor=\"%s\"\n", quote.Replace(filepath.Join("/", root)))
			return err
		},
	}
	cmd.Flags().StringVar(&root, "root", "", "the exported `DIR`")
	return cmd
}

package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/internal/config"
)

// A Cluster is the configuration file as one command sees it.
type Cluster struct {
	*config.File
	Host string
	cmd  *cobra.Command
}

func addClusterFlags(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.String("config", "", "the cluster's configuration `FILE` (default $XDG_CONFIG_HOME/iofwd/config.toml, or "+config.SystemPath+")")
	flags.String("host", "", "this machine's `NAME` in that file (default: its host name)")
}

// Configure gives a command's flags the values that tables of the configuration file have for them,
// unless a flag or a variable has. Only, if not empty, names the flags to set.
func Configure(cmd *cobra.Command, tables []string, only ...string) (Cluster, error) {
	flags := cmd.Flags()
	file, err := config.Load(flags.Lookup("config").Value.String())
	if err != nil {
		return Cluster{}, err
	}
	c := Cluster{file, config.Host(flags.Lookup("host").Value.String()), cmd}
	for name, s := range file.Settings(tables...) {
		if len(only) > 0 && !slices.Contains(only, name) {
			continue
		}
		if err := c.Default(name, s.Value); err != nil {
			return c, fmt.Errorf("%s, line %d: invalid value %q for %s: %w", file.Path, s.Line, s.Value, name, err)
		}
	}
	return c, nil
}

// Default sets a flag, if the command has it, it is not set yet, and the value is not empty.
func (c Cluster) Default(name, value string) error {
	f := c.cmd.Flags().Lookup(name)
	if f == nil || f.Changed || value == "" {
		return nil
	}
	f.Changed = true
	return f.Value.Set(value)
}

// DefaultPset sets --ion to this host's I/O nodes, unless it is set.
func (c Cluster) DefaultPset() error {
	if c.cmd.Flags().Changed("ion") {
		return nil
	}
	addresses, err := c.Addresses(c.Host)
	if err != nil {
		return err
	}
	return c.Default("ion", strings.Join(addresses, ","))
}

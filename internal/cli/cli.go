// Package cli holds what the two programs share: how flags meet the environment,
// how values are typed, and how errors are shown.
package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"
)

// ErrReported makes a program fail without a word more.
const ErrReported = Exit(1)

// Exit is an error that makes a program end with that status, without a word more.
type Exit int

func (e Exit) Error() string { return fmt.Sprint("exit status ", int(e)) }

// extend lets a build with a tag add commands.
var extend = func(*cobra.Command) {}

// Main runs a program and exits.
func Main(root *cobra.Command) {
	root.Version = version()
	addClusterFlags(root)
	extend(root)
	root.SilenceErrors, root.SilenceUsage = true, true
	root.Long += "\n\nEvery flag can also be set by a variable: --cache by IOFWD_CACHE, and so on.\nA flag beats its variable, which beats the configuration file."
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error { return applyEnvironment(cmd.Flags()) }
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see %s --help)", err, cmd.CommandPath())
	})
	if err := root.Execute(); err != nil {
		status, quiet := errors.AsType[Exit](err)
		if !quiet {
			Report(root, err)
		}
		os.Exit(max(int(status), 1))
	}
}

// Report prints an error as one line.
func Report(cmd *cobra.Command, err error) {
	text := strings.Join(strings.Fields(strings.ReplaceAll(strings.TrimSpace(err.Error()), "\n\n", ". ")), " ")
	cmd.PrintErrf("%s: %s\n", cmd.Root().Name(), Printable(text))
}

func applyEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		name := "IOFWD_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if value := os.Getenv(name); value != "" && !f.Changed && f.Name != "help" && f.Name != "version" && err == nil {
			if err = f.Value.Set(value); err != nil {
				err = fmt.Errorf("invalid value %q for %s: %w", value, name, err)
			}
			f.Changed = true
		}
	})
	return err
}

// Args accepts from least to most arguments, where a negative most is no limit.
func Args(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return fmt.Errorf("too few arguments; usage: %s", cmd.UseLine())
		case most >= 0 && len(args) > most:
			return fmt.Errorf("unexpected argument %q; usage: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}

// Logger returns a logger that writes to standard error.
func Logger() *slog.Logger { return slog.New(slog.NewTextHandler(os.Stderr, nil)) }

// IsTerminal reports whether w is a terminal.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// Printable escapes what a terminal would obey or garble.
func Printable(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return s
	}
	quoted := strconv.QuoteToGraphic(s)
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}

// Node is the flags with which a program finds an I/O node.
type Node struct {
	Addresses string
	KeyFile   string
}

// ErrNoNode says that --ion is missing.
var ErrNoNode = errors.New("no I/O node is given: use --ion HOST:PORT, IOFWD_ION or a configuration file")

// Register adds the flags to a set.
func (n *Node) Register(flags *pflag.FlagSet, ionUsage string) {
	flags.StringVar(&n.Addresses, "ion", "", ionUsage)
	KeyFlag(flags, &n.KeyFile)
}

// KeyFlag adds --key to a set.
func KeyFlag(flags *pflag.FlagSet, path *string) {
	flags.StringVar(path, "key", "", "the `FILE` with the secret key (default $XDG_CONFIG_HOME/iofwd/key)")
}

// PrintJSON prints v, indented.
func PrintJSON(w io.Writer, v any) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	return enc.Encode(v)
}

// StopSignals returns the signals that ask a program with a cache to drain and
// stop. Neither a closed terminal nor a closed log may cost what is cached, so
// their signals are ignored.
func StopSignals() <-chan os.Signal {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT)
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	return signals
}

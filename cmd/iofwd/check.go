package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/probe"
)

func checkCommand() *cobra.Command {
	var root string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check --root DIR",
		Short: "Say what a file system can and cannot do, and what follows",
		Long: "Try out, in a temporary directory below DIR, what iofwd needs of a file system. Say what works,\n" +
			"what iofwd does about the rest, and what to change. The exit status is 1 if iofwd cannot work there.",
		Example: "  iofwd check --root /scratch",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if _, err := cli.Configure(cmd, []string{"serve"}, "root"); err != nil {
				return err
			}
			if root == "" {
				return errors.New("no directory to check is given: use --root DIR")
			}
			report, err := probe.Run(root)
			switch {
			case report == nil:
				return err
			case asJSON:
				err = errors.Join(err, cli.PrintJSON(cmd.OutOrStdout(), report))
			default:
				printReport(cmd.OutOrStdout(), report)
			}
			if err == nil && report.Failed() {
				return cli.ErrReported
			}
			return err
		},
	}
	cmd.Flags().StringVar(&root, "root", "", "the `DIR` to check")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printReport(out io.Writer, r *probe.Report) {
	fmt.Fprintf(out, "%s: %s, mounted at %s, stripes of %v\n\n", cli.Printable(r.Root), cli.Printable(r.FileSystem), cli.Printable(r.MountPoint), cli.Size(r.Stripe))
	row := func(topic, result, detail string) {
		fmt.Fprintln(out, strings.TrimRight(fmt.Sprintf("%-22s%-11s%s", topic, result, cli.Printable(detail)), " "))
	}
	row("WHAT", "RESULT", "DETAILS")
	for _, f := range r.Findings {
		var lines []string
		for _, part := range [...][2]string{{"", f.Found}, {"iofwd ", f.Iofwd}, {"to change: ", f.Change}} {
			if part[1] != "" {
				lines = append(lines, wrap(part[0]+part[1], 66)...)
			}
		}
		lines = append(lines, "")[:max(len(lines), 1)]
		row(string(f.Topic), string(f.Result), lines[0])
		for _, line := range lines[1:] {
			row("", "", line)
		}
	}
}

// wrap breaks text into lines of about that width, and indents all but the first.
func wrap(text string, width int) (lines []string) {
	for word := range strings.FieldsSeq(text) {
		switch last := len(lines) - 1; {
		case last < 0:
			lines = append(lines, word)
		case len(lines[last])+1+len(word) > width:
			lines = append(lines, "  "+word)
		default:
			lines[last] += " " + word
		}
	}
	return lines
}

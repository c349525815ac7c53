package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/eval"
	"github.com/iofwd/iofwd/eval/report"
	"github.com/iofwd/iofwd/internal/cli"
)

func papersCommand() *cobra.Command {
	var papers eval.Papers
	var dir string
	var out benchOutput
	cmd := &cobra.Command{
		Use:   "papers --out DIR",
		Short: "Rerun the published experiments, and write a report",
		Long: "Rerun the experiments that iofwd is built on, at a size that fits this machine, which takes a few\n" +
			"minutes. DIR gets results.json, and report.html, where each chart stands beside its claim.",
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if dir == "" {
				return errors.New("no directory for the report is given: use --out DIR")
			}
			if err := os.MkdirAll(dir, 0o777); err != nil {
				return err
			}
			if err := syscall.Access(dir, 2); err != nil { // now, not after the runs
				return fmt.Errorf("--out %s: %w", dir, err)
			}
			bar := progressbar.NewOptions(1, progressbar.OptionSetWriter(cmd.ErrOrStderr()), progressbar.OptionSetVisibility(cli.IsTerminal(cmd.ErrOrStderr())),
				progressbar.OptionShowCount(), progressbar.OptionClearOnFinish())
			papers.Progress = func(what string, done, total int) {
				bar.ChangeMax(total)
				bar.Describe(fmt.Sprintf("%-36s", what))
				_ = bar.Set(done) // it is only for show
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM) // so that the files are removed
			defer stop()
			outcome, err := papers.Run(ctx)
			if _ = bar.Finish(); err != nil {
				return err
			}
			return writeReport(cmd, outcome, dir, out.asJSON)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&dir, "out", "", "the `DIR` for the report")
	flags.StringVar(&papers.Dir, "dir", "", "`DIR` in which the I/O nodes keep their files (default: with the temporary files)")
	flags.BoolVar(&papers.Quick, "quick", false, "make every run tiny, which shows only that all works")
	out.register(cmd)
	return cmd
}

func writeReport(cmd *cobra.Command, outcome *eval.Report, dir string, asJSON bool) error {
	var data, page bytes.Buffer
	path := filepath.Join(dir, "report.html")
	if err := cmp.Or(cli.PrintJSON(&data, outcome), os.WriteFile(filepath.Join(dir, "results.json"), data.Bytes(), 0o666), report.WriteHTML(&page, outcome)); err != nil {
		return err
	}
	if err := os.WriteFile(path, page.Bytes(), 0o666); err != nil {
		return err
	}
	var results []eval.Result
	for _, e := range outcome.Experiments {
		verdict := "not borne out"
		if e.BorneOut {
			verdict = "borne out"
		}
		if results = append(results, e.Results...); !asJSON {
			fmt.Fprintf(cmd.OutOrStdout(), "%-36s %s\n", e.Name, verdict)
		}
	}
	if asJSON {
		return cli.PrintJSON(cmd.OutOrStdout(), results)
	}
	fmt.Fprintln(cmd.OutOrStdout(), "\nThe report is", path)
	return nil
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/metrics"
	"github.com/iofwd/iofwd/internal/mirror"
)

func describeMirrored(m *mirror.Stats) string {
	return fmt.Sprintf("%v in %d files not yet stored, %v of copies for others; room for %v of each",
		cli.Size(m.Bytes), m.Files, cli.Size(m.CopyBytes), cli.Size(m.Limit))
}

func describePartner(m *mirror.Stats) string {
	partner := cli.Printable(m.Partner)
	if partner == "" {
		partner = "none, so mirrored closes wait for the back end"
	}
	return fmt.Sprintf("%s; %d takeovers, %v stored", partner, m.Takeovers, cli.Size(m.StoredBytes))
}

// printMirrors prints nothing for a daemon that is too old to say.
func printMirrors(row func(name, format string, args ...any), m *mirror.Stats) {
	if m == nil {
		return
	}
	row("mirrored", "%s", describeMirrored(m))
	row("partner", "%s", describePartner(m))
	if m.RefusedFiles == 0 {
		return
	}
	row("refused", "%d files; make room, remove them, or use iofwd giveup", m.RefusedFiles)
	for _, r := range m.Refused {
		row("", "%s, %v: %s", cli.Printable(r.Path), cli.Size(r.Bytes), cli.Printable(r.Cause))
	}
	if more := m.RefusedFiles - len(m.Refused); more > 0 {
		row("", "and %d more", more)
	}
}

func sampleMirrors(sample metrics.Sample, m *mirror.Stats) {
	sample("mirror_partner", "1 while this node has a partner, and 0 while mirrored closes wait for the back end.", oneIf(m.Partner != ""))
	sample("mirror_bytes", "Mirrored bytes that this node has still to store.", float64(m.Bytes))
	sample("mirror_files", "Files to which those belong.", float64(m.Files))
	sample("mirror_copy_bytes", "Copies that this node holds in case another is lost.", float64(m.CopyBytes))
	sample("mirror_limit_bytes", "The room for mirrored bytes, and again for copies.", float64(m.Limit))
	sample("mirror_stored_bytes_total", "Mirrored bytes that this node has stored.", float64(m.StoredBytes))
	sample("mirror_takeovers_total", "How often this node has taken over the bytes of one that was lost.", float64(m.Takeovers))
	sample("mirror_refused_files", "Files whose mirrored bytes the back end refuses.", float64(m.RefusedFiles))
}

func giveUpCommand() *cobra.Command {
	var cmd *cobra.Command
	cmd = adminCommand("giveup", "Drop a file's mirrored bytes that are not yet stored", func(ctx context.Context, c *forward.Client, out io.Writer, asJSON bool) error {
		name := path.Join("/", strings.TrimPrefix(cmd.Flags().Arg(0), "iofwd:"))
		if err := giveUp(ctx, c, name); err != nil {
			return fmt.Errorf("cannot give up %s: %w", name, err)
		}
		if asJSON {
			return cli.PrintJSON(out, map[string]string{"given_up": name})
		}
		_, err := fmt.Fprintf(out, "gave up %s, which stays on the back end and is incomplete\n", cli.Printable(name))
		return err
	})
	cmd.Use, cmd.Args = "giveup --ion HOST:PORT PATH", cli.Args(1, 1)
	cmd.Long = "Have the I/O nodes drop the bytes of a file that were closed mirrored and are not yet stored. They are\n" +
		"lost, and the file stays as far as the back end has it. PATH starts at the exported directory, as\n" +
		"iofwd status shows it. Any member can be asked, with the site key."
	cmd.Example = "  iofwd giveup --ion ion1 /run7/checkpoint.3"
	return cmd
}

func giveUp(ctx context.Context, c *forward.Client, name string) error {
	status, err := fetchStatus(ctx, c)
	switch {
	case err != nil:
		return err
	case status.Mirrors == nil:
		return errors.New("the daemon is too old to mirror files")
	case status.Membership.Alone != "":
		return fmt.Errorf("the daemon works alone, so it mirrors nothing: %s", status.Membership.Alone)
	}
	err = mirror.GiveUp(ctx, c, name)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; the path starts at the exported directory, %s", err, status.Root)
	}
	return err
}

package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/home"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/mirror"
)

// A frame is what a daemon has done between two looks. Rates are bytes a second.
type frame struct {
	Address    string       `json:"address"`
	throughput              // of all clients
	Backend    throughput   `json:"backend"`
	Dirty      int64        `json:"dirty_bytes"`
	Low        int64        `json:"low_bytes"`
	High       int64        `json:"high_bytes"`
	Cache      int64        `json:"cache_bytes"`
	Total      int          `json:"sessions"`
	Clients    []clientRate `json:"clients"`

	Sharing *home.Stats   `json:"sharing"` // as in the status
	Mirrors *mirror.Stats `json:"mirrors"`
}

type throughput struct {
	Write float64 `json:"write_rate"`
	Read  float64 `json:"read_rate"`
}

type clientRate struct {
	ion.ClientStatus
	throughput
}

func newFrame(before, now *ion.Status) frame {
	seconds := now.Uptime - before.Uptime
	rates := func(written, wereWritten, read, wereRead uint64) throughput {
		if seconds <= 0 || written < wereWritten || read < wereRead { // it has restarted
			return throughput{}
		}
		return throughput{float64(written-wereWritten) / seconds, float64(read-wereRead) / seconds}
	}
	f := frame{
		Address: now.Address, Total: now.Server.Sessions, Clients: []clientRate{}, Sharing: now.Sharing, Mirrors: now.Mirrors,
		throughput: rates(now.Server.BytesWritten, before.Server.BytesWritten, now.Server.BytesRead, before.Server.BytesRead),
		Backend:    rates(now.Backend.BytesWritten, before.Backend.BytesWritten, now.Backend.BytesRead, before.Backend.BytesRead),
	}
	if c := now.Cache; c != nil {
		f.Dirty, f.Low, f.High, f.Cache = int64(c.Held)*c.BlockSize, int64(c.Low)*c.BlockSize, int64(c.High)*c.BlockSize, int64(c.Blocks)*c.BlockSize
	}
	for _, c := range now.Clients {
		var old ion.ClientStatus // a new client has moved all its bytes since
		if i := slices.IndexFunc(before.Clients, func(o ion.ClientStatus) bool { return o.Address == c.Address && o.Name == c.Name }); i >= 0 {
			old = before.Clients[i]
		} else if len(before.Clients) < before.Server.Sessions { // or it was only left out
			old = c
		}
		f.Clients = append(f.Clients, clientRate{c, rates(c.BytesWritten, old.BytesWritten, c.BytesRead, old.BytesRead)})
	}
	slices.SortStableFunc(f.Clients, func(a, b clientRate) int { return cmp.Compare(b.Write+b.Read, a.Write+a.Read) })
	return f
}

// gauge draws the dirty level, with bars at the watermarks.
func (f *frame) gauge() string {
	const width = 40
	at := func(bytes int64) int64 { return min(bytes*width/f.Cache, width) }
	cells := []byte(strings.Repeat("#", int(at(f.Dirty))) + strings.Repeat(".", int(width-at(f.Dirty))))
	cells[min(at(f.Low), width-1)], cells[min(at(f.High), width-1)] = '|', '|'
	return fmt.Sprintf("[%s] %v of %v", cells, cli.Size(f.Dirty), cli.Size(f.Cache))
}

const mib = 1 << 20

// summary returns the lines above the table of clients.
func (f *frame) summary() string {
	out := new(strings.Builder)
	fmt.Fprintf(out, "%s, %d clients\nclients   %8.1f MiB/s written %8.1f MiB/s read\nback end  %8.1f MiB/s written %8.1f MiB/s read\n",
		f.Address, f.Total, f.Write/mib, f.Read/mib, f.Backend.Write/mib, f.Backend.Read/mib)
	if f.Cache > 0 {
		fmt.Fprintln(out, "dirty    ", f.gauge())
	}
	row := func(name, format string, args ...any) {
		fmt.Fprintf(out, "%-9s %s\n", name, fmt.Sprintf(format, args...))
	}
	printMirrors(row, f.Mirrors)
	printSharing(row, f.Sharing)
	return out.String()
}

func (f *frame) printClients(out io.Writer, rows int) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nCLIENT\tADDRESS\tUID\tWRITE MiB/s\tREAD MiB/s\tDIRTY")
	for _, c := range f.Clients[:min(len(f.Clients), rows)] {
		fmt.Fprintf(table, "%s\t%s\t%d\t%11.1f\t%10.1f\t%v\n", cli.Printable(c.Name), c.Address, c.UID, c.Write/mib, c.Read/mib, cli.Size(c.Dirty))
	}
	return table.Flush()
}

func topCommand() *cobra.Command {
	interval, count := cli.Duration(time.Second), 0
	cmd := adminCommand("top", "Show throughput and the dirty level as they change, by client", func(ctx context.Context, c *forward.Client, out io.Writer, asJSON bool) error {
		if interval < cli.Duration(10*time.Millisecond) || count < 0 {
			return errors.New("--interval must be at least 10ms, and --count not negative")
		}
		before, err := fetchStatus(ctx, c)
		for shown := 0; err == nil && (count == 0 || shown < count); shown++ {
			time.Sleep(time.Duration(interval))
			var now *ion.Status
			if now, err = fetchStatus(ctx, c); err == nil {
				f := newFrame(before, now)
				before, err = now, show(out, &f, asJSON)
			}
		}
		return err
	})
	cmd.Flags().Var(&interval, "interval", "time between two looks")
	cmd.Flags().IntVar(&count, "count", 0, "stop after so many (default: never)")
	return cmd
}

func show(out io.Writer, f *frame, asJSON bool) error {
	if asJSON {
		return json.NewEncoder(out).Encode(f)
	}
	rows, before, summary := len(f.Clients), "\n", f.summary()
	if _, height, err := term.GetSize(int(os.Stdout.Fd())); err == nil {
		rows, before = max(height-3-strings.Count(summary, "\n"), 1), "\x1b[H\x1b[2J"
	}
	fmt.Fprint(out, before, summary)
	return f.printClients(out, rows)
}

package eval

import (
	"fmt"
	"io"
	"text/tabwriter"
)

// A Result is the measurement of one variant of a workload. Times are in seconds.
// Those of writing and reading add up the phases, each from its start until the
// last rank's call has returned.
type Result struct {
	Variant  string `json:"variant"`
	Ranks    int    `json:"ranks"`
	Psets    int    `json:"psets"`
	Emulated string `json:"emulated"` // the emulator's preset, if one was used
	Bytes    int64  `json:"bytes"`

	Compute float64 `json:"compute_s"` // idle time among the writes, and again among the reads
	Write   float64 `json:"write_s"`
	Close   float64 `json:"close_s"`
	Read    float64 `json:"read_s"`

	BackendWrites uint64 `json:"backend_writes"`
	BackendReads  uint64 `json:"backend_reads"`

	// Verified says that every byte was right, in the file and as read back.
	Verified bool `json:"verified"`
}

// WriteTable prints results for people.
func WriteTable(w io.Writer, results []Result) error {
	width := len("variant")
	for _, r := range results {
		width = max(width, len(r.Variant))
	}
	table := tabwriter.NewWriter(w, 0, 0, 0, ' ', tabwriter.AlignRight)
	fmt.Fprintf(table, "%-*s\t  compute s\t  write s\t  MiB/s\t  close s\t  read s\t  MiB/s\t  back-end writes\t  verified\t\n", width, "variant")
	for _, r := range results {
		mib, verified := float64(r.Bytes)/(1<<20), "NO"
		if r.Verified {
			verified = "yes"
		}
		fmt.Fprintf(table, "%-*s\t%.1f\t%.3f\t%.0f\t%.3f\t  %.3f\t%.0f\t%d\t%s\t\n",
			width, r.Variant, r.Compute, r.Write, mib/r.Write, r.Close, r.Read, mib/r.Read, r.BackendWrites, verified)
	}
	return table.Flush()
}

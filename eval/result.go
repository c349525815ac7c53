package eval

import (
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"
)

// A Result is the measurement of one variant of a workload. Times are in seconds.
// Those of writing and reading add up the phases, each from its start until the
// last rank's call has returned.
type Result struct {
	Variant  string `json:"variant"`
	Ranks    int    `json:"ranks"`
	Psets    int    `json:"psets"`
	Emulated string `json:"emulated"` // the emulator's preset and parameters, if it was used
	Bytes    int64  `json:"bytes"`

	Compute float64 `json:"compute_s"` // idle time among the writes; in SimParIO, again among the reads
	Write   float64 `json:"write_s"`
	Close   float64 `json:"close_s"`
	Read    float64 `json:"read_s"`

	BackendWrites uint64 `json:"backend_writes"`
	BackendReads  uint64 `json:"backend_reads"`

	// Verified says that every byte was right, in the file and as read back.
	Verified bool `json:"verified"`

	// Job is set for a [Job].
	Job *JobResult `json:"job,omitempty"`
	// Window is set for a [Window], whose Read is the time of all its accesses.
	Window *WindowResult `json:"window,omitempty"`
	// Checkpoint is set for a [Checkpoint], which reads nothing.
	Checkpoint *CheckpointResult `json:"checkpoint,omitempty"`
}

// A JobResult is what a [Job] adds to a Result.
type JobResult struct {
	Nodes    int    `json:"nodes"`
	Steps    int    `json:"steps"`  // fewer for a slow variant
	Blocks   int64  `json:"blocks"` // of 1 MiB, in the files
	Checksum string `json:"crc32c"` // of the files, one after another

	Writing Counters `json:"writing"`
	Reading Counters `json:"reading"`
}

// Counters are sums over all nodes for one pass over the files.
type Counters struct {
	Requests int64 `json:"requests"` // from one compute node to another's cache

	// How often a block was taken into the cache of a compute node, and of an I/O node.
	// Every block must be at least once, so if that is all, none was in two places.
	AggregatorBlocks int64 `json:"aggregator_blocks"`
	NodeBlocks       int64 `json:"ion_blocks"`

	PartialWrites int64 `json:"partial_writes"` // to the back end, of other than whole blocks
	Aged          int64 `json:"aged_blocks"`    // written back for their age, at either level
}

var errWrongBytes = errors.New("the bytes are wrong")

func (c *Cluster) result(variant string, ranks int, bytes int64, compute time.Duration) Result {
	r := Result{Variant: variant, Ranks: ranks, Psets: c.psets(), Bytes: bytes, Compute: compute.Seconds()}
	if c.embedded() {
		r.Emulated = c.Emulate
	}
	return r
}

// measureAll stops at the first error. A variant whose bytes are wrong has a result too.
func measureAll[V any](variants []V, describe func(V) (string, bool), progress func(string), measure func(V) (Result, error)) (results []Result, _ error) {
	for _, v := range variants {
		name, _ := describe(v)
		if progress != nil {
			progress(name)
		}
		result, err := measure(v)
		if result.Verified = err == nil; result.Verified || errors.Is(err, errWrongBytes) {
			results = append(results, result)
		}
		if err != nil {
			return results, fmt.Errorf("variant %s: %w", name, err)
		}
	}
	return results, nil
}

// WriteTable prints results for people.
func WriteTable(w io.Writer, results []Result) error {
	if len(results) > 0 && results[0].Window != nil {
		return writeWindowTable(w, results)
	}
	if len(results) > 0 && results[0].Checkpoint != nil {
		return writeCheckpointTable(w, results)
	}
	width, steps := len("variant"), 0
	for _, r := range results {
		if r.Job != nil {
			steps = max(steps, r.Job.Steps)
		}
	}
	names := make([]string, len(results))
	for i, r := range results {
		if names[i] = r.Variant; r.Job != nil && r.Job.Steps < steps {
			names[i] += fmt.Sprintf(" (%d of %d steps)", r.Job.Steps, steps)
		}
		width = max(width, len(names[i]))
	}
	table := tabwriter.NewWriter(w, 0, 0, 0, ' ', tabwriter.AlignRight)
	fmt.Fprintf(table, "%-*s\t  compute s\t  write s\t  MiB/s\t  close s\t  read s\t  MiB/s\t  back-end writes\t  verified\t\n", width, "variant")
	for i, r := range results {
		fmt.Fprintf(table, "%-*s\t%.1f\t%.3f\t%s\t%.3f\t  %.3f\t%s\t%d\t%s\t\n",
			width, names[i], r.Compute, r.Write, speed(r.Bytes, r.Write), r.Close, r.Read, speed(r.Bytes, r.Read), r.BackendWrites, verdict(r))
	}
	return table.Flush()
}

func verdict(r Result) string {
	if r.Verified {
		return "yes"
	}
	return "NO"
}

func mibPerSecond(bytes int64, seconds float64) float64 { return float64(bytes) / (1 << 20) / seconds }

func speed(bytes int64, seconds float64) string {
	mib := mibPerSecond(bytes, seconds)
	if mib < 10 {
		return fmt.Sprintf("%.2f", mib)
	}
	return fmt.Sprintf("%.0f", mib)
}

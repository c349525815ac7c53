package eval

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/ioncache"
)

// Bounds of a Checkpoint run, and the size of its writes.
const (
	maxCheckpoints    = 1000
	maxCheckpointSize = 64 << 30
	checkpointRecord  = 1 << 20
)

// Checkpoint has one compute node alternate idle compute phases with writing a new file and closing it. Its variants
// differ in what the close waits for.
type Checkpoint struct {
	Cluster
	Count   int
	Size    int64 // of each file, in whole MiB
	Compute time.Duration

	// Cache is the size of the compute node's cache, and NodeCache that of each embedded I/O node.
	Cache, NodeCache int64

	// Variants names those to run. By default all do.
	Variants []string
	// Progress, if set, is told the name of each variant as it begins.
	Progress func(variant string)
}

// A CheckpointResult is what a [Checkpoint] adds to a Result, whose Write includes creating the files.
type CheckpointResult struct {
	Count int `json:"checkpoints"`
	// IOShare is the time of writing and closing as a fraction of the run, which ends with the last close.
	IOShare float64 `json:"io_share"`
	// Drain is the time from then until the back end has everything.
	Drain float64 `json:"drain_s"`
}

type checkpointVariant struct {
	name    string
	cached  bool
	options []client.Option
}

func (v checkpointVariant) describe() (string, bool) { return v.name, false }

func (c *Checkpoint) variants() ([]checkpointVariant, error) {
	return choose([]checkpointVariant{
		{name: "uncached"},
		{name: "sync", cached: true},
		{name: "behind", cached: true, options: []client.Option{client.WithCloseBehind()}},
		{name: "mirrored", cached: true, options: []client.Option{client.WithCloseMirrored()}},
	}, c.Variants, checkpointVariant.describe)
}

// Check reports parameters that make no sense.
func (c *Checkpoint) Check() error {
	switch {
	case c.Count < 1 || c.Count > maxCheckpoints:
		return fmt.Errorf("the number of checkpoints must be from 1 to %d, not %d", maxCheckpoints, c.Count)
	case c.Size < checkpointRecord || c.Size > maxCheckpointSize || c.Size%checkpointRecord != 0:
		return fmt.Errorf("a checkpoint must have a whole number of MiB, from 1 to %d, not %d bytes", maxCheckpointSize>>20, c.Size)
	case c.embedded() && (c.Psets < 2 || c.Psets > maxPsets):
		return fmt.Errorf("mirroring needs from 2 to %d I/O nodes, not %d", maxPsets, c.Psets)
	case c.embedded() && c.NodeCache < ioncache.MinBlocks*ionBlock:
		return fmt.Errorf("an I/O node's cache needs at least %d bytes, not %d", ioncache.MinBlocks*ionBlock, c.NodeCache)
	}
	_, err := c.variants()
	return err
}

// Run measures one variant after another. If bytes turn out wrong, it returns the results so far, that variant's
// included, and an error.
func (c *Checkpoint) Run(ctx context.Context) ([]Result, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	variants, _ := c.variants() // checked
	return measureAll(variants, checkpointVariant.describe, c.Progress, func(v checkpointVariant) (Result, error) { return c.measure(ctx, v) })
}

// A checkpointRun is one variant under way.
type checkpointRun struct {
	*Checkpoint
	records
	perFile int
	dir     string
	result  Result
}

func (r *checkpointRun) name(i int) string { return fmt.Sprintf("%s/%d", r.dir, i) }

func (c *Checkpoint) measure(ctx context.Context, v checkpointVariant) (_ Result, err error) {
	r := &checkpointRun{Checkpoint: c, perFile: int(c.Size / checkpointRecord), dir: "checkpoint-" + rand.Text()}
	r.records = newRecords(checkpointRecord, r.perFile*c.Count)
	r.result = c.result(v.name, 1, c.Size*int64(c.Count), c.Compute*time.Duration(c.Count))
	r.result.Checkpoint = &CheckpointResult{Count: c.Count}

	setup, cache := nodeSetup{members: true}, int64(0)
	if v.cached {
		setup.cache, cache = new(ioncache.DefaultConfig(c.NodeCache, ionBlock)), c.Cache
		setup.cache.Reserve = true
	}
	s, err := c.open(setup)
	if err != nil {
		return r.result, err
	}
	defer func() { err = cmp.Or(err, s.remove(context.WithoutCancel(ctx), r.dir), s.close()) }()
	if err := s.awaitMembers(ctx); err != nil {
		return r.result, err
	}
	node, err := s.dial(ctx, 0, 1, append(v.options, client.WithCache(cache))...)
	if err != nil {
		return r.result, err
	}
	backend, err := s.during(ctx, func() error { return r.run(ctx, node) })
	r.result.BackendWrites, err = backend.writes, cmp.Or(err, node.Close())
	for i := 0; i < c.Count && err == nil; i++ {
		err = s.inspect(ctx, r.name(i), r.fileCheck(i*r.perFile, r.perFile))
	}
	return r.result, err
}

func (r *checkpointRun) run(ctx context.Context, node *client.Client) error {
	if err := node.Mkdir(ctx, r.dir, 0o700); err != nil {
		return err
	}
	for i := range r.Count {
		if err := await.Sleep(ctx, r.Compute); err != nil {
			return err
		}
		if err := r.write(ctx, node, i); err != nil {
			return err
		}
	}
	ended, inIO := time.Now(), r.result.Write+r.result.Close
	err := node.Drain(ctx)
	r.result.Checkpoint.Drain, r.result.Checkpoint.IOShare = time.Since(ended).Seconds(), inIO/(inIO+r.result.Compute)
	return err
}

func (r *checkpointRun) write(ctx context.Context, node *client.Client, checkpoint int) error {
	began := time.Now()
	f, err := node.OpenFile(ctx, r.name(checkpoint), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	f = f.WithContext(ctx)
	for i := 0; i < r.perFile && err == nil; i++ {
		_, err = f.Write(r.record(checkpoint*r.perFile + i))
	}
	written := time.Now()
	err = cmp.Or(err, f.Close())
	r.result.Write += written.Sub(began).Seconds()
	r.result.Close += time.Since(written).Seconds()
	return err
}

func writeCheckpointTable(w io.Writer, results []Result) error {
	table := tabwriter.NewWriter(w, 0, 0, 0, ' ', tabwriter.AlignRight)
	fmt.Fprintf(table, "%-8s\t  compute s\t  write s\t  close s\t  MiB/s\t  run in I/O\t  final drain s\t  verified\t\n", "variant")
	for _, r := range results {
		fmt.Fprintf(table, "%-8s\t%.1f\t%.3f\t%.3f\t%s\t%.1f%%\t%.3f\t%s\t\n",
			r.Variant, r.Compute, r.Write, r.Close, speed(r.Bytes, r.Write+r.Close), 100*r.Checkpoint.IOShare, r.Checkpoint.Drain, verdict(r))
	}
	return table.Flush()
}

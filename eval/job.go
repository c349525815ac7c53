package eval

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"

	"github.com/iofwd/iofwd/eval/internal/workload"
)

const (
	// maxLocalNodes is how many compute nodes run on one machine unless more are asked
	// for. Each pair has two connections.
	maxLocalNodes = 64

	// The runs of bytes that a slow variant gets through in a few seconds.
	slowRunsEmulated, slowRuns = 2500, 200_000

	maxStep = 16 << 30 // bytes that the ranks on one machine hold at once
)

// A Job is a workload whose ranks form a group. They write its files, with an idle
// compute phase before each step, and then read them back from cold caches.
type Job struct {
	Cluster
	Team Team

	// Workload is btio, flash, s3d or tile.
	Workload string
	// Side is the number of points along BTIO's cube, S3D's cube of one rank or FLASH's
	// block, or the rows of a tile. Steps counts arrays or checkpoints. With 0, they are
	// the published ones; for BTIO that is class S.
	Side, Steps int
	Compute     time.Duration

	Ranks int
	// PerNode is how many ranks share a compute node and its cache. By default it is the
	// fewest that make do with 64 nodes. A launched team has its own size.
	PerNode int

	// Variants names those to run. By default they are all.
	Variants []string
	// SlowSteps is how many steps the variants without a cache or an exchange run. By
	// default, it is as many as take a few seconds.
	SlowSteps int
	// Progress, if set, is told the name of each variant as it begins.
	Progress func(variant string)
}

func (v variant) describe() (string, bool) { return v.name, v.optional }

func (j *Job) spec() (workload.Spec, error) {
	return workload.Spec{Name: j.Workload, Ranks: j.Ranks, Side: j.Side, Steps: j.Steps}.Complete()
}

// Nodes returns the number of compute nodes.
func (j *Job) Nodes() int {
	perNode := max(cmp.Or(j.PerNode, (j.Ranks+maxLocalNodes-1)/maxLocalNodes), 1)
	return cmp.Or(j.Team.Launched.Size, (j.Ranks+perNode-1)/perNode)
}

// Check reports parameters that make no sense, and fills in Side and Steps.
func (j *Job) Check() error {
	if j.PerNode < 0 || j.SlowSteps < 0 {
		return fmt.Errorf("negative ranks for each node or slow steps (%d, %d)", j.PerNode, j.SlowSteps)
	}
	if err := j.checkRanks(j.Ranks, j.Nodes()); err != nil {
		return err
	}
	spec, err := j.spec()
	if err != nil {
		return err
	}
	j.Side, j.Steps, spec.Steps = spec.Side, spec.Steps, 1
	if step := sum(spec.Sizes()) / int64(max(j.Team.Launched.Size, 1)); step > maxStep {
		return fmt.Errorf("a step would take %d bytes of one machine's memory, which is more than the limit of %d", step, int64(maxStep))
	}
	if err := j.Team.check(&j.Cluster, j.Nodes()); err != nil {
		return err
	}
	_, err = choose(jobVariants(), j.Variants, variant.describe)
	return err
}

func sum(sizes []int64) (total int64) {
	for _, size := range sizes {
		total += size
	}
	return total
}

// Run measures one variant after another. If bytes turn out wrong, it returns the
// results so far, that variant's included, and an error.
func (j *Job) Run(ctx context.Context) ([]Result, error) {
	if err := j.Check(); err != nil {
		return nil, err
	}
	variants, _ := choose(jobVariants(), j.Variants, variant.describe) // checked
	return j.Team.run(ctx, j.Cluster, j.Nodes(), func(cluster Cluster, crew *crew) ([]Result, error) {
		return measureAll(variants, variant.describe, j.Progress, func(v variant) (Result, error) { return j.measure(ctx, cluster, crew, v) })
	})
}

func (j *Job) stepsOf(v variant, spec workload.Spec) int {
	if !v.slow {
		return spec.Steps
	}
	budget := int64(slowRuns)
	if j.Emulate != "" || !j.embedded() { // theirs may be emulated too
		budget = slowRunsEmulated
	}
	runs, _ := spec.Runs()
	return min(cmp.Or(j.SlowSteps, int(max(budget/runs, 1))), spec.Steps)
}

func (j *Job) measure(ctx context.Context, cluster Cluster, crew *crew, v variant) (result Result, err error) {
	spec, _ := j.spec() // checked
	spec.Steps = j.stepsOf(v, spec)
	sizes := spec.Sizes()
	result = cluster.result(v.name, j.Ranks, sum(sizes), j.Compute*time.Duration(spec.Steps))
	result.Job = &JobResult{Nodes: j.Nodes(), Steps: spec.Steps}
	for _, size := range sizes {
		result.Job.Blocks += (size + ionBlock - 1) / ionBlock
	}
	var setup nodeSetup
	if v.ionCache {
		setup.cache = new(ionCache())
	}
	site, err := cluster.open(setup)
	if err != nil {
		return result, err
	}
	o := order{
		Workload: spec, Variant: v.name, Writing: true, Compute: j.Compute,
		OneClock: j.Team.Launched.Size == 0, Prefix: j.Workload + "-" + rand.Text() + "-",
	}
	defer func() {
		for file := range sizes {
			err = cmp.Or(err, site.remove(context.WithoutCancel(ctx), o.fileName(file)))
		}
		err = cmp.Or(err, site.close())
	}()

	writes, below, err := site.observe(ctx, crew, o)
	if err != nil {
		return result, err
	}
	result.Write, result.Close, result.BackendWrites = writes.calls.Seconds(), writes.closing.Seconds(), below.writes
	result.Job.Writing = counted(writes, below)

	// The files are checked before anything is drained: close alone must do.
	checksum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	for file, size := range sizes {
		if err := site.inspect(ctx, o.fileName(file), func(r io.Reader) error { return checkFile(io.TeeReader(r, checksum), file, size) }); err != nil {
			return result, err
		}
	}
	result.Job.Checksum = fmt.Sprintf("%08x", checksum.Sum32())
	if err := site.chill(); err != nil {
		return result, err
	}

	o.Writing, o.Compute = false, 0
	reads, below, err := site.observe(ctx, crew, o)
	result.Read, result.BackendReads, result.Job.Reading = reads.calls.Seconds(), below.reads, counted(reads, below)
	if err == nil && reads.wrong > 0 {
		err = fmt.Errorf("%w in %d calls as read back", errWrongBytes, reads.wrong)
	}
	return result, err
}

// observe gives an order, and returns what the I/O nodes did meanwhile as well.
func (s *site) observe(ctx context.Context, crew *crew, o order) (t tally, below activity, err error) {
	o.Addresses = s.Addresses
	below, err = s.during(ctx, func() (err error) {
		t, err = crew.command(&o)
		return err
	})
	return t, below, err
}

func counted(t tally, below activity) Counters {
	return Counters{
		Requests: t.requests, AggregatorBlocks: t.admitted, NodeBlocks: int64(below.admitted),
		PartialWrites: int64(below.partial), Aged: t.aged + int64(below.aged),
	}
}

func checkFile(r io.Reader, file int, size int64) error {
	got, want := make([]byte, 1<<20), make([]byte, 1<<20)
	var offset int64
	for n := len(got); n == len(got); offset += int64(n) {
		var err error
		if n, err = io.ReadFull(r, got); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
			return err
		}
		if workload.Fill(want[:n], file, offset); !bytes.Equal(got[:n], want[:n]) {
			return fmt.Errorf("%w in file %d, in the MiB from offset %d", errWrongBytes, file, offset)
		}
	}
	if offset != size {
		return fmt.Errorf("%w: file %d has %d of them, not %d", errWrongBytes, file, offset, size)
	}
	return nil
}

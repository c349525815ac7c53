package eval

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
)

func TestEveryVariantLeavesTheSameFiles(t *testing.T) {
	var names []string
	for _, v := range jobVariants() {
		names = append(names, v.name)
	}
	for _, job := range []Job{
		{Workload: "btio", Ranks: 9, Side: 24, Steps: 3, PerNode: 2},
		{Workload: "flash", Ranks: 3, Side: 3, Steps: 2},
		{Workload: "s3d", Ranks: 8, Side: 9, Steps: 2},
		{Workload: "tile", Ranks: 6, Side: 900, Steps: 3, PerNode: 3},
	} {
		t.Run(job.Workload, func(t *testing.T) {
			if job.Workload != "btio" {
				testbed.Lengthy(t)
			}
			job.Cluster, job.Variants, job.SlowSteps = Cluster{Psets: 2, Dir: t.TempDir()}, names, job.Steps
			results, err := job.Run(t.Context())
			if err != nil || len(results) != len(names) {
				t.Fatalf("%d results: %v", len(results), err)
			}
			for _, r := range results {
				if !r.Verified || r.Bytes != results[0].Bytes || r.Job.Checksum != results[0].Job.Checksum {
					t.Errorf("%+v %+v differs from %+v", r, r.Job, results[0].Job)
				}
			}
			if left := testbed.Must(os.ReadDir(job.Dir)); len(left) > 0 {
				t.Errorf("%v is left", left)
			}
		})
	}
}

func TestTwoPhaseTakesSeveralRoundsForALargeDomain(t *testing.T) {
	testbed.Lengthy(t)
	job := Job{Cluster: Cluster{Psets: 1}, Workload: "btio", Ranks: 4, PerNode: 2, Side: 102, Steps: 1, Variants: []string{"TP", "sieving"}}
	if results, err := job.Run(t.Context()); err != nil || len(results) != 2 {
		t.Errorf("%v: %v", results, err)
	}
}

func TestBTIOCachesEachBlockOnceAndWritesItWhole(t *testing.T) {
	testbed.Lengthy(t)
	job := Job{Cluster: Cluster{Psets: 3}, Workload: "btio", Ranks: 16, Side: 64, Steps: 5, Variants: []string{"VB-2WB", "independent-WB", "TP"}}
	results := testbed.Must(job.Run(t.Context()))
	for _, r := range results[:2] {
		for _, c := range []Counters{r.Job.Writing, r.Job.Reading} {
			// A block that leaves for its age may come back to be completed.
			if most := r.Job.Blocks + c.Aged; min(c.AggregatorBlocks, c.NodeBlocks) < r.Job.Blocks || max(c.AggregatorBlocks, c.NodeBlocks) > most || c.PartialWrites > 1+2*c.Aged {
				t.Errorf("%s, with %d blocks: %+v", r.Variant, r.Job.Blocks, c)
			}
		}
	}
	if r := results[2]; r.Job.Writing.PartialWrites != int64(r.BackendWrites) {
		t.Errorf("of two-phase I/O's %d unaligned writes, the counter saw %d", r.BackendWrites, r.Job.Writing.PartialWrites)
	}
}

func TestAJobNoticesWrongBytesAndFailures(t *testing.T) {
	var tap testbed.Tap
	dir := t.TempDir()
	node := testbed.StartNode(t, ion.Config{Root: dir, Wrap: tap.Wrap})
	job := Job{Cluster: Cluster{Addresses: []string{node.Addr()}, Key: testbed.Key}, Workload: "btio", Ranks: 4, Steps: 2, Variants: []string{"TP"}}
	tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op == "Write" && call.Extents[0].Offset == 0 {
			return nil
		}
		return do()
	})
	if results, err := job.Run(t.Context()); !errors.Is(err, errWrongBytes) || len(results) != 1 || results[0].Verified {
		t.Errorf("a dropped write gives %+v, %v", results, err)
	}
	tap.Fail("Write", errors.New("the disk is on fire"))
	for _, job.Variants = range slices.Collect(slices.Chunk([]string{"independent", "TP", "VB-2WB"}, 1)) {
		if results, err := job.Run(t.Context()); err == nil || !strings.Contains(err.Error(), "on fire") || len(results) > 0 {
			t.Errorf("%s: a failed write gives %+v, %v", job.Variants, results, err)
		}
	}
	if left := testbed.Must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

// BenchmarkBTIO reports the time in write and close calls as fractions of two-phase I/O's.
func BenchmarkBTIO(b *testing.B) {
	job := Job{
		Cluster: Cluster{Psets: 1, Emulate: "bgp"}, Workload: "btio", Side: 102, Ranks: 64, Compute: 500 * time.Millisecond,
		Variants: []string{"TP", "VB-2WB", "VB-2WB-wait"},
	}
	for b.Loop() {
		r := testbed.Must(job.Run(b.Context()))
		for _, v := range r[1:] {
			b.ReportMetric((v.Write+v.Close)/(r[0].Write+r[0].Close), v.Variant+"/TP")
		}
	}
}

// BenchmarkIndependentBTIO reports the speed with write-behind as a multiple of that with no cache.
func BenchmarkIndependentBTIO(b *testing.B) {
	job := Job{Cluster: Cluster{Psets: 1, Emulate: "bgp"}, Workload: "btio", Side: 64, Ranks: 16, Variants: []string{"independent", "independent-WB"}}
	for b.Loop() {
		r := testbed.Must(job.Run(b.Context()))
		speed := func(r Result) float64 { return float64(r.Bytes) / (r.Write + r.Close) }
		b.ReportMetric(speed(r[1])/speed(r[0]), "write-behind/uncached")
	}
}

package eval

import (
	"bytes"
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
)

func TestEveryVariantIsVerifiedAndCleansUp(t *testing.T) {
	dir := t.TempDir()
	sim := SimParIO{Cluster: Cluster{Psets: 2, Dir: dir, Emulate: "bgp"}, Ranks: 5, Phases: 4, Record: 30_001, Compute: time.Millisecond}
	results := testbed.Must(sim.Run(t.Context()))
	if len(results) != 5 {
		t.Fatalf("results: %+v", results)
	}
	for _, r := range results {
		uncached := r.Variant == "serial" || r.Variant == "uncached"
		if !r.Verified || r.Bytes != 20*30_001 || r.Emulated != "bgp" || (r.BackendWrites == 20) != uncached || r.BackendReads == 0 {
			t.Errorf("%+v", r)
		}
	}
	var table bytes.Buffer
	testbed.OK(t, WriteTable(&table, results))
	if strings.Count(table.String(), "yes\n") != 5 || len(testbed.Must(os.ReadDir(dir))) > 0 {
		t.Errorf("files are left, or the table is wrong:\n%s", &table)
	}
}

func TestWrongBytesAreNoticed(t *testing.T) {
	dir, tap := t.TempDir(), new(testbed.Tap)
	node := testbed.StartNode(t, ion.Config{Root: dir, Wrap: tap.Wrap})
	sim := SimParIO{Cluster: Cluster{Addresses: []string{node.Addr()}, Key: testbed.Key}, Ranks: 2, Phases: 3, Record: 100}
	if results, err := sim.Run(t.Context()); err != nil || len(results) != 2 || results[0].BackendWrites != 6 {
		t.Fatalf("%+v: %v", results, err)
	}
	tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op == "Write" && call.Extents[0].Offset == 300 {
			return nil
		}
		return do()
	})
	if results, err := sim.Run(t.Context()); !errors.Is(err, errWrongBytes) || len(results) != 1 || results[0].Verified {
		t.Errorf("a dropped write gives %+v, %v", results, err)
	}
	if left := testbed.Must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

// BenchmarkSimParIO reports the times of the cache as fractions of those without
// it, and the time of reading with prefetch as a fraction of that without.
func BenchmarkSimParIO(b *testing.B) {
	sim := SimParIO{
		Cluster: Cluster{Psets: 1, Emulate: "bgp"}, Ranks: 64, Phases: 20, Record: 128 << 10, Compute: 500 * time.Millisecond,
		Variants: []string{"uncached", "cached", "cached-no-compute", "no-prefetch-no-compute"},
	}
	for b.Loop() {
		r := testbed.Must(sim.Run(b.Context()))
		b.ReportMetric(r[1].Write/r[0].Write, "write/uncached")
		b.ReportMetric(r[1].Read/r[0].Read, "read/uncached")
		b.ReportMetric(r[2].Read/r[3].Read, "prefetch/none")
	}
}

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

func TestCheckpointsAreVerifiedUnderEachClose(t *testing.T) {
	t.Parallel() // it mostly waits for nodes to join
	dir := t.TempDir()
	bench := Checkpoint{Cluster: Cluster{Psets: 2, Dir: dir, Emulate: "bgp"}, Count: 2, Size: 2 << 20, Compute: time.Millisecond, Cache: 256 << 10, NodeCache: 16 << 20}
	results := testbed.Must(bench.Run(t.Context()))
	for _, r := range results {
		if share := r.Checkpoint.IOShare; r.Bytes != 4<<20 || r.BackendWrites == 0 || share <= 0 || share >= 1 {
			t.Errorf("%+v with %+v", r, r.Checkpoint)
		}
	}
	var table bytes.Buffer
	testbed.OK(t, WriteTable(&table, results))
	if strings.Count(table.String(), "yes\n") != 4 || !strings.Contains(table.String(), "final drain") || len(testbed.Must(os.ReadDir(dir))) > 0 {
		t.Errorf("files are left, or the table is wrong:\n%s", &table)
	}
}

func TestAMirroredCheckpointWithWrongBytesIsNoticed(t *testing.T) {
	t.Parallel()
	tap := new(testbed.Tap)
	ions := testbed.StartCluster(t, 2, ion.Config{Wrap: tap.Wrap, Server: testbed.PatientServer})
	tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op == "Write" && call.Extents[0].Offset == 0 {
			return nil
		}
		return do()
	})
	bench := Checkpoint{Cluster: Cluster{Addresses: ions.Addresses(0), Key: testbed.Key}, Count: 1, Size: 1 << 20, Cache: 256 << 10, Variants: []string{"mirrored"}}
	if results, err := bench.Run(t.Context()); !errors.Is(err, errWrongBytes) || len(results) != 1 || results[0].Verified {
		t.Errorf("a dropped write gives %+v, %v", results, err)
	}
	if stats := ions.Nodes[0].Status().Mirrors; stats.StoredBytes == 0 {
		t.Errorf("nothing was mirrored: %+v", stats)
	}
}

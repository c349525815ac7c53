package eval

import (
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

func TestRequestsThatLeaveTheGroupGrowLinearlyWithACache(t *testing.T) {
	const loops = 2
	for _, ranks := range []int{4, 8, 16} {
		w := Window{Cluster: Cluster{Psets: 2}, Ranks: ranks, Loops: loops, Keepers: 2}
		results := testbed.Must(w.Run(t.Context()))
		for _, r := range results {
			calls, overhead := ranks*loops*windowChunk/windowPage, 8*ranks // that of opening
			if r.Variant == "direct" {
				calls = ranks * ranks * loops
			}
			if !r.Verified || r.BackendReads != uint64(calls) || r.Window.Leaving < int64(calls) || r.Window.Leaving > int64(calls+overhead) {
				t.Errorf("%s on %d ranks: %d back-end reads, %+v", r.Variant, ranks, r.BackendReads, r.Window)
			}
		}
	}
}

func TestPagesThatAreRewrittenMigrateWithoutLeavingTheGroup(t *testing.T) {
	const ranks, loops, pages = 6, 3, 6 * 3 * 2
	w := Window{Cluster: Cluster{Psets: 1}, Ranks: ranks, Loops: loops, Modify: true}
	r := testbed.Must(w.Run(t.Context()))[1]
	if r.Window.Migrations < pages*(ranks-1) || r.BackendReads != pages || r.BackendWrites > pages/4 {
		t.Errorf("%+v %+v", r, r.Window)
	}
}

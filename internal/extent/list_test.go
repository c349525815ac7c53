package extent

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/iofwd/iofwd/zoidfs"
)

func TestListsAreJoinedAsSetsAre(t *testing.T) {
	const base = 1 << 40
	rng := rand.New(rand.NewPCG(2, 2))
	for range 500 {
		var set Set
		var list, appended, want []zoidfs.Extent
		var r Range
		for range rng.IntN(8) {
			r.Lo = r.Hi + rng.Int32N(2)
			r.Hi = r.Lo + 1 + rng.Int32N(3)
			set.Add(r)
			list, appended = append(list, r.In(base)), Append(appended, r.In(base))
		}
		for _, r := range set {
			want = append(want, zoidfs.Extent{Offset: base + int64(r.Lo), Length: int64(r.Hi - r.Lo)})
		}
		if runs := slices.Collect(Runs(list)); !slices.Equal(runs, want) || !slices.Equal(appended, want) {
			t.Fatalf("%v: Runs gives %v and Append %v, want %v", list, runs, appended, want)
		}
	}
}

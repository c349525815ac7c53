package extent

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestSetAgreesWithABitmap(t *testing.T) {
	const size = 48
	rng := rand.New(rand.NewPCG(1, 1))
	pick := func() Range {
		lo := rng.Int32N(size)
		return Range{lo, min(size, lo+rng.Int32N(9))}
	}
	var set Set
	var bits [size]bool
	for step := range 20000 {
		r, add := pick(), rng.IntN(2) == 0
		if add {
			set.Add(r)
		} else {
			set.Remove(r)
		}
		for i := r.Lo; i < r.Hi; i++ {
			bits[i] = add
		}
		var want Set
		count := 0
		for i := range int32(size) {
			switch {
			case !bits[i]:
				continue
			case i > 0 && bits[i-1]:
				want[len(want)-1].Hi++
			default:
				want = append(want, Range{i, i + 1})
			}
			count++
		}
		if !slices.Equal(set, want) || set.Bytes() != count {
			t.Fatalf("step %d: set is %v, want %v", step, set, want)
		}

		q := pick()
		gap := Range{q.Lo, q.Lo}
		for gap.Lo < q.Hi && bits[gap.Lo] {
			gap.Lo++
		}
		for gap.Hi = gap.Lo; gap.Hi < q.Hi && !bits[gap.Hi]; {
			gap.Hi++
		}
		if got := set.Gap(q); got != gap {
			t.Fatalf("%v.Gap(%v) = %v, want %v", set, q, got, gap)
		}
		if set.Overlaps(q) != slices.Contains(bits[q.Lo:q.Hi], true) || set.Covers(q) == slices.Contains(bits[q.Lo:q.Hi], false) {
			t.Fatalf("%v: wrong Overlaps or Covers for %v", set, q)
		}
	}
}

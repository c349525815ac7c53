package watermark

import (
	"slices"
	"testing"
)

func TestWhatIsPacked(t *testing.T) {
	for name, c := range map[string]struct {
		offered []Candidate
		most    int
		want    []int64
	}{
		"all that is offered, in order": {[]Candidate{{9, 1, false}, {2, 1, false}}, 8, []int64{2, 5, 9}},
		"none twice":                    {[]Candidate{{5, 10, false}, {7, 1, false}}, 8, []int64{5, 7}},
		"up to the limit of blocks":     {[]Candidate{{9, 1, false}, {2, 1, false}}, 2, []int64{5, 9}},
		"up to a block of bytes":        {[]Candidate{{1, 89, false}, {2, 1, false}, {3, 1, false}}, 8, []int64{1, 2, 5}},
		"a follower only with its lead": {[]Candidate{{8, 1, true}, {6, 1, true}, {7, 1, true}}, 8, []int64{5, 6, 7}},
	} {
		got := Layout{Block: 100}.Pack([]int64{5}, 10, c.most, func() (next Candidate, ok bool) {
			if ok = len(c.offered) > 0; ok {
				next, c.offered = c.offered[0], c.offered[1:]
			}
			return next, ok
		})
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: packed %v, want %v", name, got, c.want)
		}
	}
}

func TestPackingGivesUpOnALongQueue(t *testing.T) {
	looked := 0
	got := Layout{Block: 100}.Pack([]int64{0}, 1, 8, func() (Candidate, bool) {
		looked++
		return Candidate{Index: int64(1 + looked), Dirty: 1, Follows: true}, true
	})
	if len(got) != 1 || looked != packSearch {
		t.Errorf("packed %v after looking at %d blocks", got, looked)
	}
}

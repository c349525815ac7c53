package workload

import (
	"bytes"
	"slices"
	"testing"

	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/internal/testbed"
)

// The figures are those published for independent MPI-IO with BTIO's class C.
func TestBTIOMakesThePublishedRequests(t *testing.T) {
	for _, c := range []struct{ ranks, requests, bytes int64 }{{16, 262_440, 1620}, {36, 174_960, 1080}} {
		s := testbed.Must(Spec{Name: "btio", Side: 162, Ranks: int(c.ranks)}.Complete())
		runs, size := s.Runs()
		if runs*int64(s.Steps) != c.requests*c.ranks || size != runs*c.bytes {
			t.Errorf("%d ranks make %d requests in a step, with %d bytes", c.ranks, runs, size)
		}
	}
}

func TestSizesAreThePublishedOnes(t *testing.T) {
	for spec, want := range map[Spec]int64{
		{Name: "btio", Ranks: 64, Side: 102}: 1_697_932_800,
		{Name: "s3d", Ranks: 1}:              16_000_000,
		{Name: "tile", Ranks: 1}:             100 * 80_000,
		{Name: "flash", Ranks: 1}:            2048 + 80*164 + 24*(2560<<10),
	} {
		if got := testbed.Must(spec.Complete()).Sizes()[0]; got != want {
			t.Errorf("%+v has %d bytes, want %d", spec, got, want)
		}
	}
	if got := grid(24, 3); !slices.Equal(got, []int{4, 3, 2}) {
		t.Errorf("the grid of 24 is %v", got)
	}
}

func TestRanksCoverEachFileOnce(t *testing.T) {
	for _, s := range []Spec{{"btio", 25, 12, 2}, {"btio", 1, 3, 2}, {"flash", 5, 2, 2}, {"s3d", 12, 3, 2}, {"s3d", 7, 3, 1}, {"tile", 6, 5, 3}} {
		for file, size := range s.Sizes() {
			var all view.Union
			for rank := range s.Ranks {
				for step := range s.Steps {
					for _, c := range s.Plan(rank)(step) {
						if c.File == file {
							all.Add(c.View.Walk(c.Position, c.Length))
						}
					}
				}
			}
			var end int64
			for p := all.Next(); p.Length > 0 && p.Offset == end; p = all.Next() {
				end += p.Length
			}
			if end != size {
				t.Errorf("%+v covers %d of file %d's %d bytes", s, end, file, size)
			}
		}
	}
}

func TestBytesDependOnlyOnTheirPlace(t *testing.T) {
	whole, part, other := make([]byte, 64), make([]byte, 29), make([]byte, 64)
	Fill(whole, 1, 800)
	Fill(part, 1, 803)
	Fill(other, 2, 800)
	if !bytes.Equal(part, whole[3:32]) || bytes.Equal(whole, other) || bytes.Equal(whole[:8], whole[8:16]) {
		t.Errorf("%x\n%x\n%x", whole, part, other)
	}
}

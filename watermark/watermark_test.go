package watermark

import (
	"testing"
	"time"
)

func TestExcessHasHysteresis(t *testing.T) {
	g := Gauge{Policy: Policy{Capacity: 16, High: 8, Low: 4}}
	for i, step := range []struct{ dirty, want int }{
		{0, 0}, {5, 0}, {7, 0}, {8, 4}, {6, 2}, {9, 5}, {5, 1}, {4, 0}, {5, 0}, {7, 0}, {12, 8}, {0, 0}, {7, 0},
	} {
		if got := g.Excess(step.dirty); got != step.want {
			t.Fatalf("step %d: Excess(%d) = %d, want %d", i, step.dirty, got, step.want)
		}
	}
}

func TestPlainPolicyKnowsOnlyMarks(t *testing.T) {
	plain := Policy{Capacity: 16, High: 8, Low: 4}
	if plain.Overdue(time.Hour) || plain.Idle(0) {
		t.Error("the plain policy flushes below the high mark")
	}
	full := Policy{MaxAge: DefaultMaxAge, IdleDepth: 2}
	if full.Overdue(4999*time.Millisecond) || !full.Overdue(5*time.Second) {
		t.Error("a block is not overdue at exactly 5 s")
	}
	if !full.Idle(1) || full.Idle(2) {
		t.Error("idleness does not end at the idle depth")
	}
}

func TestStalls(t *testing.T) {
	for capacity, limit := range map[int]int{4: 4, 16: 15, 512: 480} {
		if p := (Policy{Capacity: capacity}); p.Stalls(limit-1) || !p.Stalls(limit) {
			t.Errorf("a cache of %d blocks does not stall at %d", capacity, limit)
		}
	}
}

func TestCheck(t *testing.T) {
	for p, ok := range map[Policy]bool{
		{Capacity: 4, High: 4, Low: 0}:  true,
		{Capacity: 4, High: 2, Low: 2}:  false,
		{Capacity: 4, High: 5, Low: 2}:  false,
		{Capacity: 4, High: 2, Low: -1}: false,
	} {
		if err := p.Check(); (err == nil) != ok {
			t.Errorf("%+v: %v", p, err)
		}
	}
}

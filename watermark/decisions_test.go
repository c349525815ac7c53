package watermark

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestWhatIsDue(t *testing.T) {
	for name, c := range map[string]struct {
		load Load
		pick Pick
		most int
	}{
		"an idle level below":            {Load{Dirty: 3, Writes: 1}, PickFull, 16},
		"one that is busy with reads":    {Load{Dirty: 3, Writes: 1, Reads: 1}, PickNone, 0},
		"the high mark":                  {Load{Dirty: 9, Writes: 5}, PickOldest, 5},
		"a commit above the high mark":   {Load{Dirty: 9, Urgent: true}, PickUrgent, 16},
		"no room, and nothing under way": {Load{Dirty: 3, Starved: true}, PickOldest, 16},
		"no room, but a write under way": {Load{Dirty: 3, Starved: true, Writes: 2}, PickNone, 0},
		"out of reach":                   {Load{Dirty: 9, Unreachable: true}, PickNone, 0},
		"out of reach, and a commit":     {Load{Unreachable: true, Urgent: true}, PickUrgent, 16},
		"out of reach, and no room":      {Load{Dirty: 9, Unreachable: true, Starved: true}, PickOldest, 5},
	} {
		g := Gauge{Policy: Policy{Capacity: 16, High: 8, Low: 4, IdleDepth: 2}}
		if pick, most := g.Due(c.load); pick != c.pick || most != c.most {
			t.Errorf("%s: got %d and %d blocks, want %d and %d", name, pick, most, c.pick, c.most)
		}
	}
}

func TestWhatIsGathered(t *testing.T) {
	ready, growing, partial := Neighbour{Ready: true}, Neighbour{Ready: true, Follows: true}, Neighbour{Follows: true}
	for name, c := range map[string]struct {
		layout     Layout
		all        Neighbour
		first, due int64
		most       int
		lo, hi     int64
	}{
		"no stripes":                   {Layout{Block: 2}, ready, 5, 5, 99, 4, 8},
		"a stripe":                     {Layout{Block: 2, Stripe: 16}, ready, 11, 11, 99, 8, 16},
		"a part of a long stripe":      {Layout{Block: 1, Stripe: 36}, ready, 13, 13, 99, 12, 24},
		"down to the low mark":         {Layout{Block: 2, Stripe: 16}, ready, 14, 14, 3, 13, 16},
		"a growing file":               {Layout{Block: 1, Stripe: 4}, growing, 1, 1, 99, 1, 32},
		"one with a limit":             {Layout{Block: 1, Stripe: 4, MaxGrowth: 10}, growing, 1, 1, 99, 1, 8},
		"partial blocks that go first": {Layout{Block: 1, Stripe: 4}, partial, 2, 6, 1, 2, 7},
	} {
		if lo, hi := c.layout.Gather(c.first, c.due, c.most, func(int64) Neighbour { return c.all }); lo != c.lo || hi != c.hi {
			t.Errorf("%s: blocks %d up to %d, want %d up to %d", name, lo, hi, c.lo, c.hi)
		}
	}
}

func TestNoGatheredBlockOvertakesTheOneItFollows(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	for range 5000 {
		var blocks [256]Neighbour
		for i := range blocks {
			blocks[i] = Neighbour{Ready: rng.IntN(8) > 0, Follows: rng.IntN(2) > 0}
		}
		layout, due, most := Layout{Block: 1, Stripe: 1 + rng.Int64N(16)}, rng.Int64N(64), 1+rng.IntN(20)
		first := due
		for blocks[0].Follows = false; blocks[first].Follows; {
			first--
		}
		lo, hi := layout.Gather(first, due, most, func(i int64) Neighbour { return blocks[i] })
		if lo > first || hi <= first || blocks[lo].Follows || hi-lo > max(int64(most), due+1-first) {
			t.Fatalf("%+v: %d up to %d for %d to %d, at most %d", layout, lo, hi, first, due, most)
		}
		for i := lo; i < hi; i++ {
			if (i < first || i > due) && !blocks[i].Ready || i > lo && i%layout.Stripe == 0 && !blocks[i].Follows {
				t.Fatalf("%+v: %d up to %d takes block %d, %+v", layout, lo, hi, i, blocks[i])
			}
		}
	}
}

func TestABarelyTouchedBlockIsNotPassed(t *testing.T) {
	if l := (Layout{Block: 1 << 20}); l.Passed(64<<10-1) || !l.Passed(64<<10) {
		t.Error("the limit is not a sixteenth of a block")
	}
}

func TestWhenToSync(t *testing.T) {
	for name, c := range map[string]struct {
		unsynced Unsynced
		load     Load
		want     bool
	}{
		"few and young":       {Unsynced{Bytes: 8<<20 - 1, Age: time.Second - 1}, Load{Held: 16, Starved: true}, false},
		"many":                {Unsynced{Bytes: 8 << 20}, Load{}, true},
		"old":                 {Unsynced{Age: time.Second}, Load{}, true},
		"kept, with room":     {Unsynced{Kept: true, Bytes: 1 << 30, Age: 29 * time.Second}, Load{Held: 11}, false},
		"kept for long":       {Unsynced{Kept: true, Age: 30 * time.Second}, Load{}, true},
		"kept, nearly full":   {Unsynced{Kept: true}, Load{Held: 12}, true},
		"kept, someone waits": {Unsynced{Kept: true}, Load{Starved: true}, true},
	} {
		if got := (Policy{Capacity: 16}).SyncDue(c.unsynced, c.load); got != c.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func TestWhatIsEvicted(t *testing.T) {
	for name, c := range map[string]struct {
		spare     Spare
		demand    bool
		popular   int // so many blocks are reprieved
		want      Victim
		reprieves int
	}{
		"an abandoned prefetch":     {Spare{Clean: 9, Unread: 1, Abandoned: true, Streaming: true}, false, 0, OldestUnread, 0},
		"a stream of writes":        {Spare{Clean: 1, Hot: 5, Streaming: true}, false, 9, OldestClean, 0},
		"a block that has cooled":   {Spare{Clean: 9, Hot: 5}, false, 2, OldestHot, 2},
		"the first cold block":      {Spare{Clean: 9, Hot: 20}, false, 11, OldestClean, 11},
		"all are popular":           {Spare{Clean: 9}, false, 99, OldestHot, 7},
		"only the newest are left":  {Spare{Clean: 2, Unread: 3}, true, 99, OldestClean, 0},
		"only unread, for a reader": {Spare{Unread: 3}, true, 0, NewestUnread, 0},
		"only unread, for a guess":  {Spare{Unread: 3}, false, 0, NoVictim, 0},
		"nothing":                   {Spare{}, true, 0, NoVictim, 0},
	} {
		reprieves := 0
		got := Policy{Capacity: 32}.Evict(c.spare, c.demand, func(Victim) bool {
			if reprieves == c.popular {
				return false
			}
			reprieves++
			return true
		})
		if got != c.want || reprieves != c.reprieves {
			t.Errorf("%s: victim %d after %d reprieves, want %d after %d", name, got, reprieves, c.want, c.reprieves)
		}
	}
}

func TestWhenTheMtimeCallsForASync(t *testing.T) {
	for landing, want := range map[Landing]bool{
		{Lag: staleWrite}:            true,
		{Lag: staleWrite - 1}:        false,
		{Lag: time.Hour, Writes: 1}:  false,
		{Lag: time.Hour, Waiters: 1}: false,
	} {
		if got := landing.MtimeSyncDue(); got != want {
			t.Errorf("%+v: due is %v", landing, got)
		}
	}
}

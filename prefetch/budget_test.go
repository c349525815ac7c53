package prefetch

import "testing"

func TestHowMuchAMissFetches(t *testing.T) {
	const block, small, large = 4096, 8*4096 - 1, 8 * 4096
	for name, c := range map[string]struct {
		size, cachedByte, from, to int64
	}{
		"the first miss":                    {small, -1, 768, 1280},
		"the second":                        {small, 4000, 0, block},
		"the first in a large file":         {large, -1, 992, 1040},
		"a later one far from cached bytes": {large, 983, 992, 1040},
		"one that follows on":               {large, 984, 0, block},
	} {
		cached := func(lo, hi int64) bool { return lo <= c.cachedByte && c.cachedByte < hi }
		if from, to := (Budget{Block: block, Capacity: 8}).Around(1000, 1030, c.size, cached); from != c.from || to != c.to {
			t.Errorf("%s fetches %d up to %d, want %d up to %d", name, from, to, c.from, c.to)
		}
	}
	if from, to := (Budget{Block: 35, Capacity: 8}).Around(33, 35, 35, func(_, _ int64) bool { return false }); from != 32 || to != 35 {
		t.Errorf("a miss at the end of an odd block fetches %d up to %d", from, to)
	}
}

func TestUnreadBlocksHaveLimits(t *testing.T) {
	b := Budget{Capacity: 32}
	if b.Full(15) || !b.Full(16) {
		t.Error("they do not stop at half of the cache")
	}
	if b.Abandoned(32) || !b.Abandoned(33) {
		t.Error("they are not given up when the cache has turned over")
	}
	if small, large := b.Lookahead(), (Budget{Capacity: 512}).Lookahead(); small != 8 || large != Flights {
		t.Errorf("a long read looks %d and %d blocks ahead", small, large)
	}
}

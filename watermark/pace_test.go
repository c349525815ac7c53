package watermark

import "testing"

func TestShortAndLongWriteBacksAlternateWhileTheWriterWaits(t *testing.T) {
	var pacer Pacer
	policy, layout := Policy{Capacity: 16, IdleDepth: 4}, Layout{Block: 1, Stripe: 4}
	for i, step := range []struct {
		landed  int
		starved bool
		want    int
	}{{8, false, 7}, {8, true, 1}, {1, true, 16}, {14, true, 1}, {1, false, 16}, {5, false, 7}} {
		pacer.Landed(step.landed, Load{Starved: step.starved})
		if most, single := pacer.Most(policy, layout, Load{}, 7); most != step.want || single != (step.want == 1) {
			t.Fatalf("step %d: at most %d blocks (single: %v), want %d", i, most, single, step.want)
		}
	}
}

func TestPacingIsOnlyForALoneFileInAFewStripes(t *testing.T) {
	small, striped := Policy{Capacity: 16, IdleDepth: 4}, Layout{Block: 2, Stripe: 8}
	for name, c := range map[string]struct {
		policy Policy
		layout Layout
		load   Load
	}{
		"a large cache":     {Policy{Capacity: 32, IdleDepth: 4}, striped, Load{}},
		"the plain policy":  {Policy{Capacity: 16}, striped, Load{}},
		"small stripes":     {small, Layout{Block: 2, Stripe: 1}, Load{}},
		"other write-backs": {small, striped, Load{Writes: 1}},
	} {
		var pacer Pacer
		pacer.Landed(8, Load{Starved: true})
		if most, single := pacer.Most(c.policy, c.layout, c.load, 7); most != 7 || single {
			t.Errorf("%s: at most %d blocks (single: %v)", name, most, single)
		}
	}
}

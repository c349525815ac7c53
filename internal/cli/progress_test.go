package cli

import (
	"testing"
	"time"
)

func TestTheTimeLeftFollowsTheRateSinceThePeak(t *testing.T) {
	var p pace
	for second, step := range []struct {
		mib  int64
		want string
	}{
		{500, ""},
		{500, "draining: 500MiB left"},
		{950, "draining: 950MiB left"},
		{850, "draining: 850MiB left at 100MiB/s, about 9s to go"},
		{850, "draining: 850MiB left at 50MiB/s, about 18s to go"},
	} {
		if got := p.describe(time.Unix(int64(second), 0), step.mib<<20); got != step.want {
			t.Errorf("after %d s: %q, want %q", second, got, step.want)
		}
	}
	var text string
	for second := range paceLooks {
		text = p.describe(time.Unix(int64(5+second), 0), 850<<20)
	}
	if text != "draining: 850MiB left" {
		t.Errorf("a drain that has stalled shows %q", text)
	}
}

package pvfs

import (
	"testing"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

func TestBGPChargesWhatItSays(t *testing.T) {
	const mib = 1 << 20
	model, err := Preset("bgp")
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		calls [][]zoidfs.Extent
		moved int64
		want  time.Duration
	}{
		"one request":          {[][]zoidfs.Extent{{{Offset: 0, Length: mib}}}, mib, 12 * time.Millisecond},
		"a short read":         {[][]zoidfs.Extent{{{Offset: 0, Length: 4 * mib}}}, mib, 12 * time.Millisecond},
		"four servers at once": {[][]zoidfs.Extent{{{Offset: 0, Length: 16 * mib}}}, 16 * mib, 42 * time.Millisecond},
		"a fifth stripe":       {[][]zoidfs.Extent{{{Offset: 0, Length: 17 * mib}}}, 17 * mib, 54 * time.Millisecond},
		"a queue":              {[][]zoidfs.Extent{{{Offset: 0, Length: mib}}, {{Offset: mib, Length: mib}}}, mib, 24 * time.Millisecond},
		"adjoining extents":    {[][]zoidfs.Extent{{{Offset: 0, Length: mib}, {Offset: mib, Length: mib}}}, 2 * mib, 22 * time.Millisecond},
		"separate extents":     {[][]zoidfs.Extent{{{Offset: 0, Length: mib}, {Offset: 2 * mib, Length: mib}}}, 2 * mib, 24 * time.Millisecond},
	} {
		e, now := NewEmulator(model), time.Unix(1e9, 0)
		var done time.Time
		for _, extents := range c.calls {
			done = e.book(now, claim{1, true}, zoidfs.Handle{7: 3}, extents, c.moved)
		}
		if got := done.Sub(now); got != c.want {
			t.Errorf("%s takes %v, want %v", name, got, c.want)
		}
	}
}

func TestLustreChargesForTakingAStripeFromAnotherNode(t *testing.T) {
	model, err := Preset("lustre")
	if err != nil {
		t.Fatal(err)
	}
	e, now := NewEmulator(model), time.Unix(1e9, 0)
	for i, c := range []struct {
		claim
		stripe  int64
		revokes bool
	}{
		{claim{1, true}, 0, false}, {claim{1, true}, 0, false}, {claim{2, true}, 1, false}, {claim{2, true}, 0, true},
		{claim{2, false}, 0, false}, {claim{1, false}, 0, true}, {claim{2, false}, 0, false}, {claim{2, true}, 0, true},
	} {
		now = now.Add(time.Second)
		took := e.book(now, c.claim, zoidfs.Handle{}, []zoidfs.Extent{{Offset: c.stripe*model.Stripe + int64(i), Length: 1}}, 1).Sub(now)
		if (took >= model.Revocation) != c.revokes {
			t.Errorf("request %d takes %v", i, took)
		}
	}
}

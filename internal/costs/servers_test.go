package costs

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
		servers, now := NewServers(model), time.Hour
		var done time.Duration
		for _, extents := range c.calls {
			done = servers.Transfer(now, Transfer{Write: true, File: zoidfs.Handle{7: 3}, Extents: extents, Bytes: c.moved})
		}
		if got := done - now; got != c.want {
			t.Errorf("%s takes %v, want %v", name, got, c.want)
		}
	}
}

func TestLustreChargesForTakingAStripeFromAnotherNode(t *testing.T) {
	model, err := Preset("lustre")
	if err != nil {
		t.Fatal(err)
	}
	servers, now := NewServers(model), time.Hour
	for i, c := range []struct {
		node    uint
		write   bool
		stripe  int64
		revokes bool
	}{
		{1, true, 0, false}, {1, true, 0, false}, {2, true, 1, false}, {2, true, 0, true},
		{2, false, 0, false}, {1, false, 0, true}, {2, false, 0, false}, {2, true, 0, true},
	} {
		now += time.Second
		extents := []zoidfs.Extent{{Offset: c.stripe*model.Stripe + int64(i), Length: 1}}
		took := servers.Transfer(now, Transfer{Node: c.node, Write: c.write, Extents: extents, Bytes: 1}) - now
		if (took >= model.Revocation) != c.revokes {
			t.Errorf("request %d takes %v", i, took)
		}
	}
}

func TestCallsQueueForTheFirstFreeServerAndPassTransfers(t *testing.T) {
	const ms = time.Millisecond
	servers := NewServers(Model{Servers: 2, Stripe: 1 << 20, Bandwidth: 1 << 20, Call: ms})
	twoStripes := Transfer{Extents: []zoidfs.Extent{{Length: 2 << 20}}, Bytes: 2 << 20}
	servers.Transfer(0, twoStripes)
	for i, c := range []struct {
		now   time.Duration
		calls int
		done  time.Duration
	}{{0, 3, 3 * ms}, {0, 1, ms}, {0, 1, 2 * ms}, {0, 2, 4 * ms}, {ms, 1, 4 * ms}, {10 * ms, 1, 11 * ms}} {
		if done := servers.Calls(c.now, c.calls); done != c.done {
			t.Errorf("step %d is done at %v, want %v", i, done, c.done)
		}
	}
	if done := servers.Transfer(0, twoStripes); done != 2*time.Second {
		t.Errorf("the second transfer is done at %v", done)
	}
}

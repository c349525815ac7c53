package forward

import (
	"testing"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

func TestAClientKnowsTheNodesTimeWhateverItsOwnClockSays(t *testing.T) {
	const ms = time.Millisecond
	start := time.Now()
	epoch := start.Add(-time.Hour) // the node's time at stamp 0, which is sent at start
	n := nodeClock{born: start}
	lags := func(what string, at, least, most time.Duration) {
		t.Helper()
		if lag := epoch.Add(at).Sub(n.at(start.Add(at))); lag < least || lag > most {
			t.Errorf("%s: the estimate lags by %v, want %v to %v", what, lag, least, most)
		}
	}
	n.restart(&welcome{epoch: epoch.UnixNano()}, start.Add(50*ms))
	lags("after a slow welcome", 60*ms, 50*ms, 50*ms)
	n.hear(uint64(100*ms), start.Add(101*ms))
	lags("after a quick reply", 200*ms, ms, ms)
	n.hear(uint64(200*ms), start.Add(900*ms))
	lags("after a slow reply", time.Second, ms, 2*ms)

	epoch = epoch.Add(-300 * ms) // the node's clock has run slower for an hour
	n.hear(uint64(time.Hour-300*ms), start.Add(time.Hour+ms))
	lags("after drifting", time.Hour+ms, ms, ms)

	epoch = start
	n.restart(&welcome{}, start.Add(2*time.Hour))
	lags("with a node that does not tell the time", 2*time.Hour, -ms, ms)
}

func TestAServerThatKnowsNoWriteTimeStillFindsTheUser(t *testing.T) {
	key, err := DeriveKey([]byte("a site key of some length"), zoidfs.User{UID: 1000, GID: 1000})
	if err != nil {
		t.Fatal(err)
	}
	c, err := newClient(ClientOptions{Addresses: []string{":1"}, Key: key})
	if err != nil {
		t.Fatal(err)
	}
	sent := request{op: opWrite, features: allFeatures, after: 64}
	if err := c.sign(t.Context(), &sent); err != nil {
		t.Fatal(err)
	}
	var got version1Write
	if err := new(codec).decode(header(&sent), &got); err != nil || got.uid != 1000 || got.skipped != 4 {
		t.Errorf("got %+v: %v", got, err)
	}
}

// A version1Write reads a write request as the first release does.
type version1Write struct {
	request
	uid     uint32
	skipped int
}

func (w *version1Write) fields(c *codec) {
	c.handle(&w.handle)
	list(c, &w.io.Extents, maxExtents, "extents", (*codec).extent)
	c.record(func() { unsigned(c, &w.uid) })
	w.skipped = c.count
}

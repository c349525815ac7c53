package forward

import (
	"sync/atomic"
	"time"
)

// maxDrift says how far two clocks may drift apart: by one part in so many.
const maxDrift = 5000

// A nodeClock estimates the I/O node's time of day from the stamps of its frames, without
// relying on this machine's. A frame was stamped before it arrived, so the estimate is
// never ahead of the node, and never behind anything that the node has said.
type nodeClock struct {
	born time.Time    // the moment from which this machine's monotonic time is counted
	base atomic.Int64 // the node's time of day at that moment, in Unix nanoseconds

	renewed atomic.Int64 // when the latest stamp was made that the node has got back, as a time since born

	// Only the goroutine that receives uses these.
	epoch int64         // the node's time of day at stamp 0, or 0 if it has not said
	lead  time.Duration // the present stamp, less the time since born
	heard time.Time
}

// restart begins with the welcome of a new connection, whose stamps may be those of
// another session.
func (n *nodeClock) restart(w *welcome, now time.Time) {
	n.epoch, n.lead, n.heard = w.epoch, time.Duration(w.stamp)-now.Sub(n.born), now
	n.hear(w.stamp, now)
	n.renew(0)
}

// hear takes in a stamp that has arrived by now. A frame that was slow on its way
// does not set the clock back, except by what drift could explain.
func (n *nodeClock) hear(stamp uint64, now time.Time) {
	n.lead = max(time.Duration(stamp)-now.Sub(n.born), n.lead-now.Sub(n.heard)/maxDrift)
	n.heard = now
	if n.epoch == 0 { // the node does not tell the time, so this machine's has to do
		n.base.Store(now.UnixNano() - int64(now.Sub(n.born)))
		return
	}
	n.base.Store(n.epoch + int64(n.lead))
}

// renew notes that the node has got a stamp back while the lease was running. Stamp 0 is the start of the session.
func (n *nodeClock) renew(stamp uint64) { n.renewed.Store(int64(time.Duration(stamp) - n.lead)) }

func (n *nodeClock) sinceRenewal() time.Duration {
	return time.Since(n.born) - time.Duration(n.renewed.Load())
}

func (n *nodeClock) at(now time.Time) time.Time {
	return time.Unix(0, n.base.Load()+int64(now.Sub(n.born)))
}

// Now implements [zoidfs.Clock].
func (c *Client) Now() time.Time { return c.clock.at(time.Now()) }

// readClock returns the session's present stamp, and the time of day at its stamp 0.
func (s *session) readClock() (stamp uint64, epoch int64) {
	now := time.Now()
	age := now.Sub(s.lease.Born())
	return uint64(age), now.UnixNano() - int64(age)
}

// Package watermark makes a cache's decisions about its blocks: which to write
// back ([Gauge.Due]) and with which others ([Layout.Gather], [Layout.Pack], [Pacer]),
// when to sync ([Policy.SyncDue], [Landing.MtimeSyncDue]), when a writer has to wait
// ([Policy.Stalls]), and which to evict ([Policy.Evict]). It is pure policy: it does
// no I/O, reads no clock and takes no lock, so it also runs in simulated time.
package watermark

import (
	"fmt"
	"time"
)

// DefaultMaxAge is how long the full policy lets a block stay dirty.
const DefaultMaxAge = 5 * time.Second

// A Policy holds the marks, in blocks. With only Capacity, High and Low set it
// is the plain high-low policy.
type Policy struct {
	Capacity int // blocks in the cache
	High     int // write-back starts when this many are dirty
	Low      int // and stops when this many are left

	// MaxAge, unless 0, queues a block that has been dirty so long, whatever
	// the marks say.
	MaxAge time.Duration

	// IdleDepth, unless 0, sends full blocks on their way whenever the level
	// below has fewer requests than this to work on.
	IdleDepth int
}

// Check reports marks that make no sense.
func (p Policy) Check() error {
	if p.Low < 0 || p.Low >= p.High || p.High > p.Capacity {
		return fmt.Errorf("watermarks must satisfy 0 <= low < high <= capacity, but low is %d, high %d and capacity %d blocks",
			p.Low, p.High, p.Capacity)
	}
	return nil
}

// Overdue reports whether a block that has been dirty for age must be queued.
func (p Policy) Overdue(age time.Duration) bool {
	return p.MaxAge > 0 && age >= p.MaxAge
}

// Idle reports whether a full block should go out now, given the number of
// requests that the level below is working on.
func (p Policy) Idle(requests int) bool { return requests < p.IdleDepth }

// Stalls reports whether a writer that needs one more block must wait, given
// how many hold bytes that are not yet safe below. A sixteenth of the cache is
// left to readers, so that they need not queue behind a slow write-back.
func (p Policy) Stalls(held int) bool { return held >= p.Capacity-p.Capacity/16 }

// A Gauge applies a policy's marks to a changing number of dirty blocks. It
// remembers which mark was crossed last.
type Gauge struct {
	Policy
	draining bool
}

// Excess returns how many blocks to start writing back, given the number that
// are dirty and not yet on their way. Call it whenever that number changes.
func (g *Gauge) Excess(dirty int) int {
	g.draining = dirty >= g.High || g.draining && dirty > g.Low
	if !g.draining {
		return 0
	}
	return dirty - g.Low
}

package costs

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/iofwd/iofwd/zoidfs"
)

// Servers are the queues of one file system. Times are counted from any start that the caller likes, and are
// not negative. The caller makes one call at a time.
type Servers struct {
	model Model

	// Each server works on one transfer and one call at a time. These say until when it is busy.
	transfers, calls []time.Duration

	locks *simplelru.LRU[stripe, stripeLock]
}

// maxLocks bounds the locks that the servers remember.
const maxLocks = 1 << 16

type stripe struct {
	file  zoidfs.Handle
	index int64
}

type stripeLock struct {
	holders   uint64 // a bit for each I/O node
	exclusive bool
}

// NewServers returns idle servers. Servers, Stripe and Bandwidth must be positive.
func NewServers(m Model) *Servers {
	locks, _ := simplelru.NewLRU[stripe, stripeLock](maxLocks, nil) // fails only for a size below 1
	return &Servers{model: m, transfers: make([]time.Duration, m.Servers), calls: make([]time.Duration, m.Servers), locks: locks}
}

// A Transfer is a read or a write.
type Transfer struct {
	Node    uint // the I/O node that asks; the stripes' locks tell 64 apart
	Write   bool
	File    zoidfs.Handle
	Extents []zoidfs.Extent
	Bytes   int64 // only so many bytes at the front of Extents move
}

// Transfer queues each part of t at the server that has its stripe, and returns when the last will be done.
func (s *Servers) Transfer(now time.Duration, t Transfer) (done time.Duration) {
	m := s.model
	firstServer := binary.BigEndian.Uint64(t.File[:])
	wanted := stripeLock{1 << (t.Node % 64), t.Write}
	done = now
	left, end := t.Bytes, int64(-1)
	for _, x := range t.Extents {
		x.Length = min(x.Length, left)
		left -= x.Length
		for pos := x.Offset; pos < x.End(); pos = end {
			var cost time.Duration
			if pos != end || pos%m.Stripe == 0 {
				cost = m.Latency
			}
			if m.Revocation > 0 {
				cost += s.lock(stripe{t.File, pos / m.Stripe}, wanted)
			}
			end = pos + min(x.End()-pos, m.Stripe-pos%m.Stripe)
			cost += time.Duration(float64(end-pos) / float64(m.Bandwidth) * float64(time.Second))
			busy := &s.transfers[(firstServer+uint64(pos/m.Stripe))%uint64(m.Servers)]
			*busy = max(*busy, now) + cost
			done = max(done, *busy)
		}
	}
	return done
}

// lock takes a stripe's lock and returns the cost, which is 0 unless another node has to give it up.
func (s *Servers) lock(at stripe, wanted stripeLock) time.Duration {
	held, _ := s.locks.Get(at)
	if held.holders&^wanted.holders != 0 && (held.exclusive || wanted.exclusive) {
		s.locks.Add(at, wanted)
		return s.model.Revocation
	}
	s.locks.Add(at, stripeLock{held.holders | wanted.holders, held.exclusive || wanted.exclusive})
	return 0
}

// Calls queues n syncs or name calls, of which each needs the answer to the one before, and returns when the last
// will be done. They go to the server that is free first, and do not wait for transfers.
func (s *Servers) Calls(now time.Duration, n int) (done time.Duration) {
	if s.model.Call == 0 {
		return now
	}
	busy := &s.calls[slices.Index(s.calls, slices.Min(s.calls))]
	*busy = max(*busy, now) + time.Duration(n)*s.model.Call
	return *busy
}

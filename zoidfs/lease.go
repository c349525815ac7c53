package zoidfs

import (
	"context"
	"math"
	"sync/atomic"
	"time"
)

// A Lease is the time for which an I/O node may act for one client. When it
// expires the client may be writing through another node, so the client's
// cached writes must be dropped, not written back. Expiry is final.
//
// A Lease is also the context of that client's calls, and is cancelled when it
// expires or is released. A nil *Lease never expires.
type Lease struct {
	context.Context
	cancel context.CancelFunc
	born   time.Time
	term   time.Duration
	until  atomic.Int64 // since born, or one of the two values below
}

const (
	leaseExpired  = -1
	leaseReleased = math.MaxInt64
)

type leaseKey struct{}

// NewLease returns a lease that runs for term from now, and for term from each
// renewal.
func NewLease(term time.Duration) *Lease {
	l := &Lease{born: time.Now(), term: term}
	l.Context, l.cancel = context.WithCancel(context.Background())
	l.until.Store(int64(term))
	return l
}

// LeaseOf returns the lease from which ctx is derived, or nil.
func LeaseOf(ctx context.Context) *Lease {
	l, _ := ctx.Value(leaseKey{}).(*Lease)
	return l
}

// Value implements [context.Context].
func (l *Lease) Value(key any) any {
	if key == (leaseKey{}) {
		return l
	}
	return l.Context.Value(key)
}

// Err implements [context.Context]. It reads the clock rather than trust a
// timer, so it is right at once in a process that has just been resumed.
func (l *Lease) Err() error {
	l.Expired()
	return l.Context.Err()
}

// Born returns when the lease was made.
func (l *Lease) Born() time.Time { return l.born }

// Age returns the time since the lease was made.
func (l *Lease) Age() time.Duration { return time.Since(l.born) }

// Renew extends the lease to one term after the moment at which it had the
// given age, unless it has ended.
func (l *Lease) Renew(age time.Duration) {
	l.extend(int64(min(age, l.Age()) + l.term))
}

// Release ends the lease in good order: the client will write nowhere else, so
// its cached writes are kept. An expired lease stays expired.
func (l *Lease) Release() {
	l.extend(leaseReleased)
	l.cancel()
}

// Revoke makes the lease expire now, unless it has been released.
func (l *Lease) Revoke() {
	for {
		if until := l.until.Load(); until == leaseReleased || l.until.CompareAndSwap(until, leaseExpired) {
			l.cancel()
			return
		}
	}
}

func (l *Lease) extend(to int64) {
	for !l.Expired() {
		if until := l.until.Load(); until == leaseExpired || until >= to || l.until.CompareAndSwap(until, to) {
			return
		}
	}
}

// Expired reports whether the lease has run out.
func (l *Lease) Expired() bool {
	for l != nil {
		until := l.until.Load()
		if int64(l.Age()) < until {
			break
		}
		if l.until.CompareAndSwap(until, leaseExpired) {
			l.cancel()
			return true
		}
	}
	return false
}

// Fading reports whether less than half a term is left: the client has fallen
// silent, and its writes should be stored while they still may be.
func (l *Lease) Fading() bool {
	return l != nil && int64(l.Age()+l.term/2) >= l.until.Load()
}

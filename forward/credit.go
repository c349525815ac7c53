package forward

import "github.com/iofwd/iofwd/internal/dlist"

// smallCost is the cost up to which a call may pass those that wait for credit.
const smallCost = 8 << 10

// credit is the client's account of what it may send on one connection. A
// request takes its cost, and its reply gives that back.
type credit struct {
	free    int
	loan    int
	owed    int // recalled, and to be returned as it comes free
	queue   dlist.List[call]
	asking  bool
	touched bool // since the last keep-alive

	toReturn, toAsk int // for the next control frames
}

// take spends a call's cost, or queues the call and returns false.
func (l *link) take(k *call) bool {
	cr := &l.credit
	cr.touched = true
	if k.cost <= cr.free && (k.cost <= smallCost || cr.queue.Len() == 0 && cr.owed == 0) {
		cr.free -= k.cost
		return true
	}
	cr.queue.PushBack(&k.queued)
	l.balance()
	return false
}

func (l *link) refund(n int) {
	l.credit.free += n
	l.balance()
}

// hear follows a grant or a recall.
func (l *link) hear(k kind, n int) {
	cr := &l.credit
	if k == kindGrant {
		cr.free, cr.loan, cr.asking = cr.free+n, cr.loan+n, false
		cr.serve() // before any debt, or a busy server would never see the request
	} else {
		cr.owed = min(cr.owed+n, cr.loan)
	}
	l.balance()
}

// serve gives the first call in the queue its credit, if there is enough.
func (cr *credit) serve() bool {
	k := cr.queue.Front()
	if k == nil || k.cost > cr.free {
		return false
	}
	cr.free -= k.cost
	k.queued.Remove()
	k.wake <- struct{}{}
	return true
}

// balance pays debts, then serves the queue, then borrows for it.
func (l *link) balance() {
	cr := &l.credit
	cr.pay(cr.owed)
	for cr.owed == 0 && cr.serve() {
	}
	if k := cr.queue.Front(); k != nil && !cr.asking && cr.loan+k.cost <= maxLoan {
		cr.asking, cr.toAsk = true, k.cost
	}
	if cr.toReturn > 0 || cr.toAsk > 0 {
		l.wakeSender()
	}
}

// pay returns up to n of the loan, out of what is free beyond the base window.
func (cr *credit) pay(n int) {
	if n = min(n, cr.free-baseWindow); n > 0 {
		cr.free, cr.loan, cr.owed, cr.toReturn = cr.free-n, cr.loan-n, max(cr.owed-n, 0), cr.toReturn+n
	}
}

// due appends the credit frames to send. At a keep-alive, a loan that has lain
// idle since the last is returned unasked.
func (cr *credit) due(frames []prefix, keepAlive bool) []prefix {
	if keepAlive {
		if !cr.touched && cr.queue.Len() == 0 {
			cr.pay(cr.loan)
		}
		cr.touched = false
	}
	if cr.toReturn > 0 {
		frames = append(frames, prefix{kind: kindReturn, credit: cr.toReturn})
	}
	if cr.toAsk > 0 {
		frames = append(frames, prefix{kind: kindWant, credit: cr.toAsk})
	}
	cr.toReturn, cr.toAsk = 0, 0
	return frames
}

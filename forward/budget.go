package forward

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/internal/dlist"
)

// budgetSize is the credit that all connections together can borrow.
const budgetSize = 2 * maxLoan

var errDefaulted = errors.New("the client does not return the credit that others are waiting for")

// A budget lends credit. An event loop cannot stop reading, so memory is bounded
// by what clients are allowed to send; and a fixed share for each of thousands
// would be too small for one. A loan stays with its connection until others need
// it, and those who need one are served in order.
type budget struct {
	mu        sync.Mutex
	free      int
	borrowers map[*conn]struct{} // with credit that has not been recalled
	debtors   dlist.List[conn]   // with credit that has
	waiting   []*conn
}

// A loan is one connection's account. It is guarded by budget.mu.
type loan struct {
	amount   atomic.Int64
	recalled int       // the part of it that is due
	wanted   int       // 0 unless it is waiting
	since    time.Time // of the recall, or of the latest sign of paying
	link     dlist.Node[conn]
}

func (b *budget) want(c *conn, n int) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n == 0 || c.loan.wanted > 0 || int(c.loan.amount.Load())+n > maxLoan {
		return fmt.Errorf("a request for %d bytes of credit is out of turn or past the limit of %d", n, maxLoan)
	}
	c.loan.wanted = n
	b.waiting = append(b.waiting, c)
	b.lend()
	return nil
}

func (b *budget) giveBack(c *conn, n int) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n > int(c.loan.amount.Load()) || c.used > c.window()-n {
		return fmt.Errorf("the client returns %d bytes of credit that it does not have", n)
	}
	b.repay(c, n)
	return nil
}

// writeOff closes the account of a connection that is gone.
func (b *budget) writeOff(c *conn) {
	b.mu.Lock()
	defer b.mu.Unlock()
	c.loan.wanted = 0
	b.repay(c, int(c.loan.amount.Load()))
}

func (b *budget) repay(c *conn, n int) {
	l := &c.loan
	b.free += n
	if l.amount.Add(-int64(n)) == 0 {
		delete(b.borrowers, c)
	}
	if l.recalled = max(l.recalled-n, 0); l.recalled == 0 {
		l.link.Remove()
	} else if n > 0 {
		l.since = time.Now()
	}
	b.lend()
}

func (b *budget) lend() {
	for len(b.waiting) > 0 && b.waiting[0].loan.wanted <= b.free {
		c := b.waiting[0]
		b.waiting[0], b.waiting = nil, b.waiting[1:]
		if n := c.loan.wanted; n > 0 {
			b.free, c.loan.wanted = b.free-n, 0
			c.loan.amount.Add(int64(n))
			b.borrowers[c] = struct{}{}
			c.tell(kindGrant, n)
		}
	}
	if len(b.waiting) == 0 {
		return
	}
	for c := range b.borrowers {
		l := &c.loan
		if l.recalled == 0 {
			l.since = time.Now()
			b.debtors.PushBack(&l.link)
		}
		c.tell(kindRecall, int(l.amount.Load())-l.recalled)
		l.recalled = int(l.amount.Load())
	}
	clear(b.borrowers)
}

// dun cuts off the connections that keep others waiting, when it is not the
// server that they are waiting for.
func (b *budget) dun(now time.Time, patience time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for c := b.debtors.Front(); c != nil; c = c.loan.link.Next() {
		if c.working.Load() > 1 || len(b.waiting) == 0 {
			c.loan.since = now
		} else if now.Sub(c.loan.since) > patience {
			c.dismiss(errDefaulted)
		}
	}
}

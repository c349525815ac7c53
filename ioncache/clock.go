package ioncache

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/internal/dlist"
)

// A clock orders the events in one cache, and knows which questions to the level below are
// still open. Their answers may be overtaken by events here while they travel.
//
// Invariant: no two calls of tick return the same moment.
type clock struct {
	born time.Time
	last atomic.Uint64 // a moment

	mu        sync.Mutex           // a leaf; it guards the fields below
	questions dlist.List[question] // open, oldest first

	// The table has forgotten a file that changed at this moment, so the answer to an
	// earlier question cannot be corrected, and must be asked for again.
	forgotAt moment
}

// tick returns the present moment, which is later than all before it.
func (c *clock) tick() moment {
	now := uint64(c.momentOf(time.Now()))
	for {
		last := c.last.Load()
		next := max(last+1, now)
		if c.last.CompareAndSwap(last, next) {
			return moment(next)
		}
	}
}

func (c *clock) momentOf(t time.Time) moment { return moment(max(t.Sub(c.born), 0)) }

// A question is a call to the level below whose answer tells a file's size.
type question struct {
	link  dlist.Node[question]
	asked moment
}

// ask opens q, just before the call below, and returns the present moment. The question must stay
// open until the file that the answer is about has been locked.
func (c *clock) ask(q *question) moment {
	c.mu.Lock()
	defer c.mu.Unlock()
	q.link.Value, q.asked = q, c.tick()
	c.questions.PushBack(&q.link)
	return q.asked
}

// answered closes q.
func (c *clock) answered(q *question) {
	c.mu.Lock()
	defer c.mu.Unlock()
	q.link.Remove()
}

// askedBefore reports whether a question from before m is still open.
func (c *clock) askedBefore(m moment) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	oldest := c.questions.Front()
	return oldest != nil && oldest.asked < m
}

// forget records that a file which changed at m is about to be forgotten.
func (c *clock) forget(m moment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forgotAt = max(c.forgotAt, m)
}

// outdated reports whether a file has been forgotten that may have changed since a question was
// asked. Call it after looking for the file that the answer is about.
func (c *clock) outdated(asked moment) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return asked <= c.forgotAt
}

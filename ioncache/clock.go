package ioncache

import (
	"time"

	"github.com/iofwd/iofwd/internal/dlist"
)

// A clock orders the events in one cache, and knows which questions to the level below are
// still open. Their answers may be overtaken by events here while they travel.
//
// Invariant: no two calls of tick return the same moment.
type clock struct {
	born      time.Time
	last      moment
	questions dlist.List[question] // unanswered, oldest first

	// The table has forgotten a file that changed at this moment, so the answer to an
	// earlier question cannot be corrected, and must be asked for again.
	forgotAt moment
}

// tick returns the present moment, which is later than all before it.
func (c *clock) tick() moment {
	c.last = max(c.last+1, c.momentOf(time.Now()))
	return c.last
}

func (c *clock) momentOf(t time.Time) moment { return moment(max(t.Sub(c.born), 0)) }

// A question is a call to the level below whose answer tells a file's size.
type question struct {
	link  dlist.Node[question]
	asked moment
}

// ask runs do without mu, and returns the moment just before. The caller must use the
// answer before it releases mu again.
func (c *core) ask(q *question, do func() error) (asked moment, err error) {
	q.link.Value, q.asked = q, c.clock.tick()
	c.clock.questions.PushBack(&q.link)
	defer q.link.Remove()
	return q.asked, c.unlocked(do)
}

// askedBefore reports whether a question from before m is still open.
func (c *clock) askedBefore(m moment) bool {
	oldest := c.questions.Front()
	return oldest != nil && oldest.asked < m
}

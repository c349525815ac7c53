package member

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// A watch finds dead members. The members form a ring in the order of their IDs, and each reads only the
// heartbeat of the next. If that has not changed, it reads on round the ring until it finds one that has, so
// the terms of members that have died together run out together.
type watch struct {
	seen map[ID]sighting
}

// A sighting is what a heartbeat file has held since a time on this node's monotonic clock.
type sighting struct {
	content string
	since   time.Time
}

// patience is how long a heartbeat must stay unchanged. It allows for clocks whose rates differ by 1%.
func patience(term time.Duration) time.Duration { return term + term/100 }

// survey reads heartbeats. It returns the members whose places have expired, each with whether it may have had
// claims, and when the next will have expired unless it writes, or the zero time.
func (w *watch) survey(c chain, e *epoch, self ID) (dead map[ID]bool, due time.Time, trouble error) {
	maps.DeleteFunc(w.seen, func(id ID, _ sighting) bool { return e.find(id) == nil })
	dead = map[ID]bool{}
	at, _ := e.index(self)
	inCharge, alarmed := true, false // no live member has been passed; a silent one has
	for _, m := range slices.Concat(e.Members[at:], e.Members[:at]) {
		last, known := w.seen[m.ID]
		if m.ID == self || !inCharge && !known { // one that is known stays watched, so that joins do not put its end off
			continue
		}
		began := time.Now()
		content, err := c.readHeartbeat(&m)
		silence := began.Sub(last.since)
		switch {
		case err != nil:
			trouble = cmp.Or(trouble, err)
		case !known:
			w.seen[m.ID], inCharge = sighting{content, time.Now()}, alarmed
		case content != last.content && inCharge:
			w.seen[m.ID], inCharge = sighting{content, time.Now()}, false
		case content != last.content:
			delete(w.seen, m.ID)
		case silence >= patience(m.Term):
			dead[m.ID], alarmed = c.mayHaveClaims(&m, content), true
		case silence >= m.Term/looksPerTerm:
			if end := last.since.Add(patience(m.Term)); due.IsZero() || end.Before(due) {
				due = end
			}
			alarmed = true
		default:
			inCharge = inCharge && alarmed
		}
	}
	return dead, due, trouble
}

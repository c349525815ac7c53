package member

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"time"
)

// run joins, joins again, follows the epochs and removes dead members, until the node leaves.
func (r *Roster) run() {
	w := watch{seen: map[ID]sighting{}}
	for {
		var due time.Time
		err := r.settle()
		if err == nil {
			due, err = r.expelDead(&w)
		}
		if r.leaving.Err() != nil {
			return
		}
		r.report(err)
		if isMissing(err) || errors.Is(err, errBrokenChain) {
			r.reopen()
		}
		pause := r.interval()
		if !due.IsZero() {
			pause = min(pause, time.Until(due))
		}
		select {
		case <-r.leaving.Done():
			return
		case <-r.wake:
		case <-time.After(pause):
		}
	}
}

// interval is the time between two looks. The shortest term of any member sets it.
func (r *Roster) interval() time.Duration {
	_, latest, _ := r.known()
	term := r.cfg.Lease
	for _, m := range latest.Members {
		term = min(term, m.Term)
	}
	return term / looksPerTerm
}

// report logs trouble when it begins.
func (r *Roster) report(err error) {
	r.mu.Lock()
	before := r.trouble
	r.trouble = err
	r.mu.Unlock()
	if err != nil && before == nil {
		r.log.Warn("cannot use the state directory; trying again", "cause", err)
	}
}

// reopen makes the state directory anew if someone has removed it.
func (r *Roster) reopen() {
	dir, err := makeStateDir(r.parent, filepath.Base(r.cfg.Dir), r.cfg.Key)
	if err != nil {
		return
	}
	r.mu.Lock()
	if !r.closed {
		dir, r.chain.directory = r.chain.directory, dir
		if r.tenure != nil { // its heartbeat is in the old one
			r.tenure.place.Revoke()
		}
	}
	r.mu.Unlock()
	dir.close()
}

// change wins epochs until there is nothing left to change. Edit alters a copy of the latest epoch and reports
// whether it had to. It runs again after each attempt, which is how the outcome is learnt.
func (r *Roster) change(ctx context.Context, edit func(c chain, next *epoch) (bool, error)) error {
	const maxAttempts = 200
	r.changing.Lock()
	defer r.changing.Unlock()
	for attempt := range maxAttempts {
		if err := r.Look(ctx); err != nil {
			return err
		}
		began := time.Now()
		c, base, _ := r.known()
		next := base.successor(max(base.tag.epoch, r.State().View.Epoch) + 1)
		if needed, err := edit(c, next); err != nil || !needed {
			return err
		}
		won, err := r.contend(c, base, next)
		if err != nil {
			return err
		}
		if !won { // the more rivals there are, the further apart their attempts must be
			select {
			case <-time.After(rand.N(min(time.Since(began)<<min(attempt, 6), r.cfg.Lease/looksPerTerm) + 1)):
			case <-ctx.Done():
			}
		}
	}
	return fmt.Errorf("no epoch was won in %d attempts", maxAttempts)
}

// contend makes one attempt at an epoch. If the node joins in it, that begins a tenure.
func (r *Roster) contend(c chain, base, next *epoch) (won bool, err error) {
	if err := c.propose(next); err != nil {
		return false, err
	}
	var t *tenure
	for _, m := range next.Members {
		if m.Joined == next.tag.epoch {
			if t, err = r.beginTenure(c, m); err != nil {
				c.withdraw(next)
				return false, err
			}
		}
	}
	lost, err := c.contend(base, next)
	unseen := r.Look(context.Background())
	_, latest, _ := r.known()
	won = latest.tag == next.tag || t != nil && latest.find(t.ID) != nil
	if t != nil && !r.takePlace(t) && lost {
		_ = c.remove(t.heartbeat()) // or cleaning will
	}
	if !lost && latest.tag != base.tag {
		c.syncNames()
		c.clean(base, latest)
	}
	return won, cmp.Or(err, unseen)
}

func (r *Roster) beginTenure(c chain, m entry) (*tenure, error) {
	t, err := beginTenure(c, m)
	if err != nil {
		return nil, err
	}
	failed := func(err error) { r.log.Warn("cannot renew the node's place among the members", "cause", err) }
	if !r.start(func() { t.keep(failed) }) {
		t.end()
		return nil, ErrClosed
	}
	return t, nil
}

// takePlace makes a tenure the node's own if the latest epoch lists it, and ends it if not.
func (r *Roster) takePlace(t *tenure) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.latest.find(t.ID) == nil || r.leaving.Err() != nil {
		t.place.Revoke()
		return false
	}
	r.tenure = t
	r.renewState()
	context.AfterFunc(t.place, r.placeLost)
	return true
}

func (r *Roster) placeLost() {
	r.mu.Lock()
	r.renewState()
	r.mu.Unlock()
	if r.leaving.Err() == nil {
		r.log.Warn("the node has lost its place among the members, and joins again")
	}
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// settle makes the latest epoch list this node, with a place that runs and with its objection.
func (r *Roster) settle() error {
	select {
	case <-r.announced:
	case <-r.leaving.Done():
		return ErrClosed
	}
	err := r.change(r.leaving, func(c chain, next *epoch) (bool, error) {
		r.mu.Lock()
		t, objection, wasEmptied := r.tenure, r.objection, r.latest.tag.epoch < r.State().View.Epoch
		r.mu.Unlock()
		if r.leaving.Err() != nil {
			return false, ErrClosed
		}
		if t != nil && !t.place.Expired() && next.find(t.ID) != nil {
			self := next.find(t.ID)
			differs := self.Objection != objection
			self.Objection = objection
			return differs, nil
		}
		if wasEmptied { // and the notes have gone with the rest
			next.markOrphans()
		}
		_, err := r.removeFormerSelves(c, next)
		self := Member{ID: ID(rand.Uint64N(math.MaxUint64) + 1), Address: r.cfg.Address, Objection: objection}
		next.add(entry{Member: self, Joined: next.tag.epoch, Term: r.cfg.Lease, Beacon: r.beacon.name})
		return true, err
	})
	if r.leaving.Err() != nil {
		return ErrClosed
	}
	return err
}

// removeFormerSelves removes this Roster's earlier IDs, and those of a dead daemon that had its address. The
// caller holds r.changing, and the node has no place.
func (r *Roster) removeFormerSelves(c chain, next *epoch) (removed bool, err error) {
	_, _, last := r.known()
	for i := len(next.Members) - 1; i >= 0; i-- {
		m := next.Members[i]
		isOwn := last != nil && m.ID == last.ID || m.Beacon.Scope != "" && m.Beacon == r.beacon.name
		if isOwn || m.Address == r.cfg.Address && r.beacon.provesGone(m.Beacon) {
			sealed, err := c.readHeartbeat(&m)
			if err != nil {
				return false, err
			}
			next.remove(m.ID, c.mayHaveClaims(&m, sealed))
			removed = true
		}
	}
	return removed, nil
}

func (r *Roster) depart() error {
	select {
	case <-r.announced:
		return r.change(context.Background(), r.removeFormerSelves)
	default:
		return nil
	}
}

// expelDead returns when the next member's place will have expired, if one is silent.
func (r *Roster) expelDead(w *watch) (due time.Time, err error) {
	c, latest, self := r.known()
	dead, due, trouble := w.survey(c, latest, self.ID)
	if len(dead) == 0 {
		return due, trouble
	}
	for id := range dead {
		r.log.Warn("removing a member that has not renewed its place", "address", latest.find(id).Address)
	}
	return due, r.change(r.leaving, func(_ chain, next *epoch) (bool, error) {
		before := len(next.Members)
		for id, hadClaims := range dead {
			next.remove(id, hadClaims)
		}
		return len(next.Members) < before, nil
	})
}

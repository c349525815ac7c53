package agent

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"time"
)

// A rank that ends with a file open cannot hear that storing it has failed. Whoever started the rank
// can: it holds the agent, gives the rank the hold's number, and is told when it leaves. Failing that,
// the next drain is.

func (a *Agent) newHold(c *conn) int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	c.holder = true
	c.hold.Store(rand.Int64() | 1)
	return c.hold.Load()
}

// orphaned takes a failure that c's rank has not stayed for.
func (c *conn) orphaned(err error) {
	if err != nil {
		c.agent.stack.Logger().Error("ranks have left a file open, and it may be incomplete", "cause", err)
		c.agent.keepUntold(c.hold.Load(), err)
	}
}

func (a *Agent) keepUntold(hold int64, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	untold := &a.untold
	for c := range a.conns {
		if c.holder && c.hold.Load() == hold {
			untold = &c.untold
		}
	}
	*untold = cmp.Or(*untold, err)
}

func (a *Agent) takeUntold() (err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	err, a.untold = a.untold, nil
	return err
}

// awaitDeparted returns when the files of the leaver's ranks are closed. The last to leave waits for
// those of all ranks.
func (a *Agent) awaitDeparted(leaver *conn) {
	hold := leaver.hold.Load()
	departed := func(c *conn) bool { return hold != 0 && c.hold.Load() == hold && c.hungUp() }
	alive := func(c *conn) bool { return !c.hungUp() }
	for ; ; time.Sleep(2 * time.Millisecond) {
		a.mu.Lock()
		conns := slices.Collect(maps.Keys(a.conns))
		a.mu.Unlock()
		conns = slices.DeleteFunc(conns, func(c *conn) bool { return c.leaving.Load() })
		if len(conns) == 0 || slices.ContainsFunc(conns, alive) && !slices.ContainsFunc(conns, departed) {
			return
		}
	}
}

package group

import (
	"cmp"

	"golang.org/x/sync/errgroup"
)

// parallel is how many members one call talks to at once.
const parallel = 16

// Calls runs functions side by side, a bounded number at a time. Unlike errgroup, it uses
// its goroutines again: growing a new one's stack is a tenth of the cost of a request.
// The zero Calls is ready for one goroutine to use.
type Calls struct {
	queue   chan func() error
	workers errgroup.Group
	started int
}

// Go waits until call can start.
func (c *Calls) Go(call func() error) {
	if c.started == parallel {
		c.queue <- call
		return
	}
	if c.started++; c.queue == nil {
		c.queue = make(chan func() error)
	}
	c.workers.Go(func() error {
		first := call()
		for next := range c.queue {
			first = cmp.Or(first, next())
		}
		return first
	})
}

// Wait returns an error if a call has. It ends the use of c.
func (c *Calls) Wait() error {
	if c.queue != nil {
		close(c.queue)
	}
	return c.workers.Wait()
}

// Each calls do for several members at once, and returns an error if a call has.
func Each(members []int, do func(member int) error) error {
	if len(members) == 1 {
		return do(members[0])
	}
	var calls Calls
	for _, member := range members {
		calls.Go(func() error { return do(member) })
	}
	return calls.Wait()
}

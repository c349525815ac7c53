package group

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Service is what a member does for the others on one channel.
type Service interface {
	// Handle is a [forward.Handler] for the verbs from FirstVerb on.
	Handle(from int, m *forward.Message) error
	// Flush sends what the member holds back, ahead of a barrier of the group.
	Flush()
}

// A Channel keeps the requests, mail and collective calls of one file apart from
// those of others.
type Channel struct {
	group   *Group
	id      int64
	service Service
	serving sync.WaitGroup
	rounds  atomic.Int64 // collective calls so far
}

// Open returns a new channel. All members must open theirs in the same order, and
// meet before the first request.
func (g *Group) Open(service Service) *Channel {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.opened++
	c := &Channel{group: g, id: g.opened, service: service}
	g.channels[c.id] = c
	return c
}

// Close returns once no request is being served, and lets no more in.
func (c *Channel) Close() {
	g := c.group
	g.mu.Lock()
	delete(g.channels, c.id)
	g.mu.Unlock()
	c.serving.Wait()
}

// Send has a member's service handle m.
func (c *Channel) Send(to int, m *forward.Message) error { return c.group.send(to, c.id, m) }

// Barrier returns when every member has called it and has flushed.
func (g *Group) Barrier() error {
	g.Flush()
	return g.main.Reduce("barrier", Max, nil, nil)
}

// Flush flushes this member's services.
func (g *Group) Flush() {
	g.mu.Lock()
	channels := slices.Collect(maps.Values(g.channels))
	g.mu.Unlock()
	for _, c := range channels {
		c.service.Flush()
	}
}

// An Op combines two values of a reduction.
type Op func(a, b int64) int64

// Max is an Op.
func Max(a, b int64) int64 { return max(a, b) }

// Sum is an Op.
func Sum(a, b int64) int64 { return a + b }

// Reduce returns when every member has called it, with each of values combined over
// them all. If any brings a failure, all return one. Members must make their calls
// on a channel in the same order; the name of the call is there to check that.
func (c *Channel) Reduce(call string, op Op, values []int64, failure error) error {
	g, tag := c.group, -c.rounds.Add(1)
	if err := g.Err(); err != nil || g.Size() == 1 {
		return cmp.Or(err, failure)
	}
	sum := Letter{Args: values, Data: []byte(call)}
	if failure != nil {
		sum.Err = zoidfs.Errorf(zoidfs.Errno(failure), "member %d of the group: %v", g.rank, failure)
	}
	children := g.children()
	for _, child := range children {
		l, err := c.Await(child, tag)
		if err != nil {
			return err
		}
		if string(l.Data) != call || len(l.Args) != len(values) {
			g.Abort(fmt.Errorf("it called %s where member %d called %.40s", call, child, l.Data))
			return g.Err()
		}
		for i, v := range l.Args {
			values[i] = op(values[i], v)
		}
		sum.Err = cmp.Or(sum.Err, l.Err)
	}
	if g.rank > 0 {
		err := c.Post(g.parent(), tag, sum)
		if err == nil {
			sum, err = c.Await(g.parent(), tag)
		}
		if err != nil {
			return err
		}
		copy(values, sum.Args)
	}
	if err := Each(children, func(child int) error { return c.Post(child, tag, sum) }); err != nil {
		return err
	}
	return cmp.Or(failure, sum.Err)
}

// Agree is Reduce for values that must be the same on all members, and else fails
// with mismatch.
func (c *Channel) Agree(call string, values []int64, failure error, mismatch string) error {
	both := slices.Clone(values)
	for _, v := range values {
		both = append(both, ^v)
	}
	if err := c.Reduce(call, Max, both, failure); err != nil {
		return err
	}
	for i := range values {
		if both[i] != ^both[len(values)+i] {
			return zoidfs.Errorf(syscall.EINVAL, "%s", mismatch)
		}
	}
	return nil
}

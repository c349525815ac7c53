package agent

import (
	"sync/atomic"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
)

// A sharedPointer is an opening's shared file pointer, which member 0 keeps.
type sharedPointer struct {
	channel *group.Channel
	value   atomic.Int64
}

func newSharedPointer(g *group.Group) *sharedPointer {
	p := new(sharedPointer)
	p.channel = g.Open(p)
	return p
}

// move adds to the pointer, or with set other than 0 replaces it, and returns the old value.
func (p *sharedPointer) move(amount, set int64) (int64, error) {
	m := forward.Message{Verb: group.FirstVerb, Args: []int64{amount, set}}
	if err := p.channel.Send(0, &m); err != nil {
		return 0, err
	}
	if len(m.Results) == 0 {
		return 0, group.ErrMalformed
	}
	return m.Results[0], nil
}

// Handle implements [group.Service].
func (p *sharedPointer) Handle(_ int, m *forward.Message) error {
	switch {
	case len(m.Args) < 2:
		return group.ErrMalformed
	case m.Args[1] != 0:
		m.Results = []int64{p.value.Swap(m.Args[0])}
	default:
		m.Results = []int64{p.value.Add(m.Args[0]) - m.Args[0]}
	}
	return nil
}

// Flush implements [group.Service].
func (p *sharedPointer) Flush() {}

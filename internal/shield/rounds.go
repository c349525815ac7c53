package shield

import (
	"context"
	"sync"
)

// rounds runs one call at a time for each question. The callers who arrive during a call form the next round:
// one of them makes the next call, on its own goroutine, and all get its answer. So no answer is from a call
// that began before its caller arrived, which singleflight does not promise.
//
// The zero value is ready for use.
type rounds[V any] struct {
	mu sync.Mutex
	// next has a key for each question whose call is running. The value is nil until somebody waits.
	next map[question]*round[V]
}

type round[V any] struct {
	members int           // who have not given up; guarded by rounds.mu
	turn    chan struct{} // holds a token when a member should make the call

	done   chan struct{} // closed when the fields below are set
	answer V
	err    error
}

// A role is how a caller came by its answer.
type role uint8

const (
	alone    role = iota // nobody else has the answer
	leader               // it made the call for a round
	follower             // another member of its round made the call
)

// do returns the answer of ask, or that of another caller's ask which began after do was called.
func (r *rounds[V]) do(ctx context.Context, q question, ask func() (V, error)) (answer V, as role, err error) {
	mine := r.join(q)
	if mine == nil {
		defer r.advance(q)
		answer, err = ask()
		return answer, alone, err
	}
	select {
	case <-mine.done:
		return mine.answer, follower, mine.err
	case <-ctx.Done():
		r.leave(q, mine)
		return answer, alone, ctx.Err()
	case <-mine.turn:
	}
	answer, err = ask()
	if err != nil && ctx.Err() != nil { // the failure may be this caller's own, so another member tries
		mine.turn <- struct{}{}
		r.leave(q, mine)
		return answer, alone, err
	}
	mine.answer, mine.err = answer, err
	close(mine.done)
	r.advance(q)
	return answer, leader, err
}

// join returns the round that the caller now belongs to, or nil if no call is running and it may make its own.
func (r *rounds[V]) join(q question) *round[V] {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.next == nil {
		r.next = map[question]*round[V]{}
	}
	next, running := r.next[q]
	if running {
		if next == nil {
			next = &round[V]{turn: make(chan struct{}, 1), done: make(chan struct{})}
		}
		next.members++
	}
	r.next[q] = next
	return next
}

// leave takes a caller out of its round. If the round has its turn and no member left, the next one starts.
func (r *rounds[V]) leave(q question, mine *round[V]) {
	r.mu.Lock()
	mine.members--
	abandoned := mine.members == 0 && len(mine.turn) > 0
	r.mu.Unlock()
	if abandoned {
		r.advance(q)
	}
}

// advance follows the end of a call, and gives the next round its turn.
func (r *rounds[V]) advance(q question) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if next := r.next[q]; next != nil && next.members > 0 {
		r.next[q] = nil
		next.turn <- struct{}{}
	} else {
		delete(r.next, q)
	}
}

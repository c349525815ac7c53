// Package await has the two ways in which iofwd waits for a state to change: by being woken, and by asking again.
package await

import (
	"context"
	"time"
)

// A Signal wakes all who wait for it. It costs nothing while nobody does. It is guarded by the same
// lock as the state that it tells of.
type Signal struct{ ch chan struct{} }

// Next returns a channel that the next Broadcast closes.
func (s *Signal) Next() <-chan struct{} {
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

// Broadcast wakes those who wait.
func (s *Signal) Broadcast() {
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// Poll calls try until it is done or fails, or ctx ends. The pauses between the calls double, up to longest.
func Poll(ctx context.Context, longest time.Duration, try func() (done bool, err error)) error {
	for pause := 100 * time.Microsecond; ; pause = min(2*pause, longest) {
		if done, err := try(); done || err != nil {
			return err
		}
		if err := Sleep(ctx, pause); err != nil {
			return err
		}
	}
}

// Sleep waits for d, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err()
}

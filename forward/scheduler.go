package forward

import (
	"sync"
	"sync/atomic"

	"github.com/iofwd/iofwd/internal/dlist"
)

// A scheduler shares the workers among the clients: they take turns, and none
// may have more than a quarter.
type scheduler struct {
	share  int
	paused atomic.Bool

	mu sync.Mutex
	// asleep has a channel for each worker that waits. The latest is woken first: its stack is still large
	// and in the processor's cache, while the collector shrinks those of workers that wait for long.
	asleep  []chan struct{}
	turns   dlist.List[queue] // those with a job that may start
	running int
	idle    chan struct{} // closed when paused and none is running
	closed  bool
}

// A queue is one client's jobs. It is guarded by scheduler.mu.
type queue struct {
	link    dlist.Node[queue]
	jobs    dlist.List[job]
	running int

	// stragglers counts the running jobs of earlier connections. Nothing starts
	// until they are done: the client may be sending them again, or have given
	// up on them and be sending what must come after.
	stragglers atomic.Int32
}

func (s *scheduler) init(workers int) {
	s.share, s.idle = max(workers/4, 1), make(chan struct{})
}

func (s *scheduler) mayRunInline(q *queue) bool { return !s.paused.Load() && q.stragglers.Load() == 0 }

func (s *scheduler) push(q *queue, j *job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	q.jobs.PushBack(&j.link)
	if s.offer(q) {
		s.wakeOne()
	}
}

func (s *scheduler) wakeOne() {
	if last := len(s.asleep) - 1; last >= 0 {
		s.asleep[last] <- struct{}{}
		s.asleep = s.asleep[:last]
	}
}

// offer gives q a turn if it has a job that may start, and reports that.
func (s *scheduler) offer(q *queue) bool {
	if q.jobs.Len() == 0 || q.running >= s.share || q.stragglers.Load() > 0 {
		q.link.Remove()
		return false
	}
	if q.link.List() == nil {
		s.turns.PushBack(&q.link)
	}
	return true
}

// restart drops the jobs of a connection that has ended, unless they have begun.
func (s *scheduler) restart(q *queue) {
	s.mu.Lock()
	var dropped []*job
	for j := q.jobs.Front(); j != nil; j = q.jobs.Front() {
		j.link.Remove()
		dropped = append(dropped, j)
	}
	q.stragglers.Store(int32(q.running))
	s.offer(q)
	s.mu.Unlock()
	for _, j := range dropped {
		c := j.conn
		j.free()
		c.leave()
	}
}

func (s *scheduler) isIdle(q *queue) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return q.running == 0
}

// next ends the worker's job from the queue done, if it had one, and waits for
// another on wake, which has room for one token. It returns nil once the scheduler is closed.
func (s *scheduler) next(done *queue, wake chan struct{}) (*queue, *job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if done != nil {
		if done.running--; done.stragglers.Load() > 0 {
			done.stragglers.Add(-1)
		}
		if s.running--; s.running == 0 && s.paused.Load() {
			close(s.idle)
		}
		s.offer(done)
	}
	for !s.closed && (s.paused.Load() || s.turns.Len() == 0) {
		s.asleep = append(s.asleep, wake)
		s.mu.Unlock()
		<-wake
		s.mu.Lock()
	}
	if s.closed {
		return nil, nil
	}
	q := s.turns.Front()
	j := q.jobs.Front()
	j.link.Remove()
	q.link.Remove()
	q.running++
	s.running++
	if s.offer(q); s.turns.Len() > 0 {
		s.wakeOne()
	}
	return q, j
}

// pause starts no more jobs, for good. The channel is closed once none runs.
func (s *scheduler) pause() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.paused.Swap(true) && s.running == 0 {
		close(s.idle)
	}
	return s.idle
}

func (s *scheduler) close() {
	s.pause()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for len(s.asleep) > 0 {
		s.wakeOne()
	}
}

func (s *Server) work() {
	wake := make(chan struct{}, 1)
	for q, j := s.scheduler.next(nil, wake); j != nil; q, j = s.scheduler.next(q, wake) {
		j.run(false)
		j.conn.finish(j)
	}
}

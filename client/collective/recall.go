package collective

import (
	"maps"
	"slices"
	"sync"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
)

// suspects is a reader's side of write-behind: it knows who may be buffering.
type suspects struct {
	file *File

	recalling sync.Mutex // a second reader must not go ahead while the first waits

	mu      sync.Mutex
	members map[int]bool
}

func (s *suspects) init() {
	s.members = map[int]bool{}
	for _, member := range s.file.group.Others() {
		s.members[member] = true
	}
}

func (s *suspects) add(member int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.members[member] = true
}

// recall returns when every write that has returned, anywhere, is at its aggregator.
func (s *suspects) recall() error {
	f := s.file
	if !f.behind.hides() || f.atomic.Load() {
		return nil
	}
	_ = f.behind.flush() // a failure stays for Sync
	s.recalling.Lock()
	defer s.recalling.Unlock()

	// They are cleared first, since one may start buffering again before its answer is read.
	s.mu.Lock()
	members := slices.Collect(maps.Keys(s.members))
	clear(s.members)
	s.mu.Unlock()
	tag := f.tags.Add(1)
	return group.Each(members, func(member int) error {
		if err := f.channel.Send(member, &forward.Message{Verb: verbRecall, Args: []int64{tag}}); err != nil {
			s.add(member)
			return err
		}
		_, err := f.channel.Await(member, tag)
		return err
	})
}

package collective

import (
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/zoidfs"
)

// Bounds of the blocks in one member's directory, and of the requests that wait there.
const maxEntries, maxQueued = 1 << 22, 1 << 18

// nobody owns a block that has not been touched.
const nobody = -1

// A directory is one member's stripe of the table of blocks. It keeps their locks, and
// under first-touch placement their owners. An entry is made when it is first needed.
//
// Locks are granted in the order of asking, so readers cannot starve a writer. Every
// call takes its locks in rising order, so no circle of waiting can form.
type directory struct {
	file *File

	mu      sync.Mutex
	entries map[int64]*entry
	queued  int
	grants  sync.WaitGroup // on their way
}

type entry struct {
	owner     int
	holders   int
	exclusive bool
	queue     []claim
}

type claim struct {
	member    int
	tag       int64 // of the letter that will grant it
	exclusive bool
}

func (e *entry) admits(c claim) bool { return e.holders == 0 || !e.exclusive && !c.exclusive }

func (e *entry) grant(c claim) {
	e.holders, e.exclusive = e.holders+1, c.exclusive
	if e.owner == nobody {
		e.owner = c.member
	}
}

// lock answers with the block's owner if the lock is free, and else with nothing.
func (d *directory) lock(from int, m *forward.Message) error {
	if len(m.Args) < 3 || !d.file.layout.has(m.Args[0]) {
		return group.ErrMalformed
	}
	block, c := m.Args[0], claim{from, m.Args[1], m.Args[2] != 0}
	d.mu.Lock()
	defer d.mu.Unlock()
	e := d.entries[block]
	if e == nil && len(d.entries) == maxEntries {
		return zoidfs.Errorf(syscall.ENOLCK, "a keeper has reached its limit of %d blocks; use larger ones, or more keepers", maxEntries)
	}
	if e == nil {
		e = &entry{owner: nobody}
		d.entries[block] = e
	}
	switch {
	case len(e.queue) == 0 && e.admits(c):
		e.grant(c)
		m.Results = append(m.Results, int64(e.owner))
	case d.queued == maxQueued:
		return zoidfs.Errorf(syscall.ENOLCK, "more than the limit of %d calls wait for locks", maxQueued)
	default:
		e.queue, d.queued = append(e.queue, c), d.queued+1
	}
	return nil
}

// unlock releases the blocks that follow its first argument. If that is not 0, they have
// moved to the sender.
func (d *directory) unlock(from int, m *forward.Message) error {
	if len(m.Args) == 0 {
		return group.ErrMalformed
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, block := range m.Args[1:] {
		e := d.entries[block]
		if e == nil || e.holders == 0 {
			return group.ErrMalformed
		}
		if e.holders--; m.Args[0] != 0 {
			e.owner = from
		}
		for ; len(e.queue) > 0 && e.admits(e.queue[0]); e.queue, d.queued = e.queue[1:], d.queued-1 {
			c := e.queue[0]
			e.grant(c)
			grant := group.Letter{Args: []int64{int64(e.owner)}}
			d.grants.Go(func() { _ = d.file.channel.Post(c.member, c.tag, grant) }) // if that fails, so has the group
		}
		if e.holders == 0 && !d.file.firstTouch() {
			delete(d.entries, block)
		}
	}
	return nil
}

// A lockSet is the locks of one call.
type lockSet struct {
	file *File
	held map[int][]int64 // by keeper
}

// take waits for a block's lock, and returns its owner.
func (s *lockSet) take(block int64, exclusive bool) (int, error) {
	f, keeper, tag := s.file, s.file.layout.keeper(block), s.file.tags.Add(1)
	asked := time.Now()
	defer func() { f.counters.lockTime.Add(int64(time.Since(asked))) }()
	m := forward.Message{Verb: verbLock, Args: []int64{block, tag, flag(exclusive)}}
	if err := f.channel.Send(keeper, &m); err != nil {
		return nobody, err
	}
	f.counters.locks.Add(1)
	if len(m.Results) == 0 {
		queued := time.Now()
		grant, err := f.channel.Await(keeper, tag)
		if f.counters.queueTime.Add(int64(time.Since(queued))); err != nil {
			return nobody, err
		}
		m.Results = grant.Args
	}
	if s.held == nil {
		s.held = map[int][]int64{}
	}
	s.held[keeper] = append(s.held[keeper], block)
	switch {
	case !f.firstTouch():
		return f.layout.owner(block), nil
	case len(m.Results) == 0 || m.Results[0] < 0 || m.Results[0] >= int64(f.layout.members):
		return nobody, group.ErrMalformed
	}
	return int(m.Results[0]), nil
}

// release gives all locks back together. If moved is set, the blocks are now this member's.
func (s *lockSet) release(moved bool) error {
	f := s.file
	err := f.sendBlocks(verbUnlock, s.held, flag(moved))
	if err != nil { // others would wait for ever
		f.group.Abort(err)
	}
	return err
}

// sendBlocks sends each member its list of blocks, in as many messages as that takes. Each begins with lead.
func (f *File) sendBlocks(verb uint8, lists map[int][]int64, lead ...int64) error {
	return group.Each(slices.Collect(maps.Keys(lists)), func(member int) error {
		for blocks := range slices.Chunk(lists[member], maxExtents) {
			if err := f.channel.Send(member, &forward.Message{Verb: verb, Args: slices.Concat(lead, blocks)}); err != nil {
				return err
			}
		}
		return nil
	})
}

func flag(set bool) int64 {
	if set {
		return 1
	}
	return 0
}

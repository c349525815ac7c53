package agent

import (
	"cmp"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// The layout of a ring: a page of control words, each in a cache line of its own, and then
// records. Head and tail count bytes for ever. A record is a ticket, a position, a length and
// the data, padded to a multiple of its header's size.
const (
	atHead    = 0   // the rank's: the records before it are complete
	atTail    = 64  // the agent's: those before it are done with
	atThrough = 128 // the agent's: not 0 while a write must not wait here
	ringStart = 4096
	header    = 32
	wrapMark  = ^uint64(0) // as a length: the next record is at the start

	// ringAge is how long a write may wait in a ring that nobody asks about.
	ringAge = time.Second
)

var errBadRing = zoidfs.Errorf(syscall.EPROTO, "the rank's ring is corrupt")

// A ring is the agent's end of one. Its backlog's lock guards it.
type ring struct {
	memory  memory
	size    uint64
	tail    uint64
	write   func(position int64, data []byte) error
	failure error // stays until a sync or close has returned it
	broken  bool

	// During a drain.
	due, head uint64
	next      record
}

type record struct {
	ticket, position uint64
	data             []byte
}

func newRing(fd int) (*ring, error) {
	m, err := mapShared(fd)
	if err == nil && (len(m) <= ringStart || len(m)%header != 0) {
		m.unmap()
		err = errBadRing
	}
	return &ring{memory: m, size: uint64(len(m) - ringStart)}, err
}

func (r *ring) setThrough(on bool) {
	var value uint64
	if on {
		value = 1
	}
	r.memory.word(atThrough).Store(value)
}

func (r *ring) corrupt() { r.broken, r.failure = true, cmp.Or(r.failure, errBadRing) }

func (r *ring) loadHead() uint64 {
	head := r.memory.word(atHead).Load()
	if head-r.tail > r.size || head%header != 0 {
		r.corrupt()
	}
	return head
}

// peek reads the next record, and reports whether there is one.
func (r *ring) peek() bool {
	for !r.broken && r.tail != r.head {
		at := r.tail % r.size
		start, room := ringStart+at, min(r.size-at, r.head-r.tail)
		switch length := r.memory.word(start + 16).Load(); {
		case length == wrapMark && room == r.size-at:
			r.tail += room
		case length > room-header:
			r.corrupt()
		default:
			r.next = record{r.memory.word(start).Load(), r.memory.word(start + 8).Load(), r.memory[start+header:][:length]}
			return true
		}
	}
	return false
}

// A backlog is the rings of all ranks on the node that write one file, through any opening.
//
// A rank takes a ticket for each record, from a counter that they all share. Records are
// written in the order of their tickets, so a write that began after another had returned
// lands after it, as it would in a local file.
type backlog struct {
	users   int // guarded by Agent.mu
	tickets memory
	fd      int
	timer   *time.Timer

	mu     sync.Mutex
	rings  []*ring
	active []*ring
}

func newBacklog() (b *backlog, err error) {
	b = new(backlog)
	b.tickets, b.fd, err = newShared(int64(unix.Getpagesize()))
	return b, err
}

func (b *backlog) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.tickets.unmap()
	_ = unix.Close(b.fd) // it holds no data
}

func (b *backlog) add(r *ring) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.rings = append(b.rings, r); b.timer == nil {
		b.timer = time.AfterFunc(ringAge, b.age)
	}
}

func (b *backlog) age() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.drainLocked(); len(b.rings) > 0 {
		b.timer.Reset(ringAge)
	} else {
		b.timer = nil
	}
}

// remove empties a ring, and returns its failure.
func (b *backlog) remove(r *ring) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.drainLocked()
	b.rings = slices.DeleteFunc(b.rings, func(other *ring) bool { return other == r })
	return r.failure
}

// drain writes every record that was complete when it was called.
func (b *backlog) drain() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.drainLocked()
}

func (b *backlog) drainLocked() {
	if len(b.rings) == 0 {
		return
	}
	// The heads cannot all be read at one moment. Whatever came before a ticket below the
	// limit is in the second reading, and the first is due whatever its tickets say.
	for _, r := range b.rings {
		r.due = r.loadHead()
	}
	limit, active := b.tickets.word(0).Load(), b.active[:0]
	ready := func(r *ring) bool { return r.peek() && (int64(r.due-r.tail) > 0 || r.next.ticket < limit) }
	for _, r := range b.rings {
		if r.head = r.loadHead(); ready(r) {
			active = append(active, r)
		}
	}
	for b.active = active; len(active) > 0; {
		first := 0
		for i, r := range active {
			if r.next.ticket < active[first].next.ticket {
				first = i
			}
		}
		r := active[first]
		if err := r.write(int64(r.next.position), r.next.data); err != nil {
			r.failure = cmp.Or(r.failure, err)
		}
		r.tail += (uint64(len(r.next.data)) + 2*header - 1) / header * header
		if r.memory.word(atTail).Store(r.tail); !ready(r) {
			active = slices.Delete(active, first, first+1)
		}
	}
	for _, r := range b.rings {
		if r.memory.word(atTail).Store(r.tail); r.failure != nil {
			r.setThrough(true) // so that its next write hears of it
		}
	}
}

// join returns the backlog of a file, which the caller must leave.
func (a *Agent) join(h zoidfs.Handle) (b *backlog, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if b = a.backlogs[h]; b == nil {
		if b, err = newBacklog(); err != nil {
			return nil, err
		}
		a.backlogs[h] = b
	}
	b.users++
	return b, nil
}

func (a *Agent) leave(h zoidfs.Handle) {
	a.mu.Lock()
	defer a.mu.Unlock()
	b := a.backlogs[h]
	if b.users--; b.users == 0 {
		delete(a.backlogs, h)
		b.close()
	}
}

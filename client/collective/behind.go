package collective

import (
	"cmp"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/internal/group"
)

const (
	// maxExtents bounds the writes in one buffer.
	maxExtents = 4096
	// bufferAge is how long a write may stay in a buffer.
	bufferAge = time.Second
	// streak is how many writes, beyond one for each reader, are sent at once before
	// it is worth telling the readers that buffering starts again.
	streak = 32
)

// writeBehind is the first stage of two: it collects small writes for each
// aggregator, whose cache is the second.
//
// Buffered bytes must not be hidden from readers. So a member that reads first
// recalls the buffers of all who may be buffering, which at the start is everybody.
// Such a writer then sends its writes at once, until it has told its readers that it
// is buffering again. A file that is only written pays nothing for this.
type writeBehind struct {
	file    *File
	size    int           // of a buffer, or 0 if there are none
	backlog group.Backlog // where writes may wait before they come here, or nil

	// mu is held while waiting for aggregators, so no handler takes it.
	mu         sync.Mutex
	outboxes   map[int]*outbox // by member
	busy       []*outbox       // those that have been used since the last flush
	timer      *time.Timer     // running while there are any
	readers    map[int]bool    // the members that count on there being none
	sentAtOnce int             // since the latest recall
	announcing bool

	recalls  sync.WaitGroup
	recalled sync.Map // the members whose recall is being answered

	failureMu sync.Mutex
	failure   error // stays until Sync has returned it
}

// An outbox is the two buffers for one aggregator. One fills while the other travels.
type outbox struct {
	member           int
	filling, leaving buffer
	left             sync.WaitGroup
	busy             bool
}

type buffer struct {
	memory  *bufpool.Buffer
	used    int
	end     int64   // in the file
	extents []int64 // offset and length of each write
}

func (w *writeBehind) init(size int) {
	f := w.file
	if f.alone() || f.mode() == os.O_RDONLY {
		return
	}
	if size > 1 && !f.firstTouch() {
		w.size = size
	}
	w.backlog, w.outboxes, w.readers = f.group.Backlog(), map[int]*outbox{}, map[int]bool{}
}

// hides reports whether any member may have writes that have not reached their aggregators.
func (w *writeBehind) hides() bool { return w.size > 0 || w.backlog != nil }

// divert tells the backlog whether there are readers. The caller holds w.mu.
func (w *writeBehind) divert() {
	if w.backlog != nil {
		w.backlog.Divert(len(w.readers) > 0 || w.announcing)
	}
}

// take buffers a write, and reports whether it did.
func (w *writeBehind) take(a Access) (bool, error) {
	if !w.hides() || w.file.atomic.Load() {
		return false, nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.mayBuffer() || len(a.Data) >= w.size {
		return false, nil
	}
	f, c := w.file, a.View.Walk(a.Position, a.size())
	for offset, length := c.Next(); length > 0; offset, length = c.Next() {
		for end := offset + length; offset < end; {
			block := offset / f.layout.block
			piece := a.cut(int(min(end, (block+1)*f.layout.block) - offset)).Data
			if member := f.layout.owner(block); member != f.group.Rank() {
				w.add(w.outboxOf(member), offset, piece)
			} else if err := f.writeExtents([]int64{offset, int64(len(piece))}, piece, false); err != nil {
				return true, err
			}
			offset += int64(len(piece))
		}
	}
	return true, w.failed()
}

// mayBuffer lets go of w.mu while it tells the readers.
func (w *writeBehind) mayBuffer() bool {
	if len(w.readers) > 0 && !w.announcing {
		if w.sentAtOnce++; w.sentAtOnce > streak+len(w.readers) {
			readers := slices.Collect(maps.Keys(w.readers))
			clear(w.readers)
			w.announcing = true
			w.mu.Unlock()
			err := group.Each(readers, func(member int) error {
				return w.file.channel.Send(member, &forward.Message{Verb: verbBuffering})
			})
			w.mu.Lock()
			w.announcing = err != nil // then it never buffers again
			w.divert()
		}
	}
	return len(w.readers) == 0 && !w.announcing
}

func (w *writeBehind) outboxOf(member int) *outbox {
	o := w.outboxes[member]
	if o == nil {
		o = &outbox{member: member}
		w.outboxes[member] = o
	}
	if !o.busy {
		if o.busy, w.busy = true, append(w.busy, o); len(w.busy) == 1 {
			w.timer = time.AfterFunc(bufferAge, func() { _ = w.flush() }) // a failure stays
		}
	}
	return o
}

func (w *writeBehind) add(o *outbox, offset int64, data []byte) {
	for b := &o.filling; len(data) > 0; {
		if b.memory == nil {
			b.memory = bufpool.Get(w.size)
		}
		n := copy(b.memory.Bytes[b.used:], data)
		if last := len(b.extents) - 2; last >= 0 && b.extents[last]+b.extents[last+1] == offset {
			b.extents[last+1] += int64(n)
		} else {
			b.extents = append(b.extents, offset, int64(n))
		}
		b.end = max(b.end, offset+int64(n))
		if b.used, offset, data = b.used+n, offset+int64(n), data[n:]; b.used == w.size || len(b.extents) == 2*maxExtents {
			w.send(o)
		}
	}
}

// send starts the filling buffer on its way, once the other has arrived: writes to
// the same bytes must not pass each other.
func (w *writeBehind) send(o *outbox) {
	if o.filling.used == 0 {
		return
	}
	o.left.Wait()
	o.filling, o.leaving = o.leaving, o.filling
	o.left.Go(func() {
		f, b := w.file, &o.leaving
		f.counters.requests.Add(1)
		f.counters.extents.Add(uint64(len(b.extents) / 2))
		m := forward.Message{Verb: verbWriteExtents, Args: b.extents, Data: [][]byte{b.memory.Bytes[:b.used]}}
		if err := f.channel.Send(o.member, &m); err != nil {
			w.fail(err)
		} else {
			f.grow(b.end)
		}
		bufpool.Put(b.memory)
		*b = buffer{extents: b.extents[:0]}
	})
}

// flush returns when the aggregators have all that was buffered, or with a failure.
func (w *writeBehind) flush() error {
	if w.size > 0 {
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, o := range w.busy {
			w.send(o)
		}
		for _, o := range w.busy {
			o.left.Wait()
			o.busy = false
			w.timer.Stop()
		}
		w.busy = w.busy[:0]
	}
	return w.failed()
}

// recall answers a reader, by mail under the tag that it has given.
func (w *writeBehind) recall(from int, m *forward.Message) error {
	if len(m.Args) == 0 || !w.hides() {
		return group.ErrMalformed
	}
	if _, twice := w.recalled.LoadOrStore(from, true); twice {
		return group.ErrMalformed
	}
	tag := m.Args[0]
	w.recalls.Go(func() {
		w.mu.Lock()
		w.readers[from], w.sentAtOnce = true, 0
		w.divert()
		w.mu.Unlock()
		if w.backlog != nil {
			w.backlog.Drain()
		}
		_ = w.flush() // a failure stays for Sync
		w.recalled.Delete(from)
		_ = w.file.channel.Post(from, tag, group.Letter{}) // if that fails, so has the group
	})
	return nil
}

func (w *writeBehind) close() {
	w.recalls.Wait()
	_ = w.flush() // only a group that has failed leaves anything
}

func (w *writeBehind) fail(err error) {
	w.failureMu.Lock()
	defer w.failureMu.Unlock()
	w.failure = cmp.Or(w.failure, err)
}

func (w *writeBehind) failed() error {
	w.failureMu.Lock()
	defer w.failureMu.Unlock()
	return w.failure
}

func (w *writeBehind) clearFailure() (err error) {
	w.failureMu.Lock()
	defer w.failureMu.Unlock()
	err, w.failure = w.failure, nil
	return err
}

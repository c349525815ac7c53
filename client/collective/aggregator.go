package collective

import (
	"context"
	"math"
	"os"
	"sync"
	"syscall"

	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

// The verbs of a file's channel, as docs/protocol.md has them. They are only ever
// appended.
const (
	verbView = group.FirstVerb + iota
	verbWrite
	verbRead
	verbWriteExtents
	verbSize
	verbRecall
	verbBuffering
	verbLock
	verbUnlock
	verbYield
	verbGather
)

// batchSize bounds the buffers in one call of the cache.
const batchSize = 4096

type commitFunc func(context.Context) error

// A service is a File as the other members see it.
type service File

func (s *service) Flush() {
	(*File)(s).awaitExchange()
	_ = s.behind.flush() // a failure stays for Sync
}

func (s *service) Handle(from int, m *forward.Message) error {
	f := (*File)(s)
	if !f.ready.Load() {
		return group.ErrMalformed
	}
	switch m.Verb {
	case verbView:
		return f.received.add(from, m)
	case verbWrite, verbRead, verbWriteExtents:
		return f.serve(from, m)
	case verbSize:
		m.Results = append(m.Results, f.size.Load())
		return nil
	case verbRecall:
		return f.behind.recall(from, m)
	case verbBuffering:
		f.suspects.add(from)
		return nil
	case verbLock:
		return f.directory.lock(from, m)
	case verbUnlock:
		return f.directory.unlock(from, m)
	case verbYield:
		return f.yield(from, m)
	case verbGather:
		return f.noteDirty(from, m)
	}
	return zoidfs.Errorf(syscall.ENOSYS, "member %d does not know request %d", f.group.Rank(), m.Verb)
}

// serve does a read or write of this member's blocks. One that may not wait can stop
// halfway, and is then done again from the start.
func (f *File) serve(from int, m *forward.Message) error {
	data, barred := m.Data[0], os.O_RDONLY
	if m.Verb == verbRead {
		data, barred = m.Into[0], os.O_WRONLY
	}
	if m.Verb == verbWriteExtents {
		if err := f.permit(barred); err != nil {
			return err
		}
		return f.writeExtents(m.Args, data, m.NoWait)
	}
	accesses, err := f.received.decode(from, m.Args, data)
	if err == nil {
		err = f.permit(barred, accesses...)
	}
	if err == nil {
		err = f.moveHere(m.Verb, accesses, m.NoWait)
	}
	if err == nil {
		m.Results = f.visited(from, accesses)
	}
	return err
}

func (f *File) moveHere(verb uint8, accesses []Access, noWait bool) (err error) {
	if verb == verbWrite {
		return f.writeHere(accesses, noWait)
	}
	_, err = f.readHere(accesses, noWait)
	return err
}

// A batch turns pieces into as few calls of the cache as their order allows.
type batch struct {
	union view.Union
	io    zoidfs.IO
}

var batches = sync.Pool{New: func() any { return new(batch) }}

func newBatch(noWait bool) *batch {
	b := batches.Get().(*batch)
	b.io.NoWait = noWait
	return b
}

func (b *batch) free() {
	b.union.Reset()
	b.reset()
	batches.Put(b)
}

func (b *batch) reset() {
	clear(b.io.Data)
	b.io = zoidfs.IO{Extents: b.io.Extents[:0], Data: b.io.Data[:0], NoWait: b.io.NoWait}
}

func (b *batch) end() int64 {
	if len(b.io.Extents) == 0 {
		return -1
	}
	return b.io.Extents[len(b.io.Extents)-1].End()
}

// add takes a piece, after handing those before it to do if it cannot join them.
func (b *batch) add(offset int64, data []byte, do func(*batch) error) error {
	if offset < b.end() || len(b.io.Data) == batchSize {
		if err := b.submit(do); err != nil {
			return err
		}
	}
	b.io.Extents = extent.Append(b.io.Extents, zoidfs.Extent{Offset: offset, Length: int64(len(data))})
	b.io.Data = append(b.io.Data, data)
	return nil
}

func (b *batch) submit(do func(*batch) error) error {
	if len(b.io.Extents) == 0 {
		return nil
	}
	defer b.reset()
	return do(b)
}

// unite hands the pieces of all accesses to do, in the order of the file.
func unite(accesses []Access, noWait bool, do func(*batch) error) error {
	b := newBatch(noWait)
	defer b.free()
	for i := range accesses {
		a := &accesses[i]
		b.union.Add(a.View.Walk(a.Position, a.size()))
	}
	for p := b.union.Next(); p.Length > 0; p = b.union.Next() {
		if err := b.add(p.Offset, accesses[p.Source].Data[p.At:][:p.Length], do); err != nil {
			return err
		}
	}
	return b.submit(do)
}

func (f *File) writeBatch(b *batch) error {
	b.io.Hint = f.hint(b.io.Extents[0].Offset)
	err := f.local.Write(f.group.Context(), &b.io)
	if err == nil && !f.atomic.Load() { // see underLocks
		f.grow(b.end())
	}
	return err
}

func (f *File) writeHere(accesses []Access, noWait bool) error {
	return unite(accesses, noWait, f.writeBatch)
}

// writeExtents writes data to pairs of offset and length, one after the other.
func (f *File) writeExtents(extents []int64, data []byte, noWait bool) error {
	b := newBatch(noWait)
	defer b.free()
	for ; len(extents) >= 2; extents = extents[2:] {
		offset, length := extents[0], extents[1]
		if offset < 0 || offset > zoidfs.MaxSize || length < 0 || length > int64(len(data)) {
			return group.ErrMalformed
		}
		if err := b.add(offset, data[:length], f.writeBatch); err != nil {
			return err
		}
		data = data[length:]
	}
	return b.submit(f.writeBatch)
}

// readHere returns the offset at which it met the end of the file, if it did. An
// aggregator knows nothing of what others have written further on, so for one that is
// a hole, and it fills the rest with zeros.
func (f *File) readHere(accesses []Access, noWait bool) (end int64, err error) {
	end = math.MaxInt64
	err = unite(accesses, noWait, func(b *batch) error {
		b.io.Hint = f.hint(b.io.Extents[0].Offset)
		n, err := f.local.Read(f.group.Context(), &b.io)
		if err != nil {
			return err
		}
		rest := iovec.Over(b.io.Data)
		for _, e := range b.io.Extents {
			got := min(n, e.Length)
			if n -= got; got < e.Length {
				end = min(end, e.Offset+got)
			}
			if !f.alone() {
				rest.Skip(int(got))
				rest.Clear(int(e.Length - got))
			}
		}
		return nil
	})
	return end, err
}

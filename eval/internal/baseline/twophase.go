package baseline

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// collectiveBuffer is how much of its domain an aggregator handles in one round.
	collectiveBuffer = 16 << 20
	maxRuns          = 4096 // in one message
)

// The verbs, whose arguments are pairs of an offset in the window and a length.
const (
	verbPut = group.FirstVerb + iota
	verbGet
)

// A window is an aggregator's collective buffer.
type window struct {
	mu      sync.Mutex
	data    []byte
	written []zoidfs.Extent
}

func (w *window) Flush() {}

// Handle only copies, so it runs on the event loop.
func (w *window) Handle(_ int, m *forward.Message) error {
	data := m.Data[0]
	if m.Verb == verbGet {
		data = m.Into[0]
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for runs := m.Args; len(runs) >= 2; runs = runs[2:] {
		at, n := runs[0], runs[1]
		if at < 0 || n < 0 || n > int64(len(data)) || at > collectiveBuffer-n {
			return group.ErrMalformed
		}
		data = data[w.copy(m.Verb == verbPut, data[:n], at):]
	}
	return nil
}

func (w *window) copy(putting bool, p []byte, at int64) int {
	place := w.first(at + int64(len(p)))[at:]
	if !putting {
		return copy(p, place)
	}
	w.written = append(w.written, zoidfs.Extent{Offset: at, Length: int64(len(p))})
	return copy(place, p)
}

func (w *window) first(n int64) []byte {
	if missing := int(n) - len(w.data); missing > 0 {
		w.data = append(w.data, make([]byte, missing)...)
	}
	return w.data[:n]
}

// request returns the write of what has been put, which leaves holes alone.
func (w *window) request(base int64) *zoidfs.IO {
	w.mu.Lock()
	defer w.mu.Unlock()
	slices.SortFunc(w.written, func(a, b zoidfs.Extent) int { return cmp.Compare(a.Offset, b.Offset) })
	req := new(zoidfs.IO)
	for rest := w.written; len(rest) > 0; {
		lo, hi := rest[0].Offset, rest[0].End()
		for ; len(rest) > 0 && rest[0].Offset <= hi; rest = rest[1:] {
			hi = max(hi, rest[0].End())
		}
		req.Extents, req.Data = append(req.Extents, zoidfs.Extent{Offset: base + lo, Length: hi - lo}), append(req.Data, w.data[lo:hi])
	}
	w.written = w.written[:0]
	return req
}

// domains divides the range of one call among the members.
type domains struct{ lo, hi, origin, size int64 }

// window returns the part of a member's domain that a round handles.
func (d domains) window(member int, round int64) (lo, hi int64) {
	start := d.origin + int64(member)*d.size
	return max(start+round*collectiveBuffer, d.lo), min(start+min((round+1)*collectiveBuffer, d.size), d.hi)
}

func (f *File) twoPhase(writing bool, accesses []Access) error {
	reach := []int64{math.MinInt64, 0, 0} // minus the start, the end, and whether there are gaps
	for _, a := range accesses {
		if len(a.Data) > 0 {
			lo, hi := bounds(a)
			reach[0], reach[1], reach[2] = max(reach[0], -lo), max(reach[1], hi), max(reach[2], hi-lo-int64(len(a.Data)))
		}
	}
	if err := f.channel.Reduce("range", group.Max, reach, nil); err != nil {
		return err
	}
	if reach[2] == 0 { // nothing interleaves, so an exchange would only cost time
		return f.independently(writing, accesses)
	}
	d := domains{lo: -reach[0], hi: reach[1], origin: -reach[0] / f.grain * f.grain}
	stride := f.grain * int64(f.group.Size())
	d.size = (d.hi - d.origin + stride - 1) / stride * f.grain
	for round := int64(0); round*collectiveBuffer < d.size; round++ {
		first, second := func() error { return f.exchange(writing, accesses, d, round) }, func() error { return f.store(writing, d, round) }
		if !writing {
			first, second = second, first
		}
		if err := f.meet(first()); err != nil {
			return err
		}
		if err := f.meet(second()); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) meet(failure error) error { return f.channel.Reduce("phase", group.Max, nil, failure) }

// store is the I/O phase.
func (f *File) store(writing bool, d domains, round int64) error {
	lo, hi := d.window(f.group.Rank(), round)
	switch {
	case lo >= hi:
		return nil
	case writing:
		return f.move(true, f.window.request(lo))
	}
	f.window.mu.Lock()
	defer f.window.mu.Unlock()
	return f.move(false, zoidfs.At(f.window.first(hi-lo), lo))
}

// exchange is the communication phase. Unlike view-based I/O, it sends the offset and
// length of every run, each time.
func (f *File) exchange(writing bool, accesses []Access, d domains, round int64) error {
	var members []int
	for i := range f.group.Size() {
		member := (f.group.Rank() + 1 + i) % f.group.Size()
		lo, hi := d.window(member, round)
		if lo < hi && slices.ContainsFunc(accesses, func(a Access) bool { return len(within(a, lo, hi).Data) > 0 }) {
			members = append(members, member)
		}
	}
	return group.Each(members, func(member int) error {
		lo, hi := d.window(member, round)
		p := parcel{file: f, member: member, writing: writing}
		for _, a := range accesses {
			if err := p.add(within(a, lo, hi), lo); err != nil {
				return err
			}
		}
		return p.send()
	})
}

// A parcel is the next message for one aggregator.
type parcel struct {
	file    *File
	member  int
	writing bool
	runs    []int64
	data    [][]byte
	bytes   int
}

func (p *parcel) add(a Access, base int64) error {
	if w := &p.file.window; p.member == p.file.group.Rank() {
		w.mu.Lock()
		defer w.mu.Unlock()
		return EachRun(a, func(run []byte, offset int64) error {
			w.copy(p.writing, run, offset-base)
			return nil
		})
	}
	for len(a.Data) > 0 {
		c, taken := a.View.Walk(a.Position, int64(min(len(a.Data), forward.MaxData-p.bytes))), 0
		for offset, n := c.Next(); n > 0 && len(p.runs) < 2*maxRuns; offset, n = c.Next() {
			p.runs, taken = append(p.runs, offset-base, n), taken+int(n)
		}
		p.data, p.bytes = append(p.data, a.Data[:taken]), p.bytes+taken
		if a.Position, a.Data = a.Position+int64(taken), a.Data[taken:]; len(a.Data) > 0 {
			if err := p.send(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *parcel) send() error {
	if p.bytes == 0 {
		return nil
	}
	m := forward.Message{Verb: verbGet, Args: p.runs, Into: p.data}
	if p.writing {
		m = forward.Message{Verb: verbPut, Args: p.runs, Data: p.data}
	}
	p.runs, p.data, p.bytes = p.runs[:0], p.data[:0], 0
	return p.file.channel.Send(p.member, &m)
}

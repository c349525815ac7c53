package collective

import (
	"errors"
	"iter"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
)

// maxSpans bounds the accesses in one request, each of which takes three arguments.
const maxSpans = 2048

// byBlock yields each block that the accesses touch, in rising order, with their
// parts in it. It seeks from block to block, and walks no view.
func byBlock(accesses []Access, size int64) iter.Seq2[int64, []Access] {
	return func(yield func(int64, []Access) bool) {
		rest, parts := slices.Clone(accesses), make([]Access, 0, len(accesses))
		for {
			rest = slices.DeleteFunc(rest, func(a Access) bool { return len(a.Data) == 0 })
			if len(rest) == 0 {
				return
			}
			block := int64(math.MaxInt64)
			for i := range rest {
				block = min(block, rest[i].View.Offset(rest[i].Position)/size)
			}
			parts = parts[:0]
			for i := range rest {
				if n := rest[i].before((block + 1) * size); n > 0 {
					parts = append(parts, rest[i].cut(n))
				}
			}
			if !yield(block, parts) {
				return
			}
		}
	}
}

// transfer moves the bytes of accesses to or from their aggregators.
func (f *File) transfer(verb uint8, accesses []Access) error {
	if f.firstTouch() {
		_, err := f.underLocks(verb, accesses, false)
		return err
	}
	d := f.newDispatch(verb)
	for block, parts := range byBlock(accesses, f.layout.block) {
		d.add(f.layout.owner(block), parts)
	}
	return d.wait()
}

// A dispatch packs what goes to each member into few requests, and sends them side
// by side. The data travels from or to the caller's memory as it lies there.
type dispatch struct {
	file    *File
	verb    uint8
	filling map[int]*request
	calls   group.Calls

	mu     sync.Mutex
	wanted []int64 // the blocks that their owners offer to give up
}

type request struct {
	spans []Access
	bytes int
}

func (f *File) newDispatch(verb uint8) *dispatch {
	return &dispatch{file: f, verb: verb, filling: map[int]*request{}}
}

func (d *dispatch) add(member int, parts []Access) {
	for _, a := range parts {
		for len(a.Data) > 0 {
			r := d.filling[member]
			if r == nil {
				r = new(request)
				d.filling[member] = r
			}
			n := min(len(a.Data), forward.MaxData-r.bytes)
			if r.spans, r.bytes = append(r.spans, a.cut(n)), r.bytes+n; r.bytes == forward.MaxData || len(r.spans) == maxSpans {
				d.launch(member)
			}
		}
	}
}

func (d *dispatch) launch(member int) {
	spans := d.filling[member].spans
	delete(d.filling, member)
	d.calls.Go(func() error { return d.request(member, spans) })
}

// launchEarlier sends what waits for other members, so that it travels while the next lock is asked for.
func (d *dispatch) launchEarlier(than int) {
	for member := range d.filling {
		if member != than {
			d.launch(member)
		}
	}
}

// wait sends what is left, and returns the first error. Each member begins with the
// one after itself, so that they do not all call the same one at once.
func (d *dispatch) wait() error {
	members := slices.Sorted(maps.Keys(d.filling))
	first, _ := slices.BinarySearch(members, d.file.group.Rank()+1)
	var err error
	for i := range members {
		if member := members[(first+i)%len(members)]; i < len(members)-1 {
			d.launch(member)
		} else {
			err = d.request(member, d.filling[member].spans)
		}
	}
	if others := d.calls.Wait(); others != nil {
		return others
	}
	return err
}

// request has one member read or write spans.
func (d *dispatch) request(member int, spans []Access) error {
	f := d.file
	if member == f.group.Rank() {
		return f.moveHere(d.verb, spans, false)
	}
	err := d.send(member, spans)
	if !errors.Is(err, errNoView) {
		return err
	}
	// The view is too large to be worth sending, or the aggregator has dropped it.
	var plain []Access
	for _, a := range spans {
		f.reintroduce(a.View, member)
		c := a.View.Walk(a.Position, a.size())
		for offset, length := c.Next(); length > 0; offset, length = c.Next() {
			if plain = append(plain, Access{view.View{}, offset, a.cut(int(length)).Data}); len(plain) == maxSpans {
				if err := d.send(member, plain); err != nil {
					return err
				}
				plain = plain[:0]
			}
		}
	}
	return d.send(member, plain)
}

func (d *dispatch) send(member int, spans []Access) (err error) {
	f, verb := d.file, d.verb
	m := forward.Message{Verb: verb, Args: make([]int64, 0, 3*len(spans))}
	data := make([][]byte, len(spans))
	for i, a := range spans {
		var id int64
		if data[i] = a.Data; a.View.Contiguous() {
			a.Position = a.View.Offset(a.Position)
			f.counters.extents.Add(1)
		} else if id, err = f.introduce(a.View, member); err != nil {
			return err
		}
		m.Args = append(m.Args, id, a.Position, a.size())
	}
	if verb == verbRead {
		m.Into = data
	} else {
		m.Data = data
	}
	f.counters.requests.Add(1)
	if err = f.channel.Send(member, &m); len(m.Results) > 0 && f.firstTouch() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.wanted = append(d.wanted, m.Results...)
	}
	return err
}

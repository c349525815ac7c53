package view

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"
)

// maxOffset bounds the offsets of a view with gaps.
const maxOffset = 1 << 62

// A View is the bytes of a file that one rank sees. They rise, and none comes
// twice. The zero View is the whole file.
type View struct {
	// tiles has no end. With a size of 0 it stands for every byte from its offset
	// on if its count is 0, and otherwise for none.
	tiles part
}

// New returns the view in which copies of t follow each other from the offset
// displacement on.
func New(displacement int64, t Type) (View, error) {
	v, err := tile(displacement, t)
	if err == nil {
		err = v.checkOrder()
	}
	if err != nil {
		return View{}, err
	}
	return v, nil
}

// ErrUnordered says that a type's bytes, or those of its copies, overlap or go
// backwards. Such a type makes no view, but can still be walked.
var ErrUnordered = errors.New("the bytes of a view must rise and must not overlap")

func tile(displacement int64, t Type) (View, error) {
	if t.err == nil && t.Size() == 0 {
		return View{part{count: math.MaxInt64}}, nil
	}
	c := checker{err: t.err}
	t.body.offset = c.add(t.body.offset, displacement)
	tiles := c.repeat(t.body, 2, t.extent)
	if c.bounds(tiles); tiles.isRun() {
		return View{part{offset: tiles.offset}}, c.err
	}
	tiles.count = math.MaxInt64
	return View{tiles}, c.err
}

func (v View) checkOrder() error {
	if lo, _ := v.tiles.first(); lo < 0 {
		return fmt.Errorf("a view cannot begin at offset %d", lo)
	}
	if !v.tiles.rises() {
		return ErrUnordered
	}
	return nil
}

// Contiguous reports whether v has no gaps.
func (v View) Contiguous() bool { return v.tiles.count == 0 }

// Check reports why the n bytes from position on cannot be used, if so. The other
// methods take only positions that pass.
func (v View) Check(position, n int64) error {
	room := math.MaxInt64 - v.tiles.offset
	if !v.Contiguous() {
		room = v.Before(maxOffset)
	}
	switch {
	case position < 0 || n < 0:
		return fmt.Errorf("negative position or length (%d, %d)", position, n)
	case n > 0 && room == 0:
		return errors.New("the view has no bytes")
	case n > 0 && n > room-position:
		return fmt.Errorf("position %d of the view is past the largest file size", position)
	}
	return nil
}

// Offset returns where the byte at position lies in the file.
func (v View) Offset(position int64) int64 { return v.rowAt(position).offset }

// Before returns how many of v's bytes lie before offset.
func (v View) Before(offset int64) (n int64) {
	p := &v.tiles
	if v.Contiguous() {
		return max(offset, p.offset) - p.offset
	}
	for offset = min(max(offset, 0), maxOffset); p.size > 0; {
		lo, _ := p.first()
		if offset <= lo {
			break
		}
		var copies int64
		if p.count > 1 {
			copies = min((offset-lo)/p.stride, p.count-1)
		}
		n, offset = n+copies*p.size, offset-p.offset-copies*p.stride
		l := p.inner
		if l == nil {
			return n + min(offset, p.size)
		}
		i := sort.Search(len(l.parts)-1, func(i int) bool {
			lo, _ := l.parts[i+1].first()
			return lo > offset
		})
		n, p = n+l.before[i], &l.parts[i]
	}
	return n
}

// A row is the rest of a run, and the equal runs that follow at one stride.
type row struct {
	offset, length   int64
	more, size, skip int64 // skip leads from the end of one to the start of the next
}

func (v *View) rowAt(position int64) row {
	p, base := &v.tiles, int64(0)
	if p.size == 0 {
		return row{offset: p.offset + position, length: math.MaxInt64}
	}
	for {
		copies := position / p.size
		base, position = base+p.offset+copies*p.stride, position-copies*p.size
		l := p.inner
		if l == nil {
			return row{offset: base + position, length: p.size - position, more: p.count - 1 - copies, size: p.size, skip: p.stride - p.size}
		}
		i, exact := slices.BinarySearch(l.before, position)
		if !exact {
			i--
		}
		p, position = &l.parts[i], position-l.before[i]
	}
}

// A Cursor walks some bytes of a view or a type. It allocates nothing, and a copy
// of it goes on by itself.
type Cursor struct {
	view          View
	position, end int64
	row           row
}

// Walk returns a cursor over the n bytes from position on.
func (v View) Walk(position, n int64) Cursor {
	c := Cursor{view: v, position: position, end: position + n}
	if n > 0 {
		c.row = v.rowAt(position)
	}
	return c
}

// Walk returns a cursor over n bytes, from position on, of copies of t that follow
// each other from 0 on. Unlike those of a view, they may come in any order.
func (t Type) Walk(position, n int64) Cursor {
	v, err := tile(0, t)
	if err != nil || t.Size() == 0 {
		return Cursor{}
	}
	return v.Walk(position, n)
}

// Next returns the next run of adjacent bytes, whole. At the end its length is 0.
func (c *Cursor) Next() (offset, length int64) {
	r := &c.row
	for offset = r.offset; c.position < c.end && r.offset == offset+length; {
		n := min(r.length, c.end-c.position)
		length, c.position = length+n, c.position+n
		switch {
		case c.position == c.end:
		case r.more > 0:
			r.offset, r.length, r.more = r.offset+r.length+r.skip, r.size, r.more-1
		default:
			*r = c.view.rowAt(c.position)
		}
	}
	return offset, length
}

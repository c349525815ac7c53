package view

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// A view is encoded as signed varints: its lists, each after those that it refers
// to, then 0, then its own part. A list is its length and its parts. A part is its
// offset, count and stride, and then the size of its run, or minus the number of
// its list, counting from 1.

var errMalformed = errors.New("the encoding is malformed")

// MarshalBinary implements [encoding.BinaryMarshaler]. It never fails.
func (v View) MarshalBinary() ([]byte, error) {
	e := encoder{numbers: map[*list]int64{}}
	e.list(v.tiles.inner)
	e.put(0)
	e.part(v.tiles)
	return e.out, nil
}

type encoder struct {
	out     []byte
	numbers map[*list]int64
}

func (e *encoder) put(values ...int64) {
	for _, v := range values {
		e.out = binary.AppendVarint(e.out, v)
	}
}

func (e *encoder) part(p part) {
	if p.inner != nil {
		p.size = -e.numbers[p.inner]
	}
	e.put(p.offset, p.count, p.stride, p.size)
}

func (e *encoder) list(l *list) {
	if l == nil || e.numbers[l] != 0 {
		return
	}
	for _, p := range l.parts {
		e.list(p.inner)
	}
	e.put(int64(len(l.parts)))
	for _, p := range l.parts {
		e.part(p)
	}
	e.numbers[l] = int64(len(e.numbers) + 1)
}

// UnmarshalBinary implements [encoding.BinaryUnmarshaler]. It checks all that [New]
// does, and takes at most 32 bytes of memory for each byte of data.
func (v *View) UnmarshalBinary(data []byte) error {
	d := decoder{in: data}
	for n := d.get(); n != 0 && d.err == nil; n = d.get() {
		d.list(n)
	}
	got := View{d.part()}
	if d.checkTiles(got.tiles); d.err == nil {
		d.fail(got.checkOrder())
	}
	if d.err != nil {
		return fmt.Errorf("cannot decode a view: %w", d.err)
	}
	*v = got
	return nil
}

type decoder struct {
	checker
	in    []byte
	lists []part // one copy of each
}

func (d *decoder) require(ok bool) bool {
	if !ok {
		d.fail(errMalformed)
	}
	return ok
}

func (d *decoder) get() int64 {
	v, n := binary.Varint(d.in)
	if d.require(n > 0) {
		d.in = d.in[n:]
	}
	return v
}

func (d *decoder) part() part {
	p := part{offset: d.get(), count: d.get(), stride: d.get(), size: d.get()}
	if p.size < 0 && d.require(p.size >= -int64(len(d.lists))) {
		l := d.lists[-p.size-1]
		p.size, p.inner = l.size, l.inner
	}
	return p
}

func (d *decoder) list(n int64) {
	if !d.require(n > 0 && n <= int64(len(d.in)/4)) {
		return
	}
	parts := make([]part, n)
	for i := range parts {
		parts[i] = d.part()
		d.require(parts[i].count > 0 && parts[i].size > 0)
	}
	d.lists = append(d.lists, d.enclose(parts))
}

func (d *decoder) checkTiles(p part) {
	d.require(len(d.in) == 0 && (p.count == math.MaxInt64 || p == part{offset: p.offset}))
	p.count = 2
	d.bounds(p)
}

// Package shapes draws random nested types for property tests, each with a model:
// the displacement of every byte, worked out from MPI's definitions alone.
package shapes

import (
	"slices"

	"pgregory.net/rapid"

	"github.com/iofwd/iofwd/client/view"
)

// A Shape is a type and its model.
type Shape struct {
	Type          view.Type
	Bytes         []int64
	Lower, Extent int64
}

// Offset returns where the byte at position lies when copies of s follow each other.
func (s Shape) Offset(position int64) int64 {
	size := int64(len(s.Bytes))
	return position/size*s.Extent + s.Bytes[position%size]
}

// model places copies of shapes.
type model struct {
	Shape
	upper  int64
	placed bool
}

func (m *model) place(at, length int64, s Shape) {
	for i := range length {
		base := at + i*s.Extent
		for _, b := range s.Bytes {
			m.Bytes = append(m.Bytes, base+b)
		}
		if !m.placed {
			m.Lower, m.upper, m.placed = base+s.Lower, base+s.Lower, true
		}
		m.Lower, m.upper = min(m.Lower, base+s.Lower), max(m.upper, base+s.Lower+s.Extent)
	}
}

func (m *model) as(t view.Type) Shape { return Shape{t, m.Bytes, m.Lower, m.upper - m.Lower} }

// A drawer draws types that have bytes. Unless it is wild, they make views.
type drawer struct {
	t    *rapid.T
	wild bool
}

// Ordered draws a type that makes a view.
func Ordered(t *rapid.T) Shape { return drawer{t, false}.shape(3) }

// Any draws a type whose bytes may overlap or go backwards.
func Any(t *rapid.T) Shape { return drawer{t, true}.shape(3) }

func (d drawer) number(lo, hi int64) int64 { return rapid.Int64Range(lo, hi).Draw(d.t, "n") }

func (d drawer) gap(most int64) int64 {
	if d.wild {
		return d.number(-most, most)
	}
	return d.number(0, most)
}

func (d drawer) shape(depth int64) Shape {
	var m model
	if depth == 0 {
		n := d.number(1, 12)
		m.place(0, n, Shape{Bytes: []int64{0}, Extent: 1})
		return m.as(view.Bytes(n))
	}
	inner := d.shape(d.number(0, depth-1))
	count, length := d.number(1, 4), d.number(1, 3)
	switch d.number(0, 8) {
	case 0:
		m.place(0, count, inner)
		return m.as(view.Contiguous(count, inner.Type))
	case 1:
		stride := length + d.gap(4)
		for i := range count {
			m.place(i*stride*inner.Extent, length, inner)
		}
		return m.as(view.Vector(count, length, stride, inner.Type))
	case 2:
		stride := length*inner.Extent + d.gap(40)
		for i := range count {
			m.place(i*stride, length, inner)
		}
		return m.as(view.HVector(count, length, stride, inner.Type))
	case 3:
		return m.as(view.Indexed(d.blocks(&m, inner.Extent, 1, inner), inner.Type))
	case 4:
		return m.as(view.HIndexed(d.blocks(&m, 1, inner.Extent, inner), inner.Type))
	case 5:
		var fields []view.Field
		for range count {
			f := view.Field{Displacement: m.upper + d.gap(9), Length: d.number(1, 2), Type: inner.Type}
			m.place(f.Displacement, f.Length, inner)
			fields, inner = append(fields, f), d.shape(d.number(0, depth-1))
		}
		return m.as(view.Struct(fields...))
	case 6:
		return d.resized(inner)
	}
	if inner.Lower != 0 && !d.wild { // or the last element would stick out of the array
		inner = d.resized(inner)
	}
	if count%2 == 0 {
		return d.subarray(inner)
	}
	return d.darray(inner)
}

func (d drawer) resized(inner Shape) Shape {
	extent := max(inner.Lower+inner.Extent+d.gap(30), 1)
	return Shape{view.Resized(inner.Type, 0, extent), inner.Bytes, 0, extent}
}

// blocks draws displacements in units of so many bytes, of which a copy takes width.
func (d drawer) blocks(m *model, unit, width int64, inner Shape) (blocks []view.Block) {
	var at int64
	for i := range d.number(1, 6) {
		b := view.Block{Displacement: at + d.gap(3), Length: d.number(max(1-i, 0), 2)}
		m.place(b.Displacement*unit, b.Length, inner)
		blocks, at = append(blocks, b), b.Displacement+b.Length*width
	}
	return blocks
}

func (d drawer) subarray(inner Shape) Shape {
	dims, sizes := make([]view.Slice, d.number(1, 3)), []int64{}
	for i := range dims {
		size := d.number(1, 4)
		start := d.number(0, size-1)
		dims[i], sizes = view.Slice{Size: size, Start: start, Length: d.number(1, size-start)}, append(sizes, size)
	}
	order := view.Order(d.number(0, 1))
	return array(view.Subarray(dims, order, inner.Type), sizes, order, inner, func(dim int, index int64) bool {
		return dims[dim].Start <= index && index < dims[dim].Start+dims[dim].Length
	})
}

func (d drawer) darray(inner Shape) Shape {
	dims := make([]view.Spread, d.number(1, 2))
	var sizes, blocks, coordinates []int64
	var rank int64
	for i := range dims {
		s := view.Spread{Size: d.number(1, 8), Ranks: d.number(1, 3), Block: d.number(0, 3)}
		block := s.Block
		if block == 0 {
			block = (s.Size + s.Ranks - 1) / s.Ranks
		}
		coordinate := d.number(0, min(s.Ranks-1, (s.Size-1)/block))
		dims[i], rank = s, rank*s.Ranks+coordinate
		sizes, blocks, coordinates = append(sizes, s.Size), append(blocks, block), append(coordinates, coordinate)
	}
	order := view.Order(d.number(0, 1))
	return array(view.Darray(rank, dims, order, inner.Type), sizes, order, inner, func(dim int, index int64) bool {
		return index/blocks[dim]%dims[dim].Ranks == coordinates[dim]
	})
}

// array goes through every element, and takes those whose indexes are all mine.
func array(t view.Type, sizes []int64, order view.Order, inner Shape, mine func(dim int, index int64) bool) Shape {
	elements, dims := int64(1), slices.Backward(sizes)
	for _, size := range sizes {
		elements *= size
	}
	if order == view.Fortran {
		dims = slices.All(sizes)
	}
	var m model
	for element := range elements {
		rest, taken := element, true
		for dim, size := range dims {
			rest, taken = rest/size, taken && mine(dim, rest%size)
		}
		if taken {
			m.place(element*inner.Extent, 1, inner)
		}
	}
	return Shape{t, m.Bytes, 0, elements * inner.Extent}
}

package view

import "slices"

// An Order says which index of an array changes fastest in the file.
type Order uint8

// The orders.
const (
	C       Order = iota // the last
	Fortran              // the first
)

// fastestFirst returns the indexes of n dimensions in that order.
func (o Order) fastestFirst(n int) []int {
	dims := make([]int, n)
	for i := range dims {
		dims[i] = i
	}
	if o == C {
		slices.Reverse(dims)
	}
	return dims
}

// A Slice is Length of a dimension's Size elements, from Start on.
type Slice struct{ Size, Start, Length int64 }

// Subarray returns a box within an array of t. Its extent is the whole array's.
func Subarray(dims []Slice, order Order, t Type) Type {
	for _, i := range order.fastestFirst(len(dims)) {
		d := dims[i]
		if d.Start < 0 || d.Length < 0 || d.Start > d.Size || d.Length > d.Size-d.Start {
			return invalid("dimension %d of a subarray has %d elements, which do not include %d from %d on", i, d.Size, d.Length, d.Start)
		}
		t = dimension(d.Size, t, Indexed([]Block{{d.Start, d.Length}}, t))
	}
	return t
}

// dimension gives some elements of a row the bounds of the whole row.
func dimension(size int64, element, some Type) Type {
	var c checker
	return c.finish(Resized(some, 0, c.mul(size, element.extent)))
}

// A Spread deals a dimension's Size elements to Ranks ranks in turn, Block at a
// time. A Block of 0 gives each rank one block, as small as will do, and Ranks of
// 1 leaves the dimension whole.
type Spread struct{ Size, Ranks, Block int64 }

// Darray returns one rank's share of an array of t that is spread over a grid of
// ranks. The grid is numbered in C's order, whatever the array's. The extent is
// the whole array's.
func Darray(rank int64, dims []Spread, order Order, t Type) Type {
	coordinates, rest := make([]int64, len(dims)), rank
	for i, d := range slices.Backward(dims) {
		if d.Size < 1 || d.Size > maxBytes || d.Ranks < 1 || d.Ranks > maxBytes || d.Block < 0 {
			return invalid("dimension %d of a darray cannot have %d elements on %d ranks in blocks of %d", i, d.Size, d.Ranks, d.Block)
		}
		coordinates[i], rest = rest%d.Ranks, rest/d.Ranks
	}
	if rank < 0 || rest > 0 {
		return invalid("rank %d is not in the darray's grid", rank)
	}
	for _, i := range order.fastestFirst(len(dims)) {
		t = dimension(dims[i].Size, t, dims[i].share(coordinates[i], t))
	}
	return t
}

func (d Spread) share(coordinate int64, t Type) Type {
	block := min(d.Block, d.Size)
	if block == 0 {
		block = (d.Size + d.Ranks - 1) / d.Ranks
	}
	whole := d.Size / block // a shorter one may follow
	var s sequence
	s.fail(t.err)
	if mine := (whole - coordinate + d.Ranks - 1) / d.Ranks; mine > 0 {
		s.place(s.mul(coordinate*block, t.extent), Vector(mine, block, min(d.Ranks, whole)*block, t))
	}
	if whole%d.Ranks == coordinate {
		s.place(s.mul(whole*block, t.extent), Contiguous(d.Size%block, t))
	}
	return s.done()
}

package workload

import (
	"fmt"
	"math"
	"slices"

	"github.com/iofwd/iofwd/client/view"
)

const double = 8

// viewOf is for types that Complete has shown to be sound.
func viewOf(t view.Type) view.View {
	v, err := view.New(0, t)
	if err != nil {
		panic(err)
	}
	return v
}

// appending is the plan that writes one more copy of t in each step.
func appending(t view.Type) Plan {
	v := viewOf(t)
	return func(step int) []Call { return []Call{{View: v, Position: int64(step) * t.Size(), Length: t.Size()}} }
}

// share returns one of so many nearly equal slices of a dimension.
func share(size, slices, index int) view.Slice {
	length, longer := size/slices, size%slices
	s := view.Slice{Size: int64(size), Start: int64(index*length + min(index, longer)), Length: int64(length)}
	if index < longer {
		s.Length++
	}
	return s
}

// grid arranges ranks in a box that is as near to a cube as can be, longest side first.
func grid(ranks, dims int) []int {
	sides := slices.Repeat([]int{1}, dims)
	for factor := ranks; ranks > 1; {
		if ranks%factor != 0 || !prime(factor) {
			factor--
			continue
		}
		sides[dims-1], ranks = sides[dims-1]*factor, ranks/factor
		slices.SortFunc(sides, func(a, b int) int { return b - a })
	}
	return sides
}

func prime(n int) bool {
	for d := 2; d*d <= n; d++ {
		if n%d == 0 {
			return false
		}
	}
	return true
}

func root(ranks int) int { return int(math.Round(math.Sqrt(float64(ranks)))) }

func checkBTIO(s Spec) error {
	cells := root(s.Ranks)
	if cells*cells != s.Ranks {
		return fmt.Errorf("BTIO needs a square number of ranks, such as %d, not %d", cells*cells, s.Ranks)
	}
	if cells > s.Side {
		return fmt.Errorf("a cube of %d points a side has room for %d ranks, not %d", s.Side, s.Side*s.Side, s.Ranks)
	}
	return nil
}

// btio cuts a cube of 5 doubles a point into √ranks cells a side. A rank has one cell in
// each layer, along a diagonal.
func btio(s Spec, rank int) Plan {
	cells := root(s.Ranks)
	fields := make([]view.Field, cells)
	for z := range fields {
		x, y := (rank+z)%cells, (rank/cells-z+cells)%cells
		box := []view.Slice{share(s.Side, cells, z), share(s.Side, cells, y), share(s.Side, cells, x)}
		fields[z] = view.Field{Length: 1, Type: view.Subarray(box, view.C, view.Bytes(5*double))}
	}
	return appending(view.Struct(fields...))
}

// tile gives each rank a tile of an array, with rows of 80 bytes.
func tile(s Spec, rank int) Plan {
	sides := grid(s.Ranks, 2)
	across, down := sides[0], sides[1]
	return appending(view.Subarray([]view.Slice{share(down*s.Side, down, rank/across), share(across, across, rank%across)}, view.C, view.Bytes(80)))
}

// s3d gives each rank a cube of a mesh. A checkpoint is a file with the arrays of
// mass, velocity, pressure and temperature, which have 11, 3, 1 and 1 components.
func s3d(s Spec, rank int) Plan {
	sides, box := grid(s.Ranks, 3), make([]view.Slice, 3)
	for dim := 2; dim >= 0; dim-- {
		box[dim], rank = share(sides[dim]*s.Side, sides[dim], rank%sides[dim]), rank/sides[dim]
	}
	component := view.Subarray(box, view.C, view.Bytes(double))
	v := viewOf(component)
	return func(step int) (calls []Call) {
		var position int64
		for _, components := range []int64{11, 3, 1, 1} {
			length := components * component.Size()
			calls, position = append(calls, Call{step, v, position, length}), position+length
		}
		return calls
	}
}

// flash gives each rank 80 to 82 blocks of a mesh. A step writes a checkpoint of 24
// variables, and two plot files with 4 of them in single precision: at the centres of the
// cells, and at their corners. Each array holds one rank's blocks after another's.
func flash(s Spec, rank int) Plan {
	const header = 2048
	var before, mine, all int64
	for r := range s.Ranks {
		blocks := int64(80 + r%3)
		if r == rank {
			before, mine = all, blocks
		}
		all += blocks
	}
	// Bytes for each block: its level, kind, neighbours, centre, size and bounds. These
	// arrays leave the large ones unaligned, as in HDF5.
	tree := []int64{4, 4, 15 * 4, 3 * double, 3 * double, 6 * double}
	cube := func(side int) int64 { return int64(side * side * side) }
	files := [][]int64{
		slices.Repeat([]int64{cube(s.Side) * double}, 24),
		slices.Repeat([]int64{cube(s.Side) * 4}, 4),
		slices.Repeat([]int64{cube(s.Side+1) * 4}, 4),
	}
	return func(step int) (calls []Call) {
		for i, arrays := range files {
			file, offset := step*len(files)+i, int64(header)
			if calls = append(calls, Call{File: file}); rank == 0 {
				calls[len(calls)-1].Length = header
			}
			for _, perBlock := range slices.Concat(tree, arrays) {
				calls = append(calls, Call{File: file, Position: offset + before*perBlock, Length: mine * perBlock})
				offset += all * perBlock
			}
		}
		return calls
	}
}

package agent

import (
	"syscall"

	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/zoidfs"
)

// A datatype comes as MPI describes it, in words, each constructor after the types that it uses:
//
//	combiner, size, lower bound, extent, number of types, number of arguments, arguments
//
// The arguments are those of the constructor in the order of its C binding, without the types.
// The bounds are the library's, so its rules for padding and markers need no copy here.
const (
	combinerNamed = iota // argument: the true extent
	combinerSame         // dup and resized
	combinerContiguous
	combinerVector
	combinerHVector
	combinerIndexed
	combinerHIndexed
	combinerIndexedBlock
	combinerHIndexedBlock
	combinerStruct
	combinerSubarray
	combinerDarray // in place of a distribution and its argument, the block or 0
)

// maxDatatype bounds a description, in bytes.
const maxDatatype = 256 << 20

var errBadDatatype = zoidfs.Errorf(syscall.EPROTO, "the description of a datatype is malformed")

func decodeType(description []byte) (view.Type, error) {
	if len(description) > maxDatatype {
		return view.Type{}, zoidfs.Errorf(syscall.E2BIG, "the description of a datatype is larger than the limit of %d bytes", maxDatatype)
	}
	rest := make([]int64, len(description)/8)
	for i := range rest {
		rest[i] = word(description, i)
	}
	var stack []view.Type
	for len(rest) >= 6 {
		combiner, size, lower, extent, types, args := rest[0], rest[1], rest[2], rest[3], rest[4], rest[5]
		if rest = rest[6:]; types < 0 || types > int64(len(stack)) || args < 0 || args > int64(len(rest)) {
			return view.Type{}, errBadDatatype
		}
		below := len(stack) - int(types)
		t, ok := construct(combiner, size, rest[:args], stack[below:])
		if err := t.Err(); err != nil {
			return t, zoidfs.Errorf(syscall.EINVAL, "%v", err)
		}
		if !ok || t.Size() != size {
			return t, errBadDatatype
		}
		stack, rest = append(stack[:below], view.Resized(t, lower, extent)), rest[args:]
	}
	if len(stack) != 1 || len(rest) > 0 {
		return view.Type{}, errBadDatatype
	}
	return stack[0], nil
}

func construct(combiner, size int64, args []int64, types []view.Type) (_ view.Type, ok bool) {
	// has reports whether there are so many arguments, with so many for each of args[at].
	has := func(fixed, at, each int) bool {
		return len(args) >= fixed && (each == 0 || int64(len(args)-fixed) == int64(each)*args[at] && args[at] >= 0 && args[at] <= int64(len(args)))
	}
	switch {
	case combiner == combinerNamed && has(1, 0, 0):
		return named(size, args[0]), true
	case combiner == combinerStruct && has(1, 0, 2) && args[0] == int64(len(types)):
		fields := make([]view.Field, len(types))
		for i, t := range types {
			fields[i] = view.Field{Length: args[1+i], Displacement: args[1+len(types)+i], Type: t}
		}
		return view.Struct(fields...), true
	case len(types) != 1:
		return view.Type{}, false
	}
	switch t := types[0]; {
	case combiner == combinerSame:
		return t, true
	case combiner == combinerContiguous && has(1, 0, 0):
		return view.Contiguous(args[0], t), true
	case combiner == combinerVector && has(3, 0, 0):
		return view.Vector(args[0], args[1], args[2], t), true
	case combiner == combinerHVector && has(3, 0, 0):
		return view.HVector(args[0], args[1], args[2], t), true
	case combiner == combinerIndexed && has(1, 0, 2):
		return view.Indexed(blocks(args[1:][:args[0]], args[1+args[0]:]), t), true
	case combiner == combinerHIndexed && has(1, 0, 2):
		return view.HIndexed(blocks(args[1:][:args[0]], args[1+args[0]:]), t), true
	case combiner == combinerIndexedBlock && has(2, 0, 1):
		return view.Indexed(blocks(args[1:2], args[2:]), t), true
	case combiner == combinerHIndexedBlock && has(2, 0, 1):
		return view.HIndexed(blocks(args[1:2], args[2:]), t), true
	case combiner == combinerSubarray && has(2, 0, 3):
		n, dims := int(args[0]), make([]view.Slice, args[0])
		for i := range dims {
			dims[i] = view.Slice{Size: args[1+i], Length: args[1+n+i], Start: args[1+2*n+i]}
		}
		return view.Subarray(dims, view.Order(args[len(args)-1]), t), true
	case combiner == combinerDarray && has(4, 2, 4):
		n, dims := int(args[2]), make([]view.Spread, args[2])
		for i := range dims {
			dims[i] = view.Spread{Size: args[3+i], Block: args[3+2*n+i], Ranks: args[3+3*n+i]}
		}
		return view.Darray(args[1], dims, view.Order(args[len(args)-1]), t), true
	}
	return view.Type{}, false
}

// named returns a predefined type. Only a pair such as MPI_SHORT_INT has a gap, before its int.
func named(size, trueExtent int64) view.Type {
	if size == 0 || trueExtent <= size {
		return view.Bytes(size)
	}
	return view.HIndexed([]view.Block{{Length: size - 4}, {Displacement: trueExtent - 4, Length: 4}}, view.Bytes(1))
}

// blocks takes a length for each displacement, or one for all.
func blocks(lengths, displacements []int64) []view.Block {
	list := make([]view.Block, len(displacements))
	for i, d := range displacements {
		list[i] = view.Block{Displacement: d, Length: lengths[min(i, len(lengths)-1)]}
	}
	return list
}

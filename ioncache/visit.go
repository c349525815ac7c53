package ioncache

import (
	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxVisit bounds the extents of a visit, and so how far one can overshoot a block's
// limit of pieces.
const maxVisit = maxPieces / 2

// A visit is the part of a request that lies in one block. The block's state is looked
// at and changed once for it, however small its extents are.
type visit struct {
	index, base int64
	extents     []zoidfs.Extent // the first and the last may stick out
	lo, hi      int64           // and are cut here
	bytes       int
}

// at returns one of the ranges, which may be empty.
func (v *visit) at(i int) extent.Range {
	e := v.extents[i]
	return extent.Range{Lo: int32(max(e.Offset, v.lo) - v.base), Hi: int32(min(e.End(), v.hi) - v.base)}
}

func (v *visit) overlaps(s extent.Set) bool {
	for i := 0; len(s) > 0 && i < len(v.extents); i++ {
		if s.Overlaps(v.at(i)) {
			return true
		}
	}
	return false
}

// A visitor cuts a request's extents into visits.
type visitor struct {
	block int64
	rest  []zoidfs.Extent
	done  int64 // the offset up to which the first of them has been visited
}

func (w *visitor) next() (v visit, ok bool) {
	for len(w.rest) > 0 && w.rest[0].Length == 0 {
		w.rest = w.rest[1:]
	}
	if len(w.rest) == 0 {
		return v, false
	}
	v.lo = max(w.rest[0].Offset, w.done)
	v.index = v.lo / w.block
	v.base = v.index * w.block
	end := v.base + w.block
	for i, e := range w.rest[:min(len(w.rest), maxVisit)] {
		if e.Offset >= end {
			break
		}
		if e.Length > 0 {
			v.extents, v.hi = w.rest[:i+1], min(e.End(), end)
			v.bytes += int(v.hi - max(e.Offset, v.lo))
		}
	}
	w.rest, w.done = w.rest[len(v.extents)-1:], v.hi
	if w.rest[0].End() == v.hi {
		w.rest = w.rest[1:]
	}
	return v, true
}

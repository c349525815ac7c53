package home

import (
	"iter"

	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/zoidfs"
)

// regionSize is what the offsets of an extent.Set can span.
const regionSize = 1 << 30

// ranges is a set of a file's bytes. The zero value is empty.
type ranges struct {
	regions map[int64]extent.Set
	count   int // of the ranges in all regions
}

// regionsOf yields the regions that e touches, and its part of each.
func regionsOf(e zoidfs.Extent) iter.Seq2[int64, extent.Range] {
	return func(yield func(int64, extent.Range) bool) {
		for index := e.Offset / regionSize; e.Length > 0 && index*regionSize < e.End(); index++ {
			base := index * regionSize
			if !yield(index, extent.Range{Lo: int32(max(e.Offset-base, 0)), Hi: int32(min(e.End()-base, regionSize))}) {
				return
			}
		}
	}
}

// add returns by how much count has changed.
func (r *ranges) add(e zoidfs.Extent) (growth int) {
	if r.regions == nil {
		r.regions = map[int64]extent.Set{}
	}
	for index, part := range regionsOf(e) {
		set := r.regions[index]
		growth -= len(set)
		set.Add(part)
		r.regions[index], growth = set, growth+len(set)
	}
	r.count += growth
	return growth
}

func (r *ranges) overlaps(e zoidfs.Extent) bool {
	for index, part := range regionsOf(e) {
		if r.regions[index].Overlaps(part) {
			return true
		}
	}
	return false
}

func overlap(a, b zoidfs.Extent) bool { return max(a.Offset, b.Offset) < min(a.End(), b.End()) }

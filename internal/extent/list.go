package extent

import (
	"iter"

	"github.com/iofwd/iofwd/zoidfs"
)

// join lengthens run by e and returns true, if e begins where run ends.
func join(run *zoidfs.Extent, e zoidfs.Extent) bool {
	if run.End() != e.Offset {
		return false
	}
	run.Length += e.Length
	return true
}

// Append adds e to a list, as part of the last extent if it begins where that ends.
func Append(list []zoidfs.Extent, e zoidfs.Extent) []zoidfs.Extent {
	if len(list) > 0 && join(&list[len(list)-1], e) {
		return list
	}
	return append(list, e)
}

// Runs yields the extents of a list, with each run of adjoining ones as one.
func Runs(list []zoidfs.Extent) iter.Seq[zoidfs.Extent] {
	return func(yield func(zoidfs.Extent) bool) {
		for rest := list; len(rest) > 0; {
			run := rest[0]
			rest = rest[1:]
			for len(rest) > 0 && join(&run, rest[0]) {
				rest = rest[1:]
			}
			if !yield(run) {
				return
			}
		}
	}
}

// In returns r as an extent of the file, for a block that begins at base.
func (r Range) In(base int64) zoidfs.Extent {
	return zoidfs.Extent{Offset: base + int64(r.Lo), Length: int64(r.Len())}
}

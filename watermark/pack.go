package watermark

import "slices"

// packSearch bounds the blocks that [Layout.Pack] looks at.
const packSearch = 256

// A Candidate is a partly dirty block that could share a request with others of its file.
type Candidate struct {
	Index   int64
	Dirty   int64 // bytes
	Follows bool  // it continues the file, and the block before it has not been stored
}

// Pack fills a write-back of scattered bytes, to save requests across a network. It is given the
// indexes of the blocks that leave anyway and the number of their dirty bytes, and returns those
// of all that leave, in rising order. It adds the blocks that next offers, until there are most
// blocks or as many dirty bytes as one block holds. No block leaves ahead of one that it follows.
func (l Layout) Pack(indexes []int64, dirty int64, most int, next func() (Candidate, bool)) []int64 {
	for looked := 0; looked < packSearch && dirty < l.Block && len(indexes) < most; looked++ {
		c, ok := next()
		if !ok {
			break
		}
		if !slices.Contains(indexes, c.Index) && (!c.Follows || slices.Contains(indexes, c.Index-1)) {
			indexes, dirty = append(indexes, c.Index), dirty+c.Dirty
		}
	}
	slices.Sort(indexes)
	return indexes
}

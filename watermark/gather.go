package watermark

// Writers is how many write-backs a cache has on their way at most.
const Writers = 8

// The blocks that are written back together where stripes give no guidance, and at most.
const usualGroup, maxGroup = 4, 16

// A Layout decides which blocks leave together.
type Layout struct {
	Block  int64 // bytes in a block
	Stripe int64 // bytes in a stripe of the back end, or 0

	// MaxGrowth, unless 0, lowers the limit of blocks in one write-back of a growing file.
	MaxGrowth int64
}

// A Neighbour is what [Layout.Gather] needs to know of a block.
type Neighbour struct {
	Ready   bool // it is full or urgent, and not on its way
	Follows bool // it continues the file, and the block before it has not been stored
}

// group returns the size of the aligned groups of blocks within which neighbours
// are written back together. No group crosses a stripe of whole blocks.
func (l Layout) group() int64 {
	if l.Stripe < l.Block || l.Stripe%l.Block != 0 {
		return usualGroup
	}
	perStripe := l.Stripe / l.Block
	n := min(perStripe, maxGroup)
	for perStripe%n != 0 {
		n--
	}
	return n
}

// growth returns the most blocks in one write-back of a growing file. Such a file has
// only one on its way, which may therefore be as large as those of all the writers together.
func (l Layout) growth() int64 {
	group := l.group()
	if l.MaxGrowth > 0 {
		return group * min(max(l.MaxGrowth/group, 1), Writers)
	}
	return Writers * max(group, usualGroup)
}

// Gather returns the blocks, from lo up to hi, that leave in one write-back. The block at
// due has been picked. It follows those from first on, or first is the same. The write
// begins with these, and takes ready neighbours along while it has fewer than most blocks.
// Only blocks that follow each other cross from one group into the next.
func (l Layout) Gather(first, due int64, most int, at func(index int64) Neighbour) (lo, hi int64) {
	group := l.group()
	start := first / group * group
	lo, hi = first, first+1
	for end := start + l.growth(); hi < end; hi++ {
		next := at(hi)
		if hi > due && (!next.Ready || hi-lo >= int64(most)) || hi >= start+group && !next.Follows {
			break
		}
	}
	for ; lo > start && hi-lo < int64(most); lo-- {
		if before := at(lo - 1); !before.Ready || before.Follows {
			break
		}
	}
	return lo, hi
}

// Passed reports whether a block with so many dirty bytes should count as full, now that its
// writer has gone through the next block and begun the one after. A writer that shares a file
// with other nodes never fills a block, and the level below can join the pieces.
func (l Layout) Passed(dirty int64) bool { return dirty >= l.Block/16 }

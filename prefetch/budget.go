package prefetch

// Flights is how many fetches may be on their way when a prefetch starts, itself included.
// So a reader's own miss finds few requests before it.
const Flights = 16

// A Budget decides how much a cache fetches that no reader is waiting for.
type Budget struct {
	Block    int64 // bytes in a block
	Capacity int   // blocks in the cache
}

// Lookahead returns how many later blocks of a long read are fetched beside the one that it missed.
func (b Budget) Lookahead() int { return min(Flights, b.Capacity/4) }

// Full reports whether so many blocks wait unread that no more should be fetched ahead.
func (b Budget) Full(unread int) bool { return unread >= b.Capacity/2 }

// Abandoned reports whether to give up an unread block, given how many blocks the cache
// has taken in since. Its reader has until the whole cache has turned over.
func (b Budget) Abandoned(since uint64) bool { return since > uint64(b.Capacity) }

// Around returns the part of a block to fetch across a network, for a read that missed its
// bytes from lo up to hi in a file of the given size. cached reports whether the block has any
// byte of a range.
//
// A whole block is too much for a random read, so the first miss fetches only the sixteenths that
// it touches, and the second fetches the block. In a file that is larger than the cache a miss
// fetches 256ths, and the block only if it follows on from cached bytes.
func (b Budget) Around(lo, hi, size int64, cached func(lo, hi int64) bool) (from, to int64) {
	grain, nearLo, nearHi := max(b.Block/16, 1), int64(0), b.Block
	if size/b.Block >= int64(b.Capacity) {
		grain = max(b.Block/256, 1)
		nearLo, nearHi = max(lo-grain, 0), hi
	}
	if cached(nearLo, nearHi) {
		return 0, b.Block
	}
	return lo / grain * grain, min((hi+grain-1)/grain*grain, b.Block)
}

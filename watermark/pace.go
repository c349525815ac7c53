package watermark

// A Pacer sizes the write-backs of a growing file, in a cache that holds only a few stripes.
// The zero Pacer is ready to use.
//
// Such a file has one write-back on its way, and its writer meanwhile fills the rest of the
// cache. Left alone, each write-back would have half of the cache and reach half as many
// servers, yet take as long as a whole one: the time of one stripe. So once the writer has
// had to wait, a single block goes next, which is quick. The writer refills the cache during
// that, and the write-back after it takes everything.
type Pacer struct {
	short bool // the next write-back is a single block
	long  bool // it takes all that is ready
}

// Landed records the end of a write-back of so many blocks, with the load just before.
func (p *Pacer) Landed(blocks int, load Load) {
	p.short, p.long = load.Starved && blocks > 1, p.short
}

// Most returns the most blocks for the file's next write-back, given the number that
// [Gauge.Due] allows. With single, the write-back has only the first block in line.
func (p *Pacer) Most(policy Policy, l Layout, load Load, allowed int) (most int, single bool) {
	fewStripes := l.Stripe >= usualGroup*l.Block && int64(policy.Capacity) < l.growth()
	switch {
	case !fewStripes || policy.IdleDepth == 0 || load.Writes > 0:
		return allowed, false
	case p.short:
		return 1, true
	case p.long:
		return policy.Capacity, false
	}
	return allowed, false
}

package watermark

// A Load is what a cache is doing at one moment.
type Load struct {
	Dirty  int // dirty blocks that are not on their way, and that nobody waits for
	Held   int // blocks with bytes that are not yet safe below
	Writes int // write-backs on their way
	Reads  int // fetches on their way that a reader waits for

	Urgent      bool // some block must go whatever the marks say, as for a commit
	Starved     bool // a caller waits for a free block
	Unreachable bool // the level below has not answered of late
}

// A Pick says which dirty block to write back next.
type Pick int

// The blocks that [Gauge.Due] picks.
const (
	PickNone   Pick = iota
	PickUrgent      // the first that became urgent
	PickOldest      // the least recently modified
	PickFull        // the least recently modified of those that are wholly dirty, if there is one
)

// Due says which block to write back now, and the most blocks that may leave in
// that write. Call it whenever the load changes.
func (g *Gauge) Due(load Load) (pick Pick, most int) {
	excess := g.Excess(load.Dirty)
	switch {
	case load.Urgent:
		return PickUrgent, g.Capacity
	case load.Unreachable && !load.Starved:
		return PickNone, 0
	case excess > 0:
		return PickOldest, excess
	case load.Starved && load.Writes == 0: // nothing else would free a block
		return PickOldest, g.Capacity
	case g.Idle(load.Writes + load.Reads):
		return PickFull, g.Capacity
	}
	return PickNone, 0
}

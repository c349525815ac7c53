package ioncache

// A file that is written front to back must grow front to back below, or its readers
// there see zeros. So a block that continues the file follows the one before it: it is
// written back after that block has landed, or behind it in the same request. A
// growing file thus has one request on its way at a time. That request takes along all
// that has become ready meanwhile, across stripes, so it is as large as the level below
// is slow. Writes within the file, and those that leave real holes, follow nothing.

// leader returns the block whose bytes must reach the level below before b's, or nil.
func (b *block) leader() *block {
	if b.follows == 0 {
		return nil
	}
	before := b.file.held[b.index-1]
	if before == nil || before.unsent() == 0 || before.unsent() > b.follows {
		return nil
	}
	return before
}

// firstInLine returns the block that must be written back first if b is to be. If that is
// on its way already, it returns nil and parks the blocks up to b.
func (fl *flusher) firstInLine(b *block) *block {
	first := b
	for leader := first.leader(); leader != nil; leader = first.leader() {
		if leader.parked || !leader.flying.empty() {
			for index := first.index; index <= b.index; index++ {
				waiting := b.file.held[index]
				waiting.parked = true
				fl.table.place(waiting)
			}
			return nil
		}
		first = leader
	}
	return first
}

// unpark queues f's parked blocks again. Call it at the end of each of f's write-backs.
func (fl *flusher) unpark(f *file) {
	parked := &f.lists[parkedList]
	for b := parked.Front(); b != nil; b = parked.Front() {
		b.parked = false
		fl.table.place(b)
	}
}

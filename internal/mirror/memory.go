package mirror

// A share is one part of the cache's memory. It borrows blocks as it needs them, and packs records into them.
type share struct {
	limit, borrowed int64
	files           int
	bytes           int64  // of the records' data
	current         *chunk // the block that is being filled, or nil
}

type chunk struct {
	rest     []byte
	size     int
	users    int
	giveBack func()
}

// A space is the memory of one record.
type space struct {
	bufs   [][]byte
	chunks []*chunk
}

// take returns room for n bytes, if there is some. It takes padding more, so that the limit also bounds what
// records need on the heap.
func (sh *share) take(n, padding int, lend func() ([]byte, func())) (sp space, ok bool) {
	for left := n + padding; left > 0; {
		if sh.current == nil || len(sh.current.rest) == 0 {
			if sh.current = sh.borrow(lend); sh.current == nil {
				sh.free(sp)
				return space{}, false
			}
		}
		c := sh.current
		part := min(left, len(c.rest))
		if data := min(part, left-padding); data > 0 {
			sp.bufs = append(sp.bufs, c.rest[:data:data])
		}
		sp.chunks, c.rest, left = append(sp.chunks, c), c.rest[part:], left-part
		c.users++
	}
	return sp, true
}

func (sh *share) borrow(lend func() ([]byte, func())) *chunk {
	if lend == nil || sh.borrowed >= sh.limit {
		return nil
	}
	block, giveBack := lend()
	if block == nil {
		return nil
	}
	sh.borrowed += int64(len(block))
	return &chunk{rest: block, size: len(block), giveBack: giveBack}
}

func (sh *share) free(sp space) {
	for _, c := range sp.chunks {
		if c.users--; c.users > 0 {
			continue
		}
		if sh.current == c {
			sh.current = nil
		}
		sh.borrowed -= int64(c.size)
		c.giveBack()
	}
}

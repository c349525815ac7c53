package view

// A Union walks the views of several ranks as one, in the order of the file, so
// that the pieces of neighbours join up. It works for any views, and needs memory
// only for each rank. The zero Union is empty, and once it has been walked to its
// end it is empty again, and keeps its memory.
type Union struct {
	cursors []Cursor
	heap    []Piece // the next of each cursor, the lowest offset first
}

// A Piece is a run of adjacent bytes in a Union.
type Piece struct {
	Offset, Length int64
	Source         int   // the cursor that it came from, in the order of adding
	At             int64 // how many bytes of that cursor came before it
}

// Add adds a cursor over a view. It must not be called in mid-walk.
func (u *Union) Add(c Cursor) {
	p := Piece{Source: len(u.cursors)}
	p.Offset, p.Length = c.Next()
	if u.cursors = append(u.cursors, c); p.Length == 0 {
		return
	}
	u.heap = append(u.heap, p)
	for i := len(u.heap) - 1; i > 0 && p.Offset < u.heap[(i-1)/2].Offset; i = (i - 1) / 2 {
		u.heap[i], u.heap[(i-1)/2] = u.heap[(i-1)/2], p
	}
}

// Next returns the piece that begins first, or at the end one of length 0. Pieces
// overlap where their views do.
func (u *Union) Next() Piece {
	if len(u.heap) == 0 {
		u.Reset()
		return Piece{}
	}
	first := u.heap[0]
	next := Piece{Source: first.Source, At: first.At + first.Length}
	if next.Offset, next.Length = u.cursors[first.Source].Next(); next.Length == 0 {
		next, u.heap = u.heap[len(u.heap)-1], u.heap[:len(u.heap)-1]
	}
	// By hand, since container/heap would allocate for each piece that it takes.
	for i, heap := 0, u.heap; i < len(heap); {
		child := 2*i + 1
		if child+1 < len(heap) && heap[child+1].Offset < heap[child].Offset {
			child++
		}
		if child >= len(heap) || next.Offset <= heap[child].Offset {
			heap[i] = next
			break
		}
		heap[i], i = heap[child], child
	}
	return first
}

// Reset empties u.
func (u *Union) Reset() {
	clear(u.cursors)
	u.cursors, u.heap = u.cursors[:0], u.heap[:0]
}

package ioncache

import "github.com/iofwd/iofwd/internal/extent"

// The bytes of a small file can come with the answer that opens it; see package rider.

// isQuietSince reports whether nothing that has happened to f here can be newer than the answer to a question.
func (f *file) isQuietSince(asked moment) bool {
	return f.unpin == nil && !f.resizing && max(f.validFrom, f.checked, f.movedAt, f.settledAt, f.resizedAt) < asked
}

// keepHead takes the first bytes of a file that has just been revalidated, if there is room for them at once.
func (ft *fetcher) keepHead(f *file, head []byte) {
	r := extent.Range{Hi: int32(min(int64(len(head)), ft.cfg.Block, f.size))}
	b := f.blocks[0]
	if b == nil {
		b, _ = ft.table.allocate(f, 0, false)
	}
	if b == nil || b.fetch.pending() {
		return
	}
	ft.table.dropStale(b, f.validFrom)
	if len(b.valid) == 0 && r.Len() > 0 {
		b.copying.Lock()
		copy(b.data[:r.Hi], head)
		b.copying.Unlock()
		b.valid.Add(r)
	}
	ft.table.place(b)
}

// Package iovec walks a list of buffers as one stream of bytes.
package iovec

// A Cursor is a position in a list of buffers, which it does not modify.
// Moving past the end panics.
type Cursor struct {
	head []byte
	rest [][]byte
}

// Over returns a cursor at the start of bufs.
func Over(bufs [][]byte) Cursor { return Cursor{rest: bufs} }

// Next passes and returns the next contiguous bytes, at least one and at most n.
func (c *Cursor) Next(n int) []byte {
	for len(c.head) == 0 {
		c.head, c.rest = c.rest[0], c.rest[1:]
	}
	p := c.head[:min(n, len(c.head))]
	c.head = c.head[len(p):]
	return p
}

// Take passes the next n bytes and appends their slices to bufs.
func (c *Cursor) Take(bufs [][]byte, n int) [][]byte {
	for n > 0 {
		p := c.Next(n)
		bufs, n = append(bufs, p), n-len(p)
	}
	return bufs
}

// Skip passes the next n bytes.
func (c *Cursor) Skip(n int) {
	for n > 0 {
		n -= len(c.Next(n))
	}
}

// Clear stores zeros in the next n bytes.
func (c *Cursor) Clear(n int) {
	for n > 0 {
		p := c.Next(n)
		clear(p)
		n -= len(p)
	}
}

// Gather fills dst from the next bytes.
func (c *Cursor) Gather(dst []byte) {
	for len(dst) > 0 {
		dst = dst[copy(dst, c.Next(len(dst))):]
	}
}

// Scatter stores src in the next bytes.
func (c *Cursor) Scatter(src []byte) {
	for len(src) > 0 {
		src = src[copy(c.Next(len(src)), src):]
	}
}

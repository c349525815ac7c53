package view

import (
	"cmp"
	"fmt"
	"slices"
)

// Limits of a type.
const (
	maxBytes = 1 << 60 // any size or displacement; a sum of several cannot overflow
	maxDepth = 64      // lists within lists
)

var (
	errTooLarge = fmt.Errorf("a type's sizes and displacements must stay within %d bytes", int64(maxBytes))
	errTooDeep  = fmt.Errorf("a type is nested deeper than the limit of %d", maxDepth)
)

// A part is count copies, stride apart, of a run of bytes or of a list. Every
// type comes down to one. Only the zero part has no bytes.
type part struct {
	offset, count, stride int64
	size                  int64 // bytes in one copy
	inner                 *list // nil for a run
}

// A list is one part after another.
type list struct {
	parts   []part
	before  []int64 // the bytes in the parts before each
	lo, hi  int64   // all bytes lie between these
	ordered bool    // they rise, and none comes twice
	forward bool    // no run begins before the one before it, though they may overlap
	last    int64   // where the last run begins
	depth   int
}

func run(offset, size int64) part {
	if size == 0 {
		return part{}
	}
	return part{offset: offset, count: 1, size: size}
}

func (p *part) total() int64 { return p.count * p.size }

func (p *part) isRun() bool { return p.count == 1 && p.inner == nil }

// first returns the bounds of the first copy's bytes.
func (p *part) first() (lo, hi int64) {
	if p.inner == nil {
		return p.offset, p.offset + p.size
	}
	return p.offset + p.inner.lo, p.offset + p.inner.hi
}

// rises reports whether the bytes rise however many copies there are.
func (p *part) rises() bool {
	lo, hi := p.first()
	return (p.inner == nil || p.inner.ordered) && (p.count == 1 || p.stride >= hi-lo)
}

// lastRun returns where the last run of the first copy begins.
func (p *part) lastRun() int64 {
	if p.inner == nil {
		return p.offset
	}
	return p.offset + p.inner.last
}

// goesForward reports whether no run begins before the one before it.
func (p *part) goesForward() bool {
	lo, _ := p.first()
	return (p.inner == nil || p.inner.forward) && (p.count == 1 || lo+p.stride >= p.lastRun())
}

// A checker does the arithmetic of building, and remembers the first error.
type checker struct{ err error }

func (c *checker) fail(err error) { c.err = cmp.Or(c.err, err) }

func fits(n int64) bool { return -maxBytes <= n && n <= maxBytes }

func (c *checker) add(a, b int64) int64 {
	if !fits(a) || !fits(b) || !fits(a+b) {
		c.fail(errTooLarge)
		return 0
	}
	return a + b
}

func (c *checker) mul(a, b int64) int64 {
	if !fits(a) || !fits(b) || a != 0 && max(b, -b) > maxBytes/max(a, -a) {
		c.fail(errTooLarge)
		return 0
	}
	return a * b
}

// bounds checks p, and returns the bounds of its bytes.
func (c *checker) bounds(p part) (lo, hi int64) {
	c.mul(p.count, p.size)
	c.add(p.offset, 0)
	lo, hi = p.first()
	reach := c.mul(max(p.count-1, 0), p.stride)
	return c.add(lo, min(reach, 0)), c.add(hi, max(reach, 0))
}

func (c *checker) finish(t Type) Type {
	c.bounds(t.body)
	if err := cmp.Or(t.err, c.err); err != nil {
		return Type{err: err}
	}
	return t
}

// repeat returns count copies of p, at least one, with as few levels as will do.
func (c *checker) repeat(p part, count, stride int64) part {
	switch {
	case count == 1 || p.count == 0:
		return p
	case p.isRun() && stride == p.size:
		return run(p.offset, c.mul(count, p.size))
	case p.count == 1:
		p.count, p.stride = count, stride
	case stride == p.count*p.stride:
		p.count = c.mul(count, p.count)
	default:
		p = c.enclose([]part{p})
		p.count, p.stride = count, stride
	}
	return p
}

// extend appends p to parts, or makes the last of them cover it.
func (c *checker) extend(parts []part, p part) []part {
	if len(parts) == 0 {
		return append(parts, p)
	}
	last := &parts[len(parts)-1]
	alike, distance := p.count == 1 && p.size == last.size && p.inner == last.inner, p.offset-last.offset
	switch {
	case last.isRun() && p.isRun() && distance == last.size:
		last.size = c.add(last.size, p.size)
	case alike && last.count == 1:
		last.count, last.stride = 2, distance
	case alike && distance == last.count*last.stride:
		last.count++
	default:
		return append(parts, p)
	}
	return parts
}

// join returns one part for all of parts.
func (c *checker) join(parts []part) part {
	switch len(parts) {
	case 0:
		return part{}
	case 1:
		return parts[0]
	}
	return c.enclose(slices.Clone(parts)) // without the room to grow
}

// enclose returns one copy of a list of parts, none of them empty.
func (c *checker) enclose(parts []part) part {
	l := &list{parts: parts, before: make([]int64, len(parts)), lo: maxBytes, hi: -maxBytes, ordered: true, forward: true, last: -maxBytes, depth: 1}
	var size int64
	for i, p := range parts {
		lo, hi := c.bounds(p)
		l.ordered = l.ordered && p.rises() && lo >= l.hi
		l.forward = l.forward && p.goesForward() && lo >= l.last
		l.last = c.add(p.lastRun(), c.mul(p.count-1, p.stride))
		l.lo, l.hi = min(l.lo, lo), max(l.hi, hi)
		l.before[i], size = size, c.add(size, c.mul(p.count, p.size))
		if p.inner != nil {
			l.depth = max(l.depth, p.inner.depth+1)
		}
	}
	if l.depth > maxDepth {
		c.fail(errTooDeep)
	}
	return part{count: 1, size: size, inner: l}
}

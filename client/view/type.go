// Package view describes which bytes of a file a rank reads and writes, as MPI
// does: a [Type] is a pattern of bytes, and a [View] repeats one along the file.
//
// A view's bytes are numbered from 0 without the gaps. Such a number is called a
// position here, and a place in the file an offset.
//
// Types and views are immutable, comparable values. They take memory for their
// description, never for their size: a subarray of a billion rows is a few words.
// A constructor that is given nonsense returns a type that holds the error and
// passes it on to whatever is built from it, so only [New] needs checking.
package view

import (
	"errors"
	"fmt"
)

// A Type is a sequence of bytes at given displacements, and an extent: the
// distance from one copy of it to the next. The zero Type is empty.
type Type struct {
	body          part
	lower, extent int64
	err           error
}

func invalid(format string, args ...any) Type { return Type{err: fmt.Errorf(format, args...)} }

// Size returns the number of bytes in t.
func (t Type) Size() int64 { return t.body.total() }

// Bounds returns t's lower bound and its extent.
func (t Type) Bounds() (lower, extent int64) { return t.lower, t.extent }

// Err returns why t could not be built, or nil.
func (t Type) Err() error { return t.err }

// CheckFiletype returns why MPI forbids t as a filetype, or nil. Its displacements
// must not be negative or decrease. In a file that may be written, its bytes must not
// overlap either. Only one copy is judged: copies may interleave.
func (t Type) CheckFiletype(writable bool) error {
	switch lo, _ := t.body.first(); {
	case t.err != nil || t.Size() == 0:
		return t.err
	case !t.body.goesForward():
		return errors.New("the displacements in a view's datatypes must not decrease")
	case lo < 0:
		return errors.New("the displacements in a view's datatypes must not be negative")
	case writable && !t.body.rises():
		return errors.New("a view's datatypes must not overlap themselves in a file that is open for writing")
	}
	return nil
}

// Bytes returns the type of n adjacent bytes, such as 8 for a float64.
func Bytes(n int64) Type {
	if n < 0 {
		return invalid("a type cannot have %d bytes", n)
	}
	var c checker
	return c.finish(Type{body: run(0, c.add(n, 0)), extent: n})
}

// Contiguous returns count copies of t.
func Contiguous(count int64, t Type) Type { return HVector(count, 1, t.extent, t) }

// Vector returns count blocks of length copies of t. The blocks begin stride
// extents of t apart.
func Vector(count, length, stride int64, t Type) Type {
	var c checker
	return c.finish(HVector(count, length, c.mul(stride, t.extent), t))
}

// HVector is [Vector] with the stride in bytes.
func HVector(count, length, stride int64, t Type) Type {
	return t.repeat(length, t.extent).repeat(count, stride)
}

func (t Type) repeat(count, stride int64) Type {
	switch {
	case t.err != nil:
		return t
	case count < 0:
		return invalid("a count or block length cannot be %d", count)
	case count == 0:
		return Type{}
	}
	var c checker
	reach := c.mul(count-1, stride)
	return c.finish(Type{
		body:  c.repeat(t.body, count, stride),
		lower: c.add(t.lower, min(reach, 0)), extent: c.add(t.extent, max(reach, -reach)),
	})
}

// A Block is Length copies of a type, from a displacement on.
type Block struct{ Displacement, Length int64 }

// Indexed returns blocks of t whose displacements count extents of t.
func Indexed(blocks []Block, t Type) Type { return indexed(blocks, t.extent, t) }

// HIndexed is [Indexed] with the displacements in bytes.
func HIndexed(blocks []Block, t Type) Type { return indexed(blocks, 1, t) }

func indexed(blocks []Block, unit int64, t Type) Type {
	s := sequence{checker: checker{err: t.err}}
	for _, b := range blocks {
		s.place(s.mul(b.Displacement, unit), Contiguous(b.Length, t))
	}
	return s.done()
}

// A Field is Length copies of Type, from a displacement in bytes on.
type Field struct {
	Displacement, Length int64
	Type                 Type
}

// Struct returns one field after another. It adds no padding: see [Resized].
func Struct(fields ...Field) Type {
	var s sequence
	for _, f := range fields {
		s.place(f.Displacement, Contiguous(f.Length, f.Type))
	}
	return s.done()
}

// Resized returns t's bytes with other bounds.
func Resized(t Type, lower, extent int64) Type {
	var c checker
	t.lower, t.extent = c.add(lower, 0), c.add(extent, 0)
	return c.finish(t)
}

// A sequence builds a type from others.
type sequence struct {
	checker
	parts        []part
	lower, upper int64
	bounded      bool
}

func (s *sequence) place(displacement int64, t Type) {
	if s.fail(t.err); s.err != nil || t == (Type{}) {
		return
	}
	lower := s.add(displacement, t.lower)
	upper := s.add(lower, t.extent)
	if s.bounded {
		lower, upper = min(lower, s.lower), max(upper, s.upper)
	}
	s.lower, s.upper, s.bounded = lower, upper, true
	if t.body.count > 0 {
		t.body.offset = s.add(t.body.offset, displacement)
		s.parts = s.extend(s.parts, t.body)
	}
}

func (s *sequence) done() Type {
	return s.finish(Type{body: s.join(s.parts), lower: s.lower, extent: s.add(s.upper, -s.lower)})
}

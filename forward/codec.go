package forward

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// A message lists its fields to a codec, which either writes or reads them, so
// the two directions cannot disagree.
type message interface{ fields(c *codec) }

// A codec turns messages into msgpack arrays and back. Fields that a reader
// does not know are skipped, and those that the writer did not know stay zero.
// After an error it does nothing more.
//
// The msgpack library allocates whatever length its input declares, and
// recurses without limit, so it is trusted only with single numbers and lengths.
type codec struct {
	out bytes.Buffer
	enc *msgpack.Encoder

	src []byte
	in  bytes.Reader
	dec *msgpack.Decoder

	reading bool
	count   int // of the innermost array: fields written, or left to read
	err     error
}

// encode returns a frame with room for its prefix, and m as its header. The
// bytes are the codec's until its next encode.
func (c *codec) encode(m message) []byte {
	if c.enc == nil {
		c.enc = msgpack.NewEncoder(&c.out)
	}
	c.reading, c.err = false, nil
	c.out.Reset()
	c.out.Write(make([]byte, prefixSize))
	c.record(func() { m.fields(c) })
	return c.out.Bytes()
}

// decode fills m, which keeps no reference to header.
func (c *codec) decode(header []byte, m message) error {
	if c.dec == nil {
		c.dec = msgpack.NewDecoder(&c.in)
	}
	c.reading, c.err, c.count, c.src = true, nil, 1, header
	c.in.Reset(header)
	c.record(func() { m.fields(c) })
	if c.err != nil {
		return fmt.Errorf("malformed header: %w", c.err)
	}
	return nil
}

// next accounts for one field, and reports whether it is there to be handled.
func (c *codec) next() bool {
	switch {
	case c.err != nil || c.reading && c.count == 0:
		return false
	case c.reading:
		c.count--
	default:
		c.count++
	}
	return true
}

// record handles an array whose fields body lists.
func (c *codec) record(body func()) {
	if !c.next() {
		return
	}
	outer := c.count
	if c.reading {
		c.count = c.length(c.dec.DecodeArrayLen())
		body()
		c.skip(c.count)
	} else {
		c.out.Write([]byte{msgpcode.Array16, 0, 0})
		at := c.out.Len() - 2
		c.count = 0
		body()
		binary.BigEndian.PutUint16(c.out.Bytes()[at:], uint16(c.count))
	}
	c.count = outer
}

// length checks a declared number of elements or bytes against what is left.
func (c *codec) length(n int, err error) int {
	if err == nil && n > c.in.Len() {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		c.err = err
		return 0
	}
	return max(n, 0)
}

func (c *codec) take() []byte {
	n := c.length(c.dec.DecodeBytesLen())
	p := c.src[len(c.src)-c.in.Len():][:n]
	_, _ = c.in.Seek(int64(n), io.SeekCurrent) // within bounds
	return p
}

func (c *codec) skip(n int) {
	for ; n > 0 && c.err == nil; n-- {
		code, err := c.dec.PeekCode()
		switch {
		case err != nil:
			c.err = err
		case msgpcode.IsFixedArray(code) || code == msgpcode.Array16 || code == msgpcode.Array32:
			n += c.length(c.dec.DecodeArrayLen())
		case msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32:
			n += 2 * c.length(c.dec.DecodeMapLen())
		case msgpcode.IsString(code) || msgpcode.IsBin(code):
			c.take()
		case msgpcode.IsExt(code):
			c.err = errors.New("extension types are not allowed")
		default:
			c.err = c.dec.Skip()
		}
	}
}

func list[T any](c *codec, s *[]T, limit int, what string, each func(*codec, *T)) {
	c.record(func() {
		if c.reading {
			if c.count > limit {
				c.err = fmt.Errorf("%d %s are more than the limit of %d", c.count, what, limit)
				return
			}
			*s = slices.Grow((*s)[:0], c.count)[:c.count]
			clear(*s)
		}
		for i := range *s {
			each(c, &(*s)[i])
		}
	})
}

func unsigned[T ~uint8 | ~uint32 | ~uint64](c *codec, v *T) {
	switch {
	case !c.next():
	case c.reading:
		var n uint64
		if n, c.err = c.dec.DecodeUint64(); uint64(T(n)) != n {
			c.err = fmt.Errorf("number %d is out of range", n)
		}
		*v = T(n)
	default:
		c.err = c.enc.EncodeUint(uint64(*v))
	}
}

func (c *codec) signed(v *int64) {
	switch {
	case !c.next():
	case c.reading:
		*v, c.err = c.dec.DecodeInt64()
	default:
		c.err = c.enc.EncodeInt(*v)
	}
}

func (c *codec) flag(v *bool) {
	switch {
	case !c.next():
	case c.reading:
		*v, c.err = c.dec.DecodeBool()
	default:
		c.err = c.enc.EncodeBool(*v)
	}
}

// text travels as binary, since names need not be UTF-8.
func (c *codec) text(v *string) {
	switch {
	case !c.next():
	case c.reading:
		*v = string(c.take())
	default:
		c.err = c.enc.EncodeBytesLen(len(*v))
		c.out.WriteString(*v)
	}
}

// fixed handles exactly len(v) bytes.
func (c *codec) fixed(v []byte) {
	switch {
	case !c.next():
	case c.reading:
		p := c.take()
		if copy(v, p); len(p) != len(v) && c.err == nil {
			c.err = fmt.Errorf("a field has %d bytes instead of %d", len(p), len(v))
		}
	default:
		c.err = c.enc.EncodeBytesLen(len(v))
		c.out.Write(v)
	}
}

func (c *codec) time(t *time.Time) {
	c.record(func() {
		seconds, nanos := t.Unix(), uint32(t.Nanosecond())
		c.signed(&seconds)
		unsigned(c, &nanos)
		if c.reading {
			*t = time.Unix(seconds, int64(nanos))
		}
	})
}

// nanos handles a time as Unix nanoseconds, where 0 stands for the zero time.
func (c *codec) nanos(t *time.Time) {
	var n int64
	if !t.IsZero() {
		n = t.UnixNano()
	}
	if c.signed(&n); c.reading && n != 0 {
		*t = time.Unix(0, n)
	}
}

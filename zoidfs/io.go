package zoidfs

import (
	"syscall"
	"time"
)

// An Extent is a range of a file's bytes.
type Extent struct {
	Offset, Length int64
}

// End returns the offset after the extent's last byte.
func (e Extent) End() int64 { return e.Offset + e.Length }

// CheckExtent accepts an extent that a file can have.
func CheckExtent(e Extent) error {
	switch {
	case e.Offset < 0 || e.Length < 0:
		return Errorf(syscall.EINVAL, "negative offset or length (%d, %d)", e.Offset, e.Length)
	case e.Length > MaxSize-e.Offset:
		return Errorf(syscall.EFBIG, "offset %d is past the largest file size", e.Offset)
	}
	return nil
}

// IO is a read or a write. The bytes of Extents, taken in order, correspond to
// the bytes of Data, taken in order; the two lists may be cut differently.
type IO struct {
	Extents []Extent // rising, and not overlapping
	Data    [][]byte

	// Reader tells concurrent readers of a file apart, so that a cache can
	// find the pattern of each.
	Reader uint64
	// Hint declares the reader's pattern instead. On a write it says that no
	// other node will write the rest of those blocks.
	Hint Hint

	// Time is when a write was made, if it has waited in a cache since, by the
	// [Clock] of the FS. It becomes the file's Mtime, unless the file has been
	// changed later. The zero Time stands for the present.
	Time time.Time
	// Verifier, unless 0, is that of earlier writes which a write continues. An
	// FS that may have lost those fails with ErrLost rather than leave a hole
	// in their place. An FS whose verifier never changes ignores it.
	Verifier uint64

	// Commit says that the writer is about to commit. An FS may then do that with the write, and the receipt
	// shows whether it has. If that commit fails, so does the write.
	Commit bool

	// NoWait makes the call fail with ErrWouldBlock rather than wait for
	// storage or the network. A write that fails so has written nothing.
	NoWait bool

	// Taker, if set, may be given a read's bytes in place of Data, by a layer that has them all in one piece.
	Taker Taker
}

// A Hint says that a reader will go on to read Length bytes at each offset
// Phase + k×Stride. For aggregator i of n with blocks of size b, that is
// {Stride: n×b, Phase: i×b, Length: b}. The zero Hint says nothing.
type Hint struct {
	Stride, Phase, Length int64
}

// At returns the request for p at one offset.
func At(p []byte, offset int64) *IO {
	return &IO{Extents: []Extent{{offset, int64(len(p))}}, Data: [][]byte{p}}
}

// Size checks the request and returns its number of bytes.
func (r *IO) Size() (int64, error) {
	var size, end, have int64
	for _, e := range r.Extents {
		if err := CheckExtent(e); err != nil {
			return 0, err
		}
		if e.Offset < end {
			return 0, Errorf(syscall.EINVAL, "extent at %d overlaps or precedes the one before it", e.Offset)
		}
		size, end = size+e.Length, e.End()
	}
	for _, p := range r.Data {
		have += int64(len(p))
	}
	if have != size {
		return 0, Errorf(syscall.EINVAL, "extents cover %d bytes, but the buffers hold %d", size, have)
	}
	return size, nil
}

// CheckSize accepts the sizes that [FS.Resize] does.
func CheckSize(size int64) error {
	switch {
	case size < 0:
		return Errorf(syscall.EINVAL, "negative size %d", size)
	case size > MaxSize:
		return syscall.EFBIG
	}
	return nil
}

// CheckAppend accepts the data that [FS.Append] does.
func CheckAppend(data []byte) error {
	if len(data) > MaxAppend {
		return Errorf(syscall.EINVAL, "append of %d bytes is larger than the limit of %d", len(data), MaxAppend)
	}
	return nil
}

// CheckEvict accepts the extents that [Evicter.Evict] does.
func CheckEvict(e Extent) error {
	if e.Offset < 0 || e.Offset > MaxSize || e.Length < 0 || e.Length > MaxEvict {
		return Errorf(syscall.EINVAL, "cannot evict %d bytes at %d: the limit is %d", e.Length, e.Offset, MaxEvict)
	}
	return nil
}

// A Span names writes by the numbers that an FS gave them, First to Last.
// Numbers rise from 1 and mean something only under one verifier, which changes
// whenever the FS may have lost unstable bytes. The zero Span is empty.
type Span struct {
	Verifier    uint64
	First, Last uint64
}

// Empty reports whether the span names no write.
func (s Span) Empty() bool { return s.First == 0 }

// Add widens s to include t. If their verifiers differ it returns false and
// leaves s alone: the writes in s may be lost.
func (s *Span) Add(t Span) bool {
	switch {
	case t.Empty():
	case s.Empty():
		*s = t
	case s.Verifier != t.Verifier:
		return false
	default:
		s.First, s.Last = min(s.First, t.First), max(s.Last, t.Last)
	}
	return true
}

// A Receipt answers a write, and tells how the file's earlier writes stand:
// those numbered above Failed and up to Stable are on stable storage.
type Receipt struct {
	Span          // this write
	Stable uint64 // no write up to this one is still on its way
	Failed uint64 // no write after this one has failed
}

// Secures reports whether the receipt proves all of s stable.
func (r Receipt) Secures(s Span) bool {
	return !r.Doubts(s) && s.Last <= r.Stable
}

// Doubts reports whether a write in s may have failed or been lost. Commit
// says whether one has, and why.
func (r Receipt) Doubts(s Span) bool {
	return !s.Empty() && (s.Verifier != r.Verifier || s.First <= r.Failed)
}

// A Taker saves a read one copy.
type Taker interface {
	// Take must not wait, and must neither change nor keep the bytes.
	Take(data []byte)
}

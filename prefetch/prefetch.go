// Package prefetch decides which blocks a cache fetches ahead of a reader, and
// how far ahead, and with a [Budget] how much a miss fetches. It is pure policy:
// it does no I/O, reads no clock and takes no lock.
//
// A reader either declares its [Pattern], as an aggregator does with its
// assignment, or has it detected: sequential after two reads, or after one at
// the start of the file, and strided after three.
package prefetch

import "math"

// A Policy holds what all readers of one cache share.
type Policy struct {
	Block    int64 // bytes in a block
	MaxDepth int   // most blocks ahead of one stream; 1 is the plain policy
}

// A Pattern is Length bytes at each offset Phase + k×Stride.
type Pattern struct {
	Stride, Phase, Length int64
}

// maxStride keeps arithmetic on declared patterns far from overflow.
const maxStride = 1 << 39

func (p Pattern) valid() bool {
	return 0 < p.Length && p.Length <= p.Stride && p.Stride <= maxStride && p.Phase >= 0
}

// from returns the first offset in the pattern that is not before offset.
func (p Pattern) from(offset int64) int64 {
	into := (offset - p.Phase%p.Stride + p.Stride) % p.Stride
	if into < p.Length {
		return offset
	}
	return offset - into + p.Stride
}

// A Stream is one run of reads. The cache tells it what became of the blocks it
// asked for, and its depth follows.
type Stream struct {
	pattern    Pattern // zero until one is known
	start, end int64   // the latest read
	gap        int64   // from the start of the read before that
	asked      int64   // every block of the pattern before this one has been asked for
	depth      int
	maxDepth   int
	used       uint64 // the reader's clock at the latest read; 0 if never
}

// Pattern returns the stream's pattern, to pass on to the level below.
func (s *Stream) Pattern() Pattern { return s.pattern }

// Used records that a prefetched block was read.
func (s *Stream) Used() { s.depth = min(2*s.depth, s.maxDepth) }

// Wasted records that a prefetched block was dropped unread.
func (s *Stream) Wasted() { s.depth = max(s.depth/2, 1) }

// A Reader follows one reader of one file, who may interleave a few streams.
// The zero Reader is ready to use.
type Reader struct {
	streams [4]Stream
	clock   uint64
}

// Read records a read from start up to end, with the reader's declared pattern
// or the zero one. It returns the stream that the read continues, or nil if
// there is no pattern to follow.
func (r *Reader) Read(p Policy, start, end int64, declared Pattern) *Stream {
	var s *Stream
	if declared.valid() {
		s = r.declare(p, declared)
	} else {
		s = r.detect(p, start, end)
	}
	if start < s.start {
		s.asked = 0 // another pass over the file
	}
	r.clock++
	s.gap, s.start, s.end, s.used = start-s.start, start, end, r.clock
	if !s.pattern.valid() {
		return nil
	}
	return s
}

func (r *Reader) declare(p Policy, pattern Pattern) *Stream {
	for i := range r.streams {
		if s := &r.streams[i]; s.pattern == pattern {
			return s
		}
	}
	return r.oldest().follow(p, pattern)
}

func (r *Reader) detect(p Policy, start, end int64) *Stream {
	sequential := Pattern{Stride: p.Block, Length: p.Block}
	var latest *Stream
	for i := range r.streams {
		s := &r.streams[i]
		if s.used == 0 {
			continue
		}
		if latest == nil || s.used > latest.used {
			latest = s
		}
		switch gap := start - s.start; {
		case s.pattern == sequential && -p.Block <= gap && start <= s.end+p.Block:
			return s // near enough: reads that were sent together may swap places
		case s.pattern.valid():
			if gap == s.pattern.Stride {
				return s
			}
		case start == s.end:
			return s.follow(p, sequential)
		case gap == s.gap && start > s.end:
			if start-s.end < p.Block { // the gaps skip no block
				return s.follow(p, sequential)
			}
			return s.follow(p, Pattern{Stride: gap, Phase: start % gap, Length: min(end-start, gap)})
		}
	}
	if start == 0 {
		return r.oldest().follow(p, sequential)
	}
	// The read may be the second of a strided stream or the first of any, so
	// it takes a new place and remembers its distance from the read before.
	from := start
	if latest != nil {
		from = latest.start
	}
	s := r.oldest()
	*s = Stream{start: from}
	return s
}

func (r *Reader) oldest() *Stream {
	oldest := &r.streams[0]
	for i := range r.streams {
		if s := &r.streams[i]; s.used < oldest.used {
			oldest = s
		}
	}
	return oldest
}

func (s *Stream) follow(p Policy, pattern Pattern) *Stream {
	*s = Stream{pattern: pattern, depth: min(2, p.MaxDepth), maxDepth: p.MaxDepth}
	return s
}

// Ahead calls fetch with the index of each block that should be on its way
// after the latest read and has not been asked for, nearest first, in a file of
// the given size. If fetch returns false there is no room, and that block is
// offered again next time.
func (s *Stream) Ahead(p Policy, size int64, fetch func(block int64) bool) {
	block := (s.end - 1) / p.Block
	for range s.depth {
		next := (block + 1) * p.Block
		if next >= min(size, math.MaxInt64-2*maxStride) {
			return
		}
		if next = s.pattern.from(next); next >= size {
			return
		}
		if block = next / p.Block; block >= s.asked {
			if !fetch(block) {
				return
			}
			s.asked = block + 1
		}
	}
}

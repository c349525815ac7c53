// Package extent keeps sets of byte ranges within one block, and joins the
// adjoining extents of a request.
package extent

import "slices"

// A Range is the bytes from Lo up to Hi.
type Range struct{ Lo, Hi int32 }

// Len returns the number of bytes in r.
func (r Range) Len() int { return int(r.Hi - r.Lo) }

// A Set holds ranges in rising order that neither overlap nor touch. The zero
// Set is empty.
type Set []Range

// after returns the index of the first range that ends after pos.
func (s Set) after(pos int32) int {
	lo, hi := 0, len(s)
	if hi == 0 || s[hi-1].Hi <= pos {
		return hi
	}
	for lo < hi {
		if mid := (lo + hi) / 2; s[mid].Hi > pos {
			hi = mid
		} else {
			lo = mid + 1
		}
	}
	return lo
}

// Add puts r into the set.
func (s *Set) Add(r Range) {
	if r.Lo >= r.Hi {
		return
	}
	i := s.after(r.Lo - 1)
	j := i
	for ; j < len(*s) && (*s)[j].Lo <= r.Hi; j++ {
		r = Range{min(r.Lo, (*s)[j].Lo), max(r.Hi, (*s)[j].Hi)}
	}
	*s = slices.Replace(*s, i, j, r)
}

// AddAll puts all of t into the set.
func (s *Set) AddAll(t Set) {
	for _, r := range t {
		s.Add(r)
	}
}

// Remove takes r out of the set.
func (s *Set) Remove(r Range) {
	i := s.after(r.Lo)
	j := i
	for j < len(*s) && (*s)[j].Lo < r.Hi {
		j++
	}
	if i == j || r.Lo >= r.Hi {
		return
	}
	rest := make([]Range, 0, 2)
	if first := (*s)[i]; first.Lo < r.Lo {
		rest = append(rest, Range{first.Lo, r.Lo})
	}
	if last := (*s)[j-1]; last.Hi > r.Hi {
		rest = append(rest, Range{r.Hi, last.Hi})
	}
	*s = slices.Replace(*s, i, j, rest...)
}

// RemoveAll takes all of t out of the set.
func (s *Set) RemoveAll(t Set) {
	for _, r := range t {
		s.Remove(r)
	}
}

// Clear empties the set. It keeps a little storage for the next use.
func (s *Set) Clear() {
	if *s = (*s)[:0]; cap(*s) > 1024 {
		*s = nil
	}
}

// Overlaps reports whether any byte of r is in the set.
func (s Set) Overlaps(r Range) bool {
	i := s.after(r.Lo)
	return i < len(s) && s[i].Lo < r.Hi && r.Lo < r.Hi
}

// Covers reports whether every byte of r is in the set.
func (s Set) Covers(r Range) bool { return s.Gap(r).Len() == 0 }

// Gap returns the first run of bytes in r that are not in the set. It is empty
// if there is none.
func (s Set) Gap(r Range) Range {
	i := s.after(r.Lo)
	if i < len(s) && s[i].Lo <= r.Lo {
		r.Lo = min(s[i].Hi, r.Hi)
		i++
	}
	if i < len(s) {
		r.Hi = min(r.Hi, s[i].Lo)
	}
	return r
}

// Bytes returns the number of bytes in the set.
func (s Set) Bytes() (n int) {
	for _, r := range s {
		n += r.Len()
	}
	return n
}

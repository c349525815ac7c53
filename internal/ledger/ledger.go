// Package ledger numbers the writes that a layer accepts and remembers which of
// them failed later, so that each writer can be told without the layer knowing
// who its writers are.
package ledger

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/iofwd/iofwd/zoidfs"
)

// maxFiles bounds the files whose failures are remembered with their causes.
const maxFiles = 4096

// A Ledger numbers writes as they are numbered in a [zoidfs.Span].
type Ledger = Of[uint64]

// Of is a ledger whose write numbers have the type N, so that its owner cannot
// mix them up with other counters. It is guarded by its owner's lock.
type Of[N ~uint64] struct {
	verifier uint64
	last     N
	failures *simplelru.LRU[zoidfs.Handle, *failure[N]]

	// forgotten covers the failures that overflowed. Any write up to it, to
	// any file, counts as lost.
	forgotten failure[N]
}

// A failure covers all of one file's failed writes, and maybe more.
type failure[N ~uint64] struct {
	first, last N
	cause       error
	told        bool // somebody has heard of the latest
}

// New returns a ledger with a verifier of its own.
func New() *Ledger { return NewOf[uint64]() }

// NewOf is New for write numbers of the type N.
func NewOf[N ~uint64]() *Of[N] {
	l := &Of[N]{verifier: rand.Uint64(), forgotten: failure[N]{cause: zoidfs.ErrLost, told: true}}
	l.failures, _ = simplelru.NewLRU[zoidfs.Handle, *failure[N]](maxFiles, nil) // fails only for a size below 1
	return l
}

// Verifier tells this ledger's write numbers from any other's.
func (l *Of[N]) Verifier() uint64 { return l.verifier }

// Next returns the number of a new write.
func (l *Of[N]) Next() N {
	l.last++
	return l.last
}

// Last returns the number of the latest write.
func (l *Of[N]) Last() N { return l.last }

// Span names the writes from first to last.
func (l *Of[N]) Span(first, last N) zoidfs.Span {
	return zoidfs.Span{Verifier: l.verifier, First: uint64(first), Last: uint64(last)}
}

// Receipt answers the writes from first to last, to a file none of whose
// writes up to stable is still on its way.
func (l *Of[N]) Receipt(h zoidfs.Handle, first, last, stable N) zoidfs.Receipt {
	r := zoidfs.Receipt{Span: l.Span(first, last), Stable: uint64(stable), Failed: uint64(l.forgotten.last)}
	if f, ok := l.failures.Peek(h); ok {
		r.Failed = max(r.Failed, uint64(f.last))
	}
	return r
}

// Fail records that writes to h from first to last have failed.
func (l *Of[N]) Fail(h zoidfs.Handle, first, last N, cause error) {
	if old, ok := l.failures.Peek(h); ok {
		first, last = min(first, old.first), max(last, old.last)
	} else if l.failures.Len() == maxFiles {
		_, old, _ := l.failures.RemoveOldest()
		l.forgotten.last = max(l.forgotten.last, old.last)
		l.forgotten.told = l.forgotten.told && old.told
	}
	l.failures.Add(h, &failure[N]{first: first, last: last, cause: cause})
}

// Check returns the reason why a write to h in s did not reach storage, if any.
func (l *Of[N]) Check(h zoidfs.Handle, s zoidfs.Span) error {
	if s.Empty() || s.First > s.Last {
		return nil
	}
	if s.Verifier != l.verifier {
		return zoidfs.ErrLost
	}
	if f, ok := l.failures.Peek(h); ok && N(s.First) <= f.last && f.first <= N(s.Last) {
		f.told = true
		return f.cause
	}
	if N(s.First) <= l.forgotten.last {
		return zoidfs.ErrLost
	}
	return nil
}

// Excuse notes that h was removed, so that Untold passes over its failure.
func (l *Of[N]) Excuse(h zoidfs.Handle) {
	if f, ok := l.failures.Peek(h); ok {
		f.told = true
	}
}

// Untold returns, once, the failures that no Check has returned.
func (l *Of[N]) Untold() error {
	var causes []error
	for _, f := range append(l.failures.Values(), &l.forgotten) {
		if !f.told {
			causes, f.told = append(causes, f.cause), true
		}
	}
	if len(causes) > 1 {
		return fmt.Errorf("%w (the first of %d files that failed)", causes[0], len(causes))
	}
	return errors.Join(causes...)
}

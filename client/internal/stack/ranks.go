package stack

import (
	"time"

	"github.com/iofwd/iofwd/client/internal/sharing"
	"github.com/iofwd/iofwd/zoidfs"
)

// BeRanks makes f an opening by a rank, until its release. See [sharing.File.AddRank].
func (f *File) BeRanks(writer bool, onRecall func()) {
	f.opened.claim.AddRank(writer, onRecall)
	f.removeRank = func() { f.opened.claim.RemoveRank(writer) }
}

// AsRank treats a file as if a rank had it open for writing, until done is called. That is for a rank's truncate of a
// file that it has not opened yet.
func (s *Stack) AsRank(h zoidfs.Handle) (done func()) {
	claim := s.claims.Open(h)
	claim.AddRank(true, nil)
	return func() {
		claim.RemoveRank(true)
		claim.Close()
	}
}

// Caching is [sharing.File.Caching]. A file that is not open may not be cached.
func (s *Stack) Caching(h zoidfs.Handle) (grant uint64, left time.Duration) {
	if claim := s.claims.Find(h); claim != nil {
		return claim.Caching()
	}
	return 0, 0
}

// ranked returns the claim on a file that ranks have open, or nil.
func (s *Stack) ranked(h zoidfs.Handle) *sharing.File {
	if claim := s.claims.Find(h); claim != nil && claim.IsRanked() {
		return claim
	}
	return nil
}

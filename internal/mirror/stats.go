package mirror

import (
	"cmp"
	"errors"
	"slices"
)

// maxRefused bounds the files in Stats.Refused.
const maxRefused = 4

// Stats holds a Store's levels and counters.
type Stats struct {
	Partner string `json:"partner"` // the address to which copies go, or would; empty if there is none
	Limit   int64  `json:"limit_bytes"`

	// Bytes are those that this node has still to store, and CopyBytes those that it holds in case another is lost.
	Bytes     int64 `json:"mirrored_bytes"`
	Files     int   `json:"mirrored_files"`
	CopyBytes int64 `json:"copy_bytes"`

	StoredBytes uint64 `json:"stored_bytes"`
	Takeovers   uint64 `json:"takeovers"`

	// Refused has the first few of the files that the back end does not take.
	RefusedFiles int       `json:"refused_files"`
	Refused      []Refusal `json:"refused"`
}

// A Refusal is a file whose mirrored bytes cannot be stored.
type Refusal struct {
	Path  string `json:"path"`
	Bytes int64  `json:"bytes"`
	Cause string `json:"cause"`
}

// Stats returns the present levels and counters.
func (s *Store) Stats() Stats {
	n, state, err := s.member()
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := Stats{Limit: s.forOwn.limit, StoredBytes: s.storedBytes, Takeovers: s.takeovers, Refused: []Refusal{}}
	if err == nil && n.Lend != nil {
		id := s.choosePartner(state)
		if s.own != nil && s.own.takesRecords() {
			id = s.own.partner
		}
		partner, _ := state.View.Find(id)
		stats.Partner = partner.Address
	}
	for lg := range s.eachLog() {
		switch {
		case len(lg.records) == 0:
		case lg.in.role == copying:
			stats.CopyBytes += lg.bytes
		default:
			stats.Bytes += lg.bytes
			stats.Files++
		}
		if lg.failure != nil {
			stats.Refused = append(stats.Refused, Refusal{tail(lg.path), lg.bytes, tail(errors.Unwrap(lg.failure).Error())})
		}
	}
	slices.SortFunc(stats.Refused, func(a, b Refusal) int { return cmp.Compare(a.Path, b.Path) })
	stats.RefusedFiles, stats.Refused = len(stats.Refused), stats.Refused[:min(len(stats.Refused), maxRefused)]
	return stats
}

// tail keeps a text short enough for a status.
func tail(text string) string {
	const longest = 200
	if len(text) <= longest {
		return text
	}
	return "…" + text[len(text)-longest:]
}

// Trouble names a file whose mirrored bytes the back end refuses, and the cause. It is nil if there is none.
func (s *Store) Trouble() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.firstFailure()
}

// firstFailure needs s.mu.
func (s *Store) firstFailure() error {
	for lg := range s.failing {
		return lg.failure
	}
	return nil
}

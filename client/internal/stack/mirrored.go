package stack

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/client/internal/sharing"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxUnstored bounds the files that are remembered for the next drain. Past it, a close waits until one of them is stored.
const maxUnstored = 1 << 16

// statusPatience is how long MirroredBytes waits for the I/O node.
const statusPatience = time.Second

// Mirror makes closing f wait only until two I/O nodes have its bytes. It comes before the first write. Group is 0, or a
// number that only the members of one collective open have.
func (f *File) Mirror(group uint64) {
	f.mirrored, f.group = true, group
}

// An unstored file may have mirrored bytes that the back end lacks.
type unstored struct {
	since  time.Time // by the I/O node's clock; no such write is older
	change uint64    // the number of the latest, or of the commit that sent it
	stored bool      // nothing has been committed since the back end had all, but the file is open
}

// noteUnstored comes before f's first write, and after each commit that does not wait for the back end. It returns a
// file to wait for if too many are noted.
func (f *File) noteUnstored() (other zoidfs.Handle, tooMany bool) {
	s, now := f.stack, f.stack.recovery.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.commits++
	s.unstored[f.handle] = unstored{since: cmp.Or(s.unstored[f.handle].since, now), change: s.commits}
	for other = range s.unstored {
		break
	}
	return other, len(s.unstored) > maxUnstored
}

// Unmirror makes closing f wait for the back end, although the stack closes mirrored. It comes before the first write.
func (f *File) Unmirror() { f.mirrored = false }

// ClosesMirrored reports whether files are mirrored unless they are told otherwise.
func (s *Stack) ClosesMirrored() bool { return s.closeMirrored }

// UndrainedFiles counts the files that have been mirrored since the latest Drain. The back end may not have them yet.
func (s *Stack) UndrainedFiles() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.unstored)
}

// MirroredBytes returns what the I/O node has still to store for all its clients, if some of that may be this one's.
func (s *Stack) MirroredBytes(ctx context.Context) (int64, error) {
	if s.UndrainedFiles() == 0 {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(ctx, statusPatience)
	defer cancel()
	var status struct {
		Mirrors struct {
			Bytes int64 `json:"mirrored_bytes"`
		} `json:"mirrors"`
	}
	text, err := s.recovery.Status(ctx)
	if err == nil {
		err = json.Unmarshal(text, &status)
	}
	return status.Mirrors.Bytes, err
}

// afterCommit follows a commit of f, which may have left bytes in the I/O nodes' memory. With mustStore it waits until
// the back end has them. Otherwise the next drain will.
func (f *File) afterCommit(ctx context.Context, mustStore bool) error {
	s := f.stack
	switch {
	case !f.opened.claim.IsMirrored():
		return nil
	case mustStore: // the commit is for a change of size that no log has followed
		return cmp.Or(s.awaitStored(ctx, f.handle), s.recovery.Commit(ctx, f.handle, zoidfs.Span{}))
	}
	if other, tooMany := f.noteUnstored(); tooMany {
		_ = s.awaitForDrain(ctx, other) // the file stays noted
	}
	return nil
}

// awaitStored reports dropped bytes once. Its errors name the file.
func (s *Stack) awaitStored(ctx context.Context, h zoidfs.Handle) error {
	s.mu.Lock()
	before, now := s.unstored[h], s.recovery.Now()
	s.mu.Unlock()
	err := s.claims.AwaitStored(ctx, h, cmp.Or(before.since, now))
	if err != nil && !errors.Is(err, sharing.ErrDropped) {
		return err
	}
	if err != nil {
		now = s.recovery.Now()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch after := s.unstored[h]; {
	case s.opened[h] != nil || after.change != before.change: // more may have been mirrored meanwhile
		s.unstored[h] = unstored{now, after.change, after.change == before.change}
	default:
		delete(s.unstored, h)
	}
	return err
}

// awaitForDrain is awaitStored, except that it keeps the news of dropped bytes until a drain has returned it.
func (s *Stack) awaitForDrain(ctx context.Context, h zoidfs.Handle) error {
	err := s.awaitStored(ctx, h)
	if !errors.Is(err, sharing.ErrDropped) {
		return err
	}
	s.log.Error("a closed file was not stored", "cause", err)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropped = cmp.Or(s.dropped, err)
	return nil
}

// Drain is CommitAll, and also waits until the back end has the files that were closed mirrored.
func (s *Stack) Drain(ctx context.Context) error {
	uncommitted := s.CommitAll(ctx)
	s.mu.Lock()
	handles := slices.Collect(maps.Keys(s.unstored))
	s.mu.Unlock()
	var group errgroup.Group
	group.SetLimit(parallelCommits)
	for _, h := range handles {
		group.Go(func() error { return s.awaitForDrain(ctx, h) })
	}
	refused := group.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	dropped := s.dropped
	s.dropped = nil
	if dropped == nil {
		return cmp.Or(uncommitted, refused)
	}
	return errors.Join(dropped, uncommitted, refused)
}

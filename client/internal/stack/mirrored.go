package stack

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/zoidfs"
)

// maxUnstored bounds the files that are remembered for the next drain. Past it, a close waits until one of them is stored.
const maxUnstored = 1 << 16

// Mirror makes closing f wait only until two I/O nodes have its bytes. It comes before the first write. Group is 0, or a
// number that only the members of one collective open have.
func (f *File) Mirror(group uint64) {
	f.mirrored, f.group = true, group
}

// afterCommit follows a commit of f, which may have left bytes in the I/O nodes' memory. With mustStore it waits until
// the back end has them. Otherwise the next drain will.
func (f *File) afterCommit(ctx context.Context, mustStore bool) error {
	s := f.stack
	switch {
	case !f.opened.claim.IsMirrored():
		return nil
	case mustStore:
		return s.recovery.Commit(ctx, f.handle, zoidfs.Span{})
	}
	s.mu.Lock()
	s.commits++
	s.unstored[f.handle] = s.commits
	var other zoidfs.Handle
	for other = range s.unstored {
		break
	}
	full := len(s.unstored) > maxUnstored
	s.mu.Unlock()
	if full {
		_ = s.awaitStored(ctx, other) // the file stays for a drain to report
	}
	return nil
}

func (s *Stack) awaitStored(ctx context.Context, h zoidfs.Handle) error {
	s.mu.Lock()
	commit := s.unstored[h]
	s.mu.Unlock()
	if err := s.claims.AwaitStored(ctx, h); err != nil {
		return err // it names the file
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unstored[h] == commit {
		delete(s.unstored, h)
	}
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
		group.Go(func() error { return s.awaitStored(ctx, h) })
	}
	return cmp.Or(uncommitted, group.Wait())
}

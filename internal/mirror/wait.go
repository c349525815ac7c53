package mirror

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxEntries bounds the logs that a node knows of.
const maxEntries = 1 << 18

// addEntry and dropEntry need s.mu.
func (s *Store) addEntry(e entry) {
	if s.entries[e.file] == nil {
		s.entries[e.file] = map[logID]entry{}
	}
	if _, known := s.entries[e.file][e.id]; !known {
		s.entries[e.file][e.id] = e
		s.entryCount.Add(1)
	}
}

func (s *Store) dropEntry(e entry) {
	if _, known := s.entries[e.file][e.id]; !known {
		return
	}
	s.closedAt[e.file[len(e.file)-1]].Store(int64(time.Since(s.born)))
	s.entryCount.Add(-1)
	if delete(s.entries[e.file], e.id); len(s.entries[e.file]) == 0 {
		delete(s.entries, e.file)
	}
}

func (s *Store) entriesWhere(match func(entry) bool) (found []entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, entries := range s.entries {
		for _, e := range entries {
			if match(e) {
				found = append(found, e)
			}
		}
	}
	return found
}

// entriesOf returns a file's logs on all nodes. With noWait it fails if it would have to ask for them.
func (s *Store) entriesOf(ctx context.Context, h zoidfs.Handle, noWait bool) ([]entry, error) {
	if place := s.learned.Load(); place == nil || place.Expired() {
		if noWait {
			return nil, zoidfs.ErrWouldBlock
		}
		if err := claim.Persist(ctx, func() error { return s.learn(ctx) }); err != nil {
			return nil, err
		}
	}
	if s.entryCount.Load() == 0 {
		return nil, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.entries[h])), nil
}

// learn finds the logs that were announced while this node was no member. One that is none now can go on only for
// as long as there are no marks.
func (s *Store) learn(ctx context.Context) error {
	n := s.node.Load()
	if n == nil {
		return claim.Later("the I/O node has lost its back end")
	}
	state := n.Roster.State()
	if !state.IsMember() {
		if err := s.readMarksSince(n, time.Now().Add(-markDelay)); err != nil {
			return err
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if len(s.marks) > 0 {
			return claim.Later("the I/O node has no place among the members, and some have mirrored bytes")
		}
		return nil
	}
	select {
	case s.learning <- struct{}{}:
		defer func() { <-s.learning }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if s.learned.Load() == state.Place {
		return nil
	}
	if err := s.readMarks(n); err != nil {
		return err
	}
	var foreign []mark
	s.mu.Lock()
	for id, known := range s.marks {
		// A partner need not ask: a log that it has not heard of has no record that a writer relies on.
		if s.streams[id] == nil {
			foreign = append(foreign, known.mark)
		}
	}
	s.mu.Unlock()
	for _, m := range foreign {
		if err := s.fetchList(ctx, m, state.View.Epoch); err != nil {
			return claim.Later("another I/O node may have mirrored bytes: %v", err)
		}
	}
	s.learned.Store(state.Place)
	return nil
}

// isShutOut reports whether the node has had no place for long, as when it was started on a full back end. It then
// shows names and attributes as the back end has them, or nobody could remove a file through it.
func (s *Store) isShutOut() bool {
	from := s.placelessFrom.Load()
	return from != 0 && time.Since(s.born)-time.Duration(from) > 3*s.cfg.Lease
}

// A status is how a log stands.
type status struct {
	last, stored int64 // equal if it has no records
	failures     int64
	size         int64
	mtime        time.Time
}

// toWriter passes a message about a log to the node that stores it, which may be this one. It reports false if the log
// has ended. If that node is lost, it waits for the one that takes over.
func (s *Store) toWriter(ctx context.Context, e entry, m *forward.Message) (open bool, err error) {
	err = claim.Persist(ctx, func() error {
		s.mu.Lock()
		known := s.marks[e.stream]
		var writer member.ID
		if _, open = s.entries[e.file][e.id]; open && known != nil {
			writer = known.writer
		}
		s.mu.Unlock()
		if !open {
			return nil
		}
		err := s.sendTo(ctx, writer, m)
		if n := s.node.Load(); claim.IsLater(err) && n != nil {
			_ = s.readMarks(n) // the next try tells
		}
		return err
	})
	if errors.Is(err, errNoSuchLog) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.dropEntry(e)
		return false, nil
	}
	return open && err == nil, err
}

// statusOf fails with the back end's error if the log has failed more often than failures, and still does.
func (s *Store) statusOf(ctx context.Context, e entry, failures int64) (status, error) {
	m := &forward.Message{Verb: verbStatus, Args: e.args(failures)}
	open, err := s.toWriter(ctx, e, m)
	if !open {
		return status{}, err
	}
	return parseStatus(m.Results)
}

const anyFailures = 1<<63 - 1

// awaitStored returns when the records that a log has now are on the back end, or a try that ends later has failed.
func (s *Store) awaitStored(ctx context.Context, e entry) error {
	first, err := s.statusOf(ctx, e, anyFailures)
	if err != nil || first.stored == first.last {
		return err
	}
	return await.Poll(ctx, 2*longestPause, func() (bool, error) {
		now, err := s.statusOf(ctx, e, first.failures)
		first.failures = min(first.failures, now.failures) // a node that has taken over counts anew
		return now.stored >= min(first.last, now.last), err
	})
}

// awaitFile returns when all that has been mirrored of a file is stored, except for the logs that skip picks.
func (s *Store) awaitFile(ctx context.Context, h zoidfs.Handle, noWait bool, skip func(entry) bool) error {
	entries, err := s.entriesOf(ctx, h, noWait)
	for _, e := range entries {
		switch {
		case skip != nil && skip(e):
		case noWait:
			return zoidfs.ErrWouldBlock
		default:
			err = cmp.Or(err, s.awaitStored(ctx, e))
		}
	}
	return err
}

// Drain returns when the bytes that this node has mirrored or has copies of are stored. It fails if some are refused.
func (s *Store) Drain(ctx context.Context) error {
	var group errgroup.Group
	group.SetLimit(parallelLogs)
	for _, e := range s.entriesWhere(func(e entry) bool { return s.streams[e.stream] != nil }) {
		group.Go(func() error { return s.awaitStored(ctx, e) })
	}
	return group.Wait()
}

// describe returns a file's attributes, as they will be when its logs are stored. It looks at the logs first, so a
// record that leaves one meanwhile is in the attributes.
func (s *Store) describe(ctx context.Context, entries []entry, look func() (zoidfs.Attr, error)) (zoidfs.Attr, error) {
	var all status
	for _, e := range entries {
		one, err := s.statusOf(ctx, e, anyFailures)
		if err != nil {
			return zoidfs.Attr{}, err
		}
		if one.stored < one.last && (all.last == 0 || one.mtime.After(all.mtime)) {
			all.last, all.mtime = one.last, one.mtime
		}
		all.size = max(all.size, one.size)
	}
	attr, err := look()
	if err == nil && all.last != 0 {
		attr.Size, attr.Mtime, attr.Version = max(attr.Size, all.size), all.mtime, 0
		attr.Blocks = max(attr.Blocks, (attr.Size+511)/512) // a file without blocks passes for one hole
	}
	return attr, err
}

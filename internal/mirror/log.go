package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// batchBytes is how much of a log is stored with one commit.
	batchBytes = 64 << 20

	// A log that has no records ends after lingerTime, since another would have to be announced.
	lingerTime = 200 * time.Millisecond

	retryTime = 500 * time.Millisecond
)

type logID uint64

// An entry says that a log exists, on this node or another.
type entry struct {
	id     logID
	stream streamID
	file   zoidfs.Handle
	group  uint64 // unless 0, the collective open whose members write it; they write different bytes
}

// A record is one write of up to a message's size. Without extents it sets the file's mtime.
type record struct {
	number  int64
	extents []zoidfs.Extent
	size    int
	time    time.Time
	space
}

// A log holds one user's records for one file, in the order in which they must be stored.
type log struct {
	entry
	in    *stream
	share *share
	user  *zoidfs.User
	path  string
	unpin func() // nil while the file is not pinned

	records      []*record
	last, stored int64 // the numbers of the newest record, and of the newest that is on the back end and has no copy
	bytes        int64
	size         int64 // the file is at least this long
	mtime        time.Time

	announced chan struct{} // closed once the announcing has ended; nil for a copy
	usable    bool          // all members know of it
	writers   int           // calls that may add records

	// These count the file's ordinary writes here, and how many of them are known to be on the back end.
	ordinary, settled int64

	kick     chan struct{} // nil until it has a storer, which then alone frees its records
	failure  error         // of the latest try, if that has failed
	failures int64
	givenUp  int64 // the records up to this number are to be dropped
	ended    bool
}

func (s *Store) eachLog() iter.Seq[*log] {
	return func(yield func(*log) bool) {
		for _, st := range s.streams {
			for _, lg := range st.logs {
				if !yield(lg) {
					return
				}
			}
		}
	}
}

// addLog needs s.mu, as do the functions below it up to store.
func (s *Store) addLog(lg *log) {
	lg.in.logs[lg.id] = lg
	lg.share.files++
	s.addEntry(lg.entry)
}

// newRecord returns a record with room for its bytes, or nil if there is none.
func (lg *log) newRecord(n *Node, extents []zoidfs.Extent, size int, at time.Time) *record {
	const perRecord, perExtent = 256, 16
	sp, ok := lg.share.take(size, perRecord+perExtent*len(extents), n.Lend)
	if !ok {
		return nil
	}
	return &record{extents: extents, size: size, time: at, space: sp}
}

func (r *record) fill(data [][]byte) {
	into := iovec.Over(r.bufs)
	for _, p := range data {
		into.Scatter(p)
	}
}

// add enters a record that has its number. Copies can come in any order, twice, and after the owner has stored them.
func (lg *log) add(r *record) {
	i, known := slices.BinarySearchFunc(lg.records, r.number, func(r *record, number int64) int { return cmp.Compare(r.number, number) })
	if known || r.number <= lg.stored {
		lg.share.free(r.space)
		return
	}
	lg.records = slices.Insert(lg.records, i, r)
	lg.bytes += int64(r.size)
	lg.share.bytes += int64(r.size)
	if n := len(r.extents); n > 0 {
		lg.size = max(lg.size, r.extents[n-1].End())
	}
	if r.number > lg.last {
		lg.last, lg.mtime = r.number, r.time
	}
	lg.wake()
}

// trim drops the records up to a number.
func (lg *log) trim(number int64) (bytes int64) {
	for len(lg.records) > 0 && lg.records[0].number <= number {
		r := lg.records[0]
		lg.share.free(r.space)
		lg.records[0], lg.records, bytes = nil, lg.records[1:], bytes+int64(r.size)
	}
	lg.bytes -= bytes
	lg.share.bytes -= bytes
	if lg.stored = max(lg.stored, number); len(lg.records) == 0 {
		lg.size = 0
	}
	return bytes
}

func (lg *log) wake() {
	select {
	case lg.kick <- struct{}{}:
	default:
	}
}

func (lg *log) isUnpinned() bool { return lg.unpin == nil }

func (lg *log) letGo() {
	if lg.unpin != nil {
		lg.unpin()
		lg.unpin = nil
	}
}

// end takes a log out of its stream. Its entry stays, since another node may have the log now.
func (s *Store) end(lg *log) {
	delete(lg.in.logs, lg.id)
	lg.share.files--
	if lg.ended, lg.in.idleFrom = true, time.Now(); lg.kick == nil {
		s.free(lg)
	}
	lg.wake()
}

// free drops the records without counting them as stored.
func (s *Store) free(lg *log) {
	stored := lg.stored
	lg.trim(lg.last)
	lg.stored = stored
	delete(s.failing, lg)
	lg.letGo()
}

func (s *Store) startStorer(lg *log) {
	if lg.kick == nil && s.life.Err() == nil {
		lg.kick = make(chan struct{}, 1)
		s.running.Go(func() { s.store(lg) })
	}
}

// store passes a log's records to the back end, until the log ends.
func (s *Store) store(lg *log) {
	for lingered := false; s.life.Err() == nil; {
		s.mu.Lock()
		batch, place := lg.nextBatch(), lg.in.storesUnder()
		if !lg.ended && lingered && len(batch) == 0 && lg.writers == 0 && place != nil {
			s.end(lg)
			s.dropEntry(lg.entry)
			s.withdrawn = append(s.withdrawn, lg.entry)
		}
		if lg.ended {
			s.free(lg)
			s.mu.Unlock()
			return
		}
		s.mu.Unlock()
		if n := s.node.Load(); n != nil && place != nil && len(batch) > 0 {
			if lingered = false; s.storeBatch(n, place, lg, batch) != nil {
				_ = await.Sleep(s.life, retryTime)
			}
			continue
		}
		select {
		case <-lg.kick:
			lingered = false
		case <-time.After(lingerTime):
			lingered = true
		case <-s.life.Done():
		}
	}
}

// nextBatch needs s.mu. After a failure it returns one record, since the next try will probably fail too.
func (lg *log) nextBatch() []*record {
	n := 0
	for n < len(lg.records) && lg.records[n].number <= lg.givenUp {
		n++
	}
	if n > 0 { // these are dropped together, and with no others
		return slices.Clone(lg.records[:n])
	}
	for bytes := 0; n < len(lg.records) && bytes < batchBytes && (n == 0 || lg.failure == nil); n++ {
		bytes += lg.records[n].size
	}
	return slices.Clone(lg.records[:n])
}

// storeBatch stores records under a place, and drops them here and at the partner.
func (s *Store) storeBatch(n *Node, place *zoidfs.Lease, lg *log, batch []*record) error {
	select {
	case s.slots <- struct{}{}:
	case <-s.life.Done():
		return s.life.Err()
	}
	written, err := s.writeBatch(n, place, lg, batch)
	<-s.slots
	if lost := place.Err(); lost != nil { // the cache may have dropped the bytes without a word
		return lost
	}
	if s.noteOutcome(n, lg, err); err != nil {
		return err
	}
	newest := batch[len(batch)-1].number
	if err := s.dropCopies(lg, newest); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if bytes := lg.trim(newest); written {
		s.storedBytes += uint64(bytes)
	}
	return nil
}

// writeBatch reports false if the records are not wanted any more.
func (s *Store) writeBatch(n *Node, place *zoidfs.Lease, lg *log, batch []*record) (written bool, err error) {
	s.mu.Lock()
	givenUp, path := batch[len(batch)-1].number <= lg.givenUp, lg.path
	s.mu.Unlock()
	if givenUp {
		s.cfg.Logger.Warn("gave up a file's mirrored bytes", "path", path)
		return false, nil
	}
	if err := s.pin(n, place, lg); err != nil {
		return false, err
	}
	if n.isRemoved(place, lg.file) {
		return false, nil
	}
	if err = n.write(zoidfs.WithUser(place, lg.user), place, lg.file, batch); err != nil && n.isRemoved(place, lg.file) {
		return false, nil
	}
	return true, err
}

// write stores records as their user. It sets times as the daemon, since the back end has allowed that to whoever set them.
func (n *Node) write(user, daemon context.Context, h zoidfs.Handle, batch []*record) error {
	var span zoidfs.Span
	for _, r := range batch {
		if len(r.extents) == 0 {
			if _, err := n.Cached.SetAttr(daemon, h, zoidfs.SetAttr{Fields: zoidfs.SetMtime, Mtime: r.time}); err != nil {
				return err
			}
			continue
		}
		receipt, err := n.Cached.Write(user, h, &zoidfs.IO{Extents: r.extents, Data: r.bufs, Time: r.time})
		if err != nil {
			return err
		}
		span.Add(receipt.Span)
	}
	if span.Empty() {
		return nil
	}
	if now, err := n.Cached.Null(user, h); err == nil && now[0].Secures(span) { // setting the time has committed them
		return nil
	}
	return n.Cached.Commit(user, h, span)
}

// isRemoved reports whether a pinned file has no name, and no client of this node has it open.
func (n *Node) isRemoved(ctx context.Context, h zoidfs.Handle) bool {
	attr, err := n.Direct.GetAttr(ctx, h, 0)
	if errors.Is(err, syscall.ESTALE) { // unless the whole file system has gone
		_, err = n.Direct.StatFS(ctx, zoidfs.Root())
		return err == nil
	}
	return err == nil && attr.Nlink == 0 && !n.Backend.IsHeld(h)
}

// pin keeps a log's file writable wherever it is moved, and whatever its mode becomes.
func (s *Store) pin(n *Node, daemon context.Context, lg *log) error {
	s.mu.Lock()
	pinned, path := lg.unpin != nil, lg.path
	s.mu.Unlock()
	if pinned {
		return nil
	}
	user := zoidfs.WithUser(daemon, lg.user)
	unpin, err := zoidfs.Pin(user, n.Direct, lg.file)
	if errors.Is(err, syscall.ESTALE) {
		_, _ = n.Backend.Locate(daemon, path) // the second try tells
		unpin, err = zoidfs.Pin(user, n.Direct, lg.file)
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.node.Load() != n || lg.ended || lg.unpin != nil {
		unpin()
	} else {
		lg.unpin = unpin
	}
	return nil
}

// noteOutcome keeps a failure for those who wait, and logs when failures begin and end.
func (s *Store) noteOutcome(n *Node, lg *log, err error) {
	path, known := n.Backend.Path(lg.file)
	s.mu.Lock()
	if known {
		lg.path = path
	}
	hadFailed, path := lg.failure != nil, lg.path
	delete(s.failing, lg)
	if lg.failure = nil; err != nil {
		s.failing[lg] = struct{}{}
		lg.failure = fmt.Errorf("%s: mirrored bytes cannot be stored, and are kept: %w", path, err)
		lg.failures++
	}
	s.mu.Unlock()
	switch {
	case err != nil && !hadFailed:
		s.cfg.Logger.Error("mirrored bytes cannot be stored; they are kept and tried again", "path", path, "cause", err)
	case err == nil && hadFailed:
		s.cfg.Logger.Info("a file's mirrored bytes are no longer held up", "path", path)
	}
}

// dropCopies returns when no other node can store the records up to a number: the partner has dropped them, or has lost
// the stream.
func (s *Store) dropCopies(lg *log, number int64) error {
	began := time.Now()
	return await.Poll(s.life, longestPause, func() (bool, error) {
		s.mu.Lock()
		st, role, ended := lg.in, lg.in.role, lg.ended
		st.broken = st.broken || time.Since(began) > s.cfg.Lease
		s.mu.Unlock()
		if ended {
			return true, errEnded
		}
		return role == sole || s.sendTo(s.life, st.partner, &forward.Message{Verb: verbTrim, Args: lg.args(number)}) == nil, nil
	})
}

var errEnded = errors.New("another I/O node has taken the log over")

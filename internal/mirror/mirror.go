// Package mirror keeps the writes of mirrored closes in the memory of two I/O nodes until the back end has them.
// docs/mirrors.md has the rules and the failure cases.
//
// A Store holds the bytes, as logs (log.go) in streams (stream.go). It outlasts the loss of the back end. A Layer
// (layer.go) puts it in the way of the clients' calls: writes enter a log (write.go), and other calls wait for the
// logs of their file (wait.go). Nodes talk by the messages in messages.go, and hold each other's copies (partner.go).
package mirror

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// longestPause is the most time between two looks at a state that something waits for.
	longestPause = 10 * time.Millisecond

	// parallelLogs is how many logs are stored at once.
	parallelLogs = 16

	// maxLogs bounds a node's own logs, and those of its partners. A list of them must fit a message.
	maxLogs = 4096
)

// Config describes a Store.
type Config struct {
	Cache  int64 // bytes in the node's cache
	Block  int64 // and in each of its blocks
	Files  int   // how many files it may keep open for itself, and as many for others
	Lease  time.Duration
	Logger *slog.Logger
}

// A Node is the part of an I/O node that lasts as long as its back end.
type Node struct {
	Roster  *member.Roster
	Cached  zoidfs.FS // through which records are stored
	Direct  zoidfs.FS // what lies below the cache
	Backend Backend

	// Lend and Settle are those of [ioncache.Cache]. They are nil for a node that takes no records.
	Lend   func() (block []byte, giveBack func())
	Settle func(context.Context, zoidfs.Handle) error
	// Send passes a message to the Handler of another member. If it cannot, it fails as [claim.Later] does.
	Send func(context.Context, member.Member, *forward.Message) error
}

// Backend is what a Store needs of the back end besides its calls.
type Backend interface {
	Path(zoidfs.Handle) (path string, known bool)
	Locate(ctx context.Context, path string) (zoidfs.Handle, error)
	IsHeld(zoidfs.Handle) bool
}

// A Store holds a node's mirrored bytes, and knows which files have some elsewhere.
type Store struct {
	cfg  Config
	born time.Time

	life    context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	slots   chan struct{} // a token for each log that is being stored

	node     atomic.Pointer[Node] // nil while the node works alone, or has lost its back end
	retiring atomic.Bool

	// These let a call on a file without logs pass without a lock.
	learned    atomic.Pointer[zoidfs.Lease] // the place under which the node has learned of all logs
	entryCount atomic.Int64
	closedAt   [256]atomic.Int64 // when a log last ended, since born, by the last byte of its file's handle

	placelessFrom atomic.Int64 // since born; 0 unless the node has a back end and no place

	opening  sync.Mutex    // held while a stream is begun
	learning chan struct{} // holds a token while the logs of others are learned
	reading  sync.Mutex    // held while the marks are read; it guards readAt
	readAt   time.Time

	mu          sync.Mutex // guards what follows, and all streams and logs
	streams     map[streamID]*stream
	own         *stream                 // the latest that this node has begun
	shunned     map[member.ID]time.Time // when each member last failed to take a log
	marks       map[streamID]*knownMark
	entries     map[zoidfs.Handle]map[logID]entry
	withdrawn   []entry // ended here, and not yet told
	attachedAt  time.Time
	losses      []loss
	unheardAt   time.Time         // when a member last failed to answer an announcement
	failing     map[*log]struct{} // whose latest try has failed
	forOwn      share
	forOthers   share
	storedBytes uint64
	takeovers   uint64
}

// New returns a Store that does nothing until Attach.
func New(cfg Config) *Store {
	cfg.Files = min(cfg.Files, maxLogs)
	s := &Store{
		cfg: cfg, born: time.Now(), slots: make(chan struct{}, parallelLogs), learning: make(chan struct{}, 1),
		streams: map[streamID]*stream{}, shunned: map[member.ID]time.Time{}, marks: map[streamID]*knownMark{},
		entries: map[zoidfs.Handle]map[logID]entry{}, failing: map[*log]struct{}{},
	}
	if cfg.Block > 0 {
		s.forOwn.limit = cfg.Cache * 3 / 8 / cfg.Block * cfg.Block
		s.forOthers.limit = s.forOwn.limit
	}
	s.life, s.stop = context.WithCancel(context.Background())
	s.running.Go(s.patrol)
	s.running.Go(s.withdraw)
	return s
}

// Attach gives the store a back end and members.
func (s *Store) Attach(n *Node) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.attachedAt = time.Now()
	s.placelessFrom.Store(0)
	s.node.Store(n)
}

// Detach comes before the back end is closed, and before another is attached. The bytes stay, and their files are found again by name.
func (s *Store) Detach(n *Node) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.node.CompareAndSwap(n, nil) {
		return
	}
	for lg := range s.eachLog() {
		if path, known := n.Backend.Path(lg.file); known {
			lg.path = path
		}
		lg.letGo()
	}
}

// member returns the node and its state, or why the caller must wait for them.
func (s *Store) member() (*Node, member.State, error) {
	n := s.node.Load()
	if n == nil {
		return nil, member.State{}, claim.Later("the I/O node has lost its back end")
	}
	state := n.Roster.State()
	if !state.IsMember() {
		return nil, state, claim.Later("the I/O node has no place among the members")
	}
	return n, state, nil
}

// Retire comes before an orderly shutdown. The node takes no more records, and waits until those that it has are stored,
// its partners' too, however long the back end refuses them.
func (s *Store) Retire(ctx context.Context) error {
	s.retiring.Store(true)
	began, toldAt := time.Now(), time.Now()
	err := await.Poll(ctx, longestPause, func() (bool, error) {
		stats, hasMarks := s.Stats(), s.hasMarks()
		if stats.Files == 0 && stats.CopyBytes == 0 && (!hasMarks || time.Since(began) > s.cfg.Lease) {
			return true, nil
		}
		if time.Since(toldAt) > 10*time.Second {
			toldAt = time.Now()
			s.cfg.Logger.Warn("cannot stop yet: mirrored bytes are not stored", "own", stats.Bytes, "copies", stats.CopyBytes, "cause", s.Trouble())
		}
		return false, nil
	})
	if err != nil {
		return fmt.Errorf("mirrored bytes are left: %w", err)
	}
	return nil
}

// Stop ends the store's work as a crash would. It does not block.
func (s *Store) Stop() { s.stop() }

// Close follows Stop and the end of all calls, and gives the memory back.
func (s *Store) Close() {
	s.running.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	for lg := range s.eachLog() {
		s.free(lg)
	}
}

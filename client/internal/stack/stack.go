// Package stack is the compute node's side of iofwd at the level of handles: the
// cache over recovery over the connection, and what open files add to a
// stateless protocol. Package client puts paths on it, and package mount the
// kernel.
package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/client/internal/recovery"
	"github.com/iofwd/iofwd/client/internal/sharing"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

// Sizes of the cache.
const (
	DefaultCache = 128 << 20
	MinCache     = 64 << 10
	usualBlock   = 1 << 20
)

// maxBehind bounds the files that are closed but not yet committed.
const maxBehind = 1024

// parallelCommits is how many files a drain commits at once. An I/O node gives a client that many workers.
const parallelCommits = forward.DefaultWorkers / 4

// Options configure a Stack.
type Options struct {
	forward.ClientOptions
	Cache         int64            // bytes, or 0 for none
	CacheConfig   *ioncache.Config // if set, in place of the defaults for that size
	CloseBehind   bool
	CloseMirrored bool // see File.Mirror
}

// A Stack is one client of the I/O nodes. It has no exported field, so that
// client.Client can be the same struct.
type Stack struct {
	fs       zoidfs.FS       // the top layer
	cache    *ioncache.Cache // nil if there is none
	recovery *recovery.FS
	claims   *sharing.Claims
	log      *slog.Logger
	key      []byte
	forAll   bool

	closeBehind   bool
	closeMirrored bool
	behindSlots   chan struct{}
	readers       atomic.Uint64
	changes       atomic.Uint64 // numbers the changes that other nodes are seen to make

	mu            sync.Mutex
	opened        map[zoidfs.Handle]*opened
	unlocked      chan struct{}              // closed when a lock is released here, if anyone waits
	behind        map[chan struct{}]struct{} // one for each commit, closed at its end
	behindErr     error                      // the first since the latest Drain
	behindErrs    int
	lastBehindErr error // stays, for Close
	unstored      map[zoidfs.Handle]unstored
	dropped       error // the first news of dropped mirrored bytes since the latest Drain; the log has all
	commits       uint64
}

// Dial connects to an I/O node.
func Dial(ctx context.Context, opts Options) (*Stack, error) {
	if opts.Cache != 0 && opts.Cache < MinCache {
		return nil, fmt.Errorf("a cache needs at least %d bytes, not %d; 0 means none", MinCache, opts.Cache)
	}
	s := &Stack{
		log: cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)), key: opts.Key, forAll: os.Geteuid() == 0 && !forward.IsUserKey(opts.Key),
		closeBehind: opts.CloseBehind, closeMirrored: opts.CloseMirrored, unstored: map[zoidfs.Handle]unstored{},
		behindSlots: make(chan struct{}, maxBehind),
		opened:      map[zoidfs.Handle]*opened{}, behind: map[chan struct{}]struct{}{},
	}
	s.claims = sharing.New(cmp.Or(opts.Timeout, forward.DefaultTimeout), s.log)
	opts.OnNotice = s.claims.Notice
	var err error
	if s.recovery, err = recovery.Dial(ctx, opts.ClientOptions); err != nil {
		return nil, err
	}
	var cache sharing.Cache
	if s.fs = s.recovery; opts.Cache > 0 {
		// A small cache gets small blocks, so that it has at least 16.
		cfg := ioncache.DefaultConfig(opts.Cache, min(usualBlock, int64(1)<<(bits.Len64(uint64(opts.Cache/16))-1)))
		if opts.CacheConfig != nil {
			cfg = *opts.CacheConfig
		}
		cfg.Retain, cfg.Logger = true, s.log
		if s.cache, err = ioncache.New(s.claims.Router(s.recovery), cfg); err != nil {
			return nil, errors.Join(err, s.recovery.Close())
		}
		s.fs, cache = s.cache, s.cache
	}
	s.claims.Start(s.recovery, cache)
	s.fs = newObserver(s.fs, s)
	go s.holdAgainAfterEachLoss(s.recovery.Session())
	return s, nil
}

// Reserve takes the cache's memory now, so that the first burst need not.
func (s *Stack) Reserve() {
	if s.cache != nil {
		s.cache.Reserve()
	}
}

// FS returns the top layer, for the calls that a Stack has no method for.
func (s *Stack) FS() zoidfs.FS { return s.fs }

// Uncached returns the layer below the cache, for a reader that has a cache of its own and never writes.
func (s *Stack) Uncached() zoidfs.FS { return s.recovery }

// TakesRiders reports whether the I/O node can do what package rider describes.
func (s *Stack) TakesRiders() bool { return s.recovery.TakesRiders() }

// Refresh has the I/O node forget what it keeps for static mounts. An older one keeps nothing.
func (s *Stack) Refresh(ctx context.Context) error {
	if err := s.recovery.Refresh(ctx); !errors.Is(err, syscall.ENOSYS) {
		return err
	}
	return nil
}

// Path returns the path at which h was last seen, for messages.
func (s *Stack) Path(h zoidfs.Handle) string { return s.recovery.Names.Path(h) }

// Remember keeps h usable, for as long as no other client moves the file, until a
// matching Forget.
func (s *Stack) Remember(h zoidfs.Handle) { s.recovery.Names.Pin(h) }

// Forget undoes one Remember.
func (s *Stack) Forget(h zoidfs.Handle) { s.recovery.Names.Unpin(h) }

// Track keeps h usable even if another client moves the file, until untrack is called. The file is
// then searched for, as an open one is.
func (s *Stack) Track(h zoidfs.Handle) (untrack func()) {
	untrack, _ = s.recovery.Pin(context.Background(), h) // never fails
	return untrack
}

// IsReadOnly reports whether the I/O node refuses to change any file. Such a node refuses the right to
// write before it looks at the handle, so the question names no file. The exported directory would not
// do, since it may be read-only and have writable file systems mounted in it.
func (s *Stack) IsReadOnly(ctx context.Context) bool {
	_, err := s.recovery.Client.GetAttr(ctx, zoidfs.Handle{1}, zoidfs.MayWrite)
	return errors.Is(err, syscall.EROFS)
}

// Key returns the secret that the stack proves.
func (s *Stack) Key() []byte { return s.key }

// SpeaksForAll reports whether the stack may make calls for other users: it is root's, and has the site key.
func (s *Stack) SpeaksForAll() bool { return s.forAll }

// LocalHost returns this node's address as its I/O node sees it, or nothing on a unix socket.
func (s *Stack) LocalHost() string { return s.recovery.LocalHost() }

// Logger returns where the stack reports.
func (s *Stack) Logger() *slog.Logger { return s.log }

// CacheStats returns the counters of the cache, which are zero without one.
func (s *Stack) CacheStats() ioncache.Stats {
	if s.cache == nil {
		return ioncache.Stats{}
	}
	return s.cache.Stats()
}

// CommitAll commits everything that has been written, to open files too, as a close would. It returns,
// once, the errors of files that were closed behind.
func (s *Stack) CommitAll(ctx context.Context) error {
	files := s.openFiles()
	s.mu.Lock()
	var commits []chan struct{}
	for done := range s.behind {
		commits = append(commits, done)
	}
	s.mu.Unlock()

	var group errgroup.Group
	group.SetLimit(parallelCommits)
	for _, f := range files {
		group.Go(func() error {
			if err := f.secure(ctx); err != nil {
				return fmt.Errorf("%s: %w", s.Path(f.handle), err)
			}
			return nil
		})
	}
	first := group.Wait()
	for _, done := range commits {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	behind, count := s.behindErr, s.behindErrs
	s.behindErr, s.behindErrs = nil, 0
	if count > 1 {
		behind = fmt.Errorf("%w (the first of %d files that failed)", behind, count)
	}
	return cmp.Or(behind, first)
}

// Close commits everything, removes the files that were unlinked while open, and disconnects.
// It fails if a file that was closed behind ever has.
func (s *Stack) Close(ctx context.Context) error {
	err := s.CommitAll(ctx)
	s.removeAllHidden(ctx)
	s.mu.Lock()
	err = cmp.Or(err, s.lastBehindErr)
	s.mu.Unlock()
	s.claims.Close()
	err = cmp.Or(err, s.recovery.Close()) // first, to end the calls that the cache waits for
	if s.cache != nil {
		err = cmp.Or(err, s.cache.Close())
	}
	return err
}

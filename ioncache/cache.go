// Package ioncache is the block cache, used on the I/O node and on the compute
// node. It is a [zoidfs.FS] in front of another, called the level below.
//
// # Parts
//
// The pool owns the memory, the table finds a file's blocks, the flusher writes
// back what the dirtyQueue says is due, the keeper follows those bytes until they
// are stable, and the fetcher reads. Each type states its invariants. The decisions
// are made by the packages watermark and prefetch.
//
// # Locks
//
// Each file has a lock for its state and its blocks. What files share is atomic, or has a
// short lock of its own. The order is stated at file.mu. A function that is given a file or
// a block expects that file to be locked, unless it says otherwise.
//
// # Blocks
//
// A block records which of its bytes are valid and which are dirty. A partial
// write reads nothing first, and only dirty bytes are written back, so caches
// that write different bytes of one block never undo each other. A written byte
// goes through these states:
//
//	dirty → flying → kept → sealing → clean
//
// It is flying while it is written back. It is then kept until the level below
// says that it is stable, and sealing if a commit is under way to that end. If
// the level below loses it, it becomes dirty again. A cache without
// [Config.Retain] goes from flying straight to clean, and turns a loss below
// into an error.
//
// The blocks of a file that is written front to back leave in that order, so
// readers below never see a hole in it. Each write-back carries the time of the
// file's last write.
//
// # Time
//
// Answers from below may be overtaken by events here while they travel. So the
// cache notes when each question was asked, on a clock that gives no two events
// the same moment, and compares that with when a file was last resized,
// revalidated or written back. Revalidating drops nothing at once: a block older than
// its file's latest invalidation loses its clean bytes when it is next used.
//
// # Errors
//
// Bytes whose write-back fails are dropped, and the failure goes into a ledger,
// from which Commit reports it to every writer whose span it touches.
package ioncache

import (
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/ledger"
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Cache caches the data of another FS. Names and attributes pass through.
type Cache struct {
	*core
	layer.Relay

	// Each part uses only those above it in this list.
	pool    *pool
	dirty   *dirtyQueue
	table   *table
	keeper  *keeper
	flusher *flusher
	fetcher *fetcher
}

// A core is what the parts of a cache share.
type core struct {
	below zoidfs.FS
	cfg   Config
	settings

	// background is the context of work that no one caller owns. It ends
	// with Close.
	background context.Context
	running    sync.WaitGroup // workers and syncs
	stop       context.CancelFunc

	// closed is set first of all by Close, which then locks each file once. So whoever has
	// locked a file and finds it unset may still add to running, or begin a call.
	closed atomic.Bool

	writes writeCounter
	clock  clock
	counts counts
}

var (
	_ zoidfs.FS      = (*Cache)(nil)
	_ zoidfs.Evicter = (*Cache)(nil)

	errClosed = fmt.Errorf("cache: %w", fs.ErrClosed)
)

// New returns a cache in front of below.
func New(below zoidfs.FS, cfg Config) (*Cache, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	shared := &core{below: below, cfg: cfg, settings: settingsOf(cfg), clock: clock{born: time.Now()}}
	p, err := newPool(cfg, shared.budget, &shared.counts)
	if err != nil {
		return nil, err
	}
	c := &Cache{core: shared, pool: p}
	c.Relay = c.relay
	c.dirty = &dirtyQueue{core: shared, pool: p, gauge: watermark.Gauge{Policy: cfg.Marks}}
	c.table = &table{core: shared, pool: p, dirty: c.dirty}
	c.keeper = &keeper{core: shared, pool: p, dirty: c.dirty, table: c.table, ledger: ledger.NewOf[writeNumber]()}
	c.flusher = &flusher{core: shared, dirty: c.dirty, table: c.table, keeper: c.keeper}
	c.fetcher = &fetcher{core: shared, pool: p, dirty: c.dirty, table: c.table, readers: newReaders()}
	c.dirty.wake.L, c.fetcher.wake.L = &c.dirty.mu, &c.fetcher.mu
	c.background, c.stop = context.WithCancel(context.Background())
	for range watermark.Writers {
		c.running.Go(c.flusher.work)
	}
	for range fetchWorkers {
		c.running.Go(c.fetcher.work)
	}
	c.running.Go(c.runTimers)
	if cfg.Reserve {
		c.Reserve()
	}
	return c, nil
}

// Reserve takes all of the memory now, in the background, for a cache that turns out to be long-lived.
func (c *Cache) Reserve() { c.running.Go(func() { c.pool.populate(c.background) }) }

// Close ends the calls that wait here, waits for those that are in the level
// below, and frees the memory. Unstable bytes are dropped: call Drain first.
func (c *Cache) Close() error {
	again := c.closed.Swap(true)
	if again {
		return nil
	}
	c.dirty.wakeAll()
	c.fetcher.wakeAll()
	c.stop()
	for f := range c.table.each(&c.table.files) {
		c.awaitCalls(f)
	}
	c.running.Wait()
	for f := range c.table.eachPinned() {
		c.table.unpin(f)
		f.unpin = func() {} // the writes to a file without a pin would count as stable
	}
	return c.pool.close()
}

// runTimers starts the write-backs and syncs that become due as time passes.
func (c *Cache) runTimers() {
	tick := time.NewTicker(250 * time.Millisecond)
	defer tick.Stop()
	for {
		select {
		case <-c.background.Done():
			return
		case now := <-tick.C:
			c.flusher.queueOverdue(now)
			c.keeper.syncOverdue(now)
		}
	}
}

// Package ioncache is the block cache, used on the I/O node and on the compute
// node. It is a [zoidfs.FS] in front of another, called the level below.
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
// cache notes when each question was asked, on a clock that never stands still,
// and compares that with when a file was last resized, revalidated or written back.
// Revalidating drops nothing at once: a block older than its file's latest
// invalidation loses its clean bytes when it is next used.
//
// # Errors
//
// Bytes whose write-back fails are dropped, and the failure goes into a ledger,
// from which Commit reports it to every writer whose span it touches.
package ioncache

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/ledger"
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Cache caches the data of another FS. Names and attributes pass through.
type Cache struct {
	below zoidfs.FS
	cfg   Config
	born  time.Time
	settings

	// background is the context of work that no one caller owns. It ends
	// with Close.
	background context.Context
	stop       context.CancelFunc
	running    sync.WaitGroup // workers, syncs and calls

	// mu guards all that follows, and every file and block. It comes before
	// block.copying, and is never held across a call below.
	mu        sync.Mutex
	closed    bool
	clock     moment               // nanoseconds since born
	forgotAt  moment               // answers to questions from before this moment cannot be corrected
	questions dlist.List[question] // unanswered, oldest first
	ledger    *ledger.Of[writeNumber]
	failure   error // the latest
	stats     Stats

	files     map[zoidfs.Handle]*file
	idleFiles dlist.List[file] // without blocks, pin or caller; oldest first
	pinned    dlist.List[file] // with unstable writes

	pool    pool
	flusher flusher
	fetcher fetcher
}

var (
	_ zoidfs.FS      = (*Cache)(nil)
	_ zoidfs.Evicter = (*Cache)(nil)

	errClosed = fmt.Errorf("cache: %w", fs.ErrClosed)
)

// Stats holds a cache's levels and counters.
type Stats struct {
	BlockSize int64 `json:"block_size"`
	Blocks    int   `json:"blocks"`
	High      int   `json:"high_blocks"`
	Low       int   `json:"low_blocks"`
	Used      int   `json:"used_blocks"`
	Dirty     int   `json:"dirty_blocks"` // waiting to be written back
	Held      int   `json:"held_blocks"`  // dirty, on their way, or kept until stable

	Admitted         uint64 `json:"admitted_blocks"` // taken into the cache
	Aged             uint64 `json:"aged_blocks"`     // written back because they had been dirty for long
	Hits             uint64 `json:"hits"`            // reads that waited for nothing
	Misses           uint64 `json:"misses"`
	Fetches          uint64 `json:"fetches"` // reads from below, prefetches included
	Prefetches       uint64 `json:"prefetches"`
	PrefetchesUsed   uint64 `json:"prefetches_used"`
	PrefetchesWasted uint64 `json:"prefetches_wasted"`
	WriteBacks       uint64 `json:"write_backs"` // writes to the level below
	WrittenBack      uint64 `json:"written_back_bytes"`
	Syncs            uint64 `json:"syncs"`  // commits of the level below
	Stalls           uint64 `json:"stalls"` // waits for a free block
	Replayed         uint64 `json:"replayed_bytes"`
	Fenced           uint64 `json:"fenced_bytes"` // dropped because a lease expired
	Failures         uint64 `json:"failures"`     // failed write-backs and syncs
}

// New returns a cache in front of below.
func New(below zoidfs.FS, cfg Config) (*Cache, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	c := &Cache{below: below, cfg: cfg, settings: settingsOf(cfg), born: time.Now(), ledger: ledger.NewOf[writeNumber](), files: map[zoidfs.Handle]*file{}}
	if err := c.pool.init(cfg); err != nil {
		return nil, err
	}
	c.background, c.stop = context.WithCancel(context.Background())
	c.flusher.gauge = watermark.Gauge{Policy: cfg.Marks}
	c.flusher.wake.L, c.fetcher.wake.L = &c.mu, &c.mu
	c.fetcher.readers = newReaders()
	for range watermark.Writers {
		c.running.Go(c.writeBackWorker)
	}
	for range fetchWorkers {
		c.running.Go(c.fetchWorker)
	}
	c.running.Go(c.keepHouse)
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
	c.mu.Lock()
	again := c.closed
	c.closed = true
	c.flusher.wake.Broadcast()
	c.fetcher.wake.Broadcast()
	c.mu.Unlock()
	if again {
		return nil
	}
	c.stop()
	c.running.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	for f := c.pinned.Front(); f != nil; f = c.pinned.Front() {
		f.unpin()
		f.link.Remove()
	}
	return c.pool.close()
}

// Stats returns the present levels and counters.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.stats
	s.BlockSize, s.Blocks, s.High, s.Low = c.cfg.Block, c.cfg.Marks.Capacity, c.cfg.Marks.High, c.cfg.Marks.Low
	s.Used, s.Held = c.pool.made-c.pool.free.Len(), c.pool.held
	s.Admitted = uint64(c.pool.allocations)
	s.Dirty = c.flusher.waiting() + c.flusher.urgent.Len()
	for f := c.pinned.Front(); f != nil; f = f.link.Next() {
		s.Dirty += f.parked.Len()
	}
	return s
}

// tick returns the present moment, which is later than all before it.
func (c *Cache) tick() moment {
	c.clock = max(c.clock+1, c.momentOf(time.Now()))
	return c.clock
}

func (c *Cache) momentOf(t time.Time) moment { return moment(max(t.Sub(c.born), 0)) }

// A call is one caller's stay in the cache. It holds c.mu from begin to end,
// except while it waits.
type call struct {
	*Cache
	ctx     context.Context
	file    *file
	noWait  bool
	reading bool
}

func (c *Cache) begin(ctx context.Context, h zoidfs.Handle, noWait bool) (call, error) {
	if err := ctx.Err(); err != nil {
		return call{}, err
	}
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		return call{}, errClosed
	}
	c.running.Add(1)
	f := c.fileOf(h)
	f.calls++
	c.placeFile(f)
	return call{Cache: c, ctx: ctx, file: f, noWait: noWait}, nil
}

func (k *call) end() {
	k.file.calls--
	k.placeFile(k.file)
	k.mu.Unlock()
	k.running.Done()
}

// A signal wakes all who wait for it. It costs nothing while nobody does.
type signal struct{ ch chan struct{} }

func (s *signal) broadcast() {
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

func (k *call) wait(s *signal) (err error) {
	if k.noWait {
		return zoidfs.ErrWouldBlock
	}
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	woken := s.ch
	if !k.reading {
		k.file.waiters++
		defer func() { k.file.waiters-- }()
	}
	k.mu.Unlock()
	select {
	case <-woken:
	case <-k.ctx.Done():
		err = k.ctx.Err()
	case <-k.background.Done():
		err = errClosed
	}
	k.mu.Lock()
	return err
}

// waitFor waits until b changes. The block is not evicted meanwhile.
func (k *call) waitFor(b *block) error {
	b.waiters++
	k.place(b)
	err := k.wait(&b.changed)
	b.waiters--
	k.place(b)
	return err
}

// unlocked runs do, which calls the level below, without c.mu.
func (c *Cache) unlocked(do func() error) error {
	c.mu.Unlock()
	defer c.mu.Lock()
	return do()
}

// keepHouse does what is due by the time of day.
func (c *Cache) keepHouse() {
	tick := time.NewTicker(250 * time.Millisecond)
	defer tick.Stop()
	for {
		select {
		case <-c.background.Done():
			return
		case now := <-tick.C:
			c.mu.Lock()
			c.queueOverdue(now)
			c.secureOverdue(now)
			c.mu.Unlock()
		}
	}
}

// canWait reports whether err says only that the level below is out of reach,
// while no writer waits for f. Then f's bytes are held on to, not failed.
func (c *Cache) canWait(f *file, err error) bool {
	return c.keepUntilStable && errors.Is(err, zoidfs.ErrUnreachable) && f.waiters == 0 && c.pool.starved == 0
}

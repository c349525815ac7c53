package ioncache

import (
	"time"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/watermark"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxIdleFiles bounds the files of which only the attributes are remembered.
const maxIdleFiles = 4096

type file struct {
	handle  zoidfs.Handle
	blocks  map[int64]*block
	held    map[int64]*block // those with unsettled bytes
	link    dlist.Node[file] // in Cache.pinned or Cache.idleFiles
	changed signal

	calls, writers, waiters int

	// The file must be revalidated before use unless checked > expired.
	checked, expired moment
	version          version // the Attr.Version that the clean bytes have, or 0
	validFrom        moment  // clean bytes from before this moment are void

	// size may be too large, which a short fetch puts right, but never too
	// small for a reader who revalidated.
	size    int64
	sized   moment // when the question that gave size was asked
	doubted moment // a size from before this moment may be too small
	grownAt moment // when an answer last made it larger

	// What this cache has written, which an answer from below may not show.
	ownTime    time.Time
	heldEnd    int64  // no unsettled byte lies past this
	settledEnd int64  // nor any that has settled while a question was open
	settledAt  moment // the latest of those

	resizing  bool   // reads, writes and write-back wait
	resizedAt moment // fetches begun before this moment are void
	flights   int    // write-backs under way
	gone      bool   // it has been removed

	front  watermark.Front[*zoidfs.Lease]
	parked dlist.List[block] // see firstInLine

	// The file is pinned below from before its first unstable write until
	// after its last is stable.
	unpin    func()
	pinning  bool
	overflow bool // it was pinned beyond Config.MaxFiles

	stability
	times
}

func (c *Cache) fileOf(h zoidfs.Handle) *file {
	f := c.files[h]
	if f == nil {
		f = &file{handle: h, blocks: map[int64]*block{}, held: map[int64]*block{}}
		f.link.Value = f
		c.files[h] = f
	}
	return f
}

// placeFile unpins f when it can be, and forgets files that nothing refers to.
func (c *Cache) placeFile(f *file) {
	if f.unpin != nil {
		if f.writers > 0 || len(f.held) > 0 || !f.pending.Empty() || f.syncing {
			return
		}
		f.unpin()
		f.unpin, f.overflow = nil, false
		f.link.Remove()
	}
	if f.calls > 0 || len(f.blocks) > 0 || f.syncing {
		f.link.Remove()
		return
	}
	c.idleFiles.PushBack(&f.link)
	for c.idleFiles.Len() > maxIdleFiles {
		old := c.idleFiles.Front()
		if changed := max(old.settledAt, old.sized); c.askedBefore(changed) {
			if c.idleFiles.Len() <= 2*maxIdleFiles {
				break // the answer will have to be corrected
			}
			c.forgotAt = max(c.forgotAt, changed)
		}
		old.link.Remove()
		delete(c.files, old.handle)
	}
}

// noteHeld follows a change of b.held.
func (c *Cache) noteHeld(b *block) {
	f := b.file
	if b.held {
		f.held[b.index] = b
		c.pool.held++
		return
	}
	delete(f.held, b.index)
	b.follows = 0
	c.unshred(b)
	if len(f.held) == 0 {
		f.heldEnd = 0
	}
	c.pool.held--
	c.pool.room.broadcast()
}

// retire empties a stage whose bytes the level below now answers for.
func (c *Cache) retire(b *block, s *stage) {
	f := b.file
	if s.empty() {
		return
	}
	if !c.askedBefore(f.settledAt) {
		f.settledEnd = 0
	}
	f.settledEnd, f.settledAt = max(f.settledEnd, b.end(s)), c.tick()
	s.Clear()
}

// review drops the bytes that are no longer anybody's, and finds the end of the
// rest.
func (c *Cache) review(f *file) {
	var end int64
	c.eachHeld(f, func(b *block) {
		c.fence(b)
		for _, s := range b.stages() {
			end = max(end, b.end(s))
		}
	})
	f.heldEnd = end
}

// invalidate voids f's clean bytes.
func (c *Cache) invalidate(f *file) { f.validFrom, f.version = c.tick(), 0 }

// expire voids f's clean bytes and its size.
func (c *Cache) expire(f *file) {
	c.invalidate(f)
	f.expired = c.tick()
}

// A question is a call to the level below whose answer tells a file's size.
type question struct {
	link  dlist.Node[question]
	asked moment
}

// ask runs do without c.mu, and returns the moment before it did. The caller
// must use the answer before it lets go of c.mu again.
func (c *Cache) ask(q *question, do func() error) (asked moment, err error) {
	q.link.Value, q.asked = q, c.tick()
	c.questions.PushBack(&q.link)
	defer q.link.Remove()
	return q.asked, c.unlocked(do)
}

func (c *Cache) askedBefore(m moment) bool {
	oldest := c.questions.Front()
	return oldest != nil && oldest.asked < m
}

// unseenEnd returns the end of those writes that the level below may have
// known nothing of when it was asked.
func (f *file) unseenEnd(asked moment) int64 {
	if f.settledAt > asked {
		return max(f.heldEnd, f.settledEnd)
	}
	return f.heldEnd
}

// setSize takes the size from an answer. One that may be older than what is known
// can only make the file longer.
func (c *Cache) setSize(f *file, size int64, asked moment) {
	if size > f.size {
		f.size, f.grownAt = size, c.tick()
	} else if f.mayShrink(asked) {
		f.size = size
	}
	f.sized = max(f.sized, asked)
}

func (f *file) mayShrink(asked moment) bool { return asked > max(f.sized, f.grownAt) }

// observe corrects attributes from below for the writes that are still here,
// and learns from them.
func (c *Cache) observe(attr *zoidfs.Attr, asked moment, revalidated bool) {
	// The level above may have read bytes here that were never stored. A new
	// version makes it drop them.
	defer func() {
		if attr.Version != 0 {
			attr.Version = max(attr.Version^(c.ledger.Verifier()+c.stats.Failures+c.stats.Fenced), 1)
		}
	}()
	f := c.files[attr.Handle]
	if !attr.IsRegular() || f == nil && !revalidated {
		return
	}
	if f == nil {
		f = c.fileOf(attr.Handle)
		defer c.placeFile(f)
	}
	if revalidated {
		c.review(f)
	}
	if end := f.unseenEnd(asked); end > 0 {
		attr.Size, attr.Version = max(attr.Size, end), 0
		attr.Blocks = max(attr.Blocks, (end+511)/512) // a file without blocks passes for one hole
	}
	c.correctTimes(f, attr, asked, revalidated)
	unchanged := attr.Version != 0 && version(attr.Version) == f.version
	if !unchanged && (revalidated || f.version != 0 || attr.Size < f.size && f.mayShrink(asked)) {
		c.invalidate(f)
	}
	if revalidated {
		f.version, f.checked = version(attr.Version), max(f.checked, asked)
		f.gone = f.gone && asked < f.expired // a weak back end may use the handle again
	}
	c.setSize(f, attr.Size, asked)
	if !f.resizing && asked > f.resizedAt { // a size from before a truncate would hide the growth after it
		f.front.Learn(attr.Size)
	}
}

// refresh asks the level below for the file's attributes.
func (k *call) refresh(check zoidfs.Check) error {
	if k.noWait {
		return zoidfs.ErrWouldBlock
	}
	attr, err := k.learn(check&zoidfs.Revalidate != 0, func() (zoidfs.Attr, error) { return k.below.GetAttr(k.ctx, k.file.handle, check) })
	if err != nil {
		return err
	}
	return attr.CheckRegular()
}

// validate makes sure that the file is a regular one of known size.
func (k *call) validate() error {
	// A client that has failed over opened the file through another node.
	f, lease := k.file, zoidfs.LeaseOf(k.ctx)
	if f.checked > f.expired && (lease == nil || f.checked > k.momentOf(lease.Born())) {
		return nil
	}
	return k.refresh(zoidfs.Revalidate)
}

// awaitResize returns when no resize is under way.
func (k *call) awaitResize() error {
	for k.file.resizing {
		if err := k.wait(&k.file.changed); err != nil {
			return err
		}
	}
	return nil
}

package stack

import (
	"context"
	"sync"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// Once the attributes of an open file show another node's change, its reads must show it too. So the
// stack compares every answer about an open file with the one before. If this node's own changes do not
// explain the difference, the next read revalidates, which reaches through every cache to the back end.

const (
	// attrAge is how long reads go on without a look at the file's attributes.
	attrAge = time.Second

	// Two changes can get the same time if they are less than a tick of the file system's clock apart.
	// Where it counts whole seconds, its clock is also allowed to be two seconds behind.
	fineTick, wholeTick, clockSlack = 20 * time.Millisecond, time.Second, 2 * time.Second
)

// A stamp is the part of a file's attributes that changes with its bytes.
type stamp struct {
	size         int64
	mtime, ctime time.Time
}

func (s stamp) equal(t stamp) bool {
	return s.size == t.size && s.mtime.Equal(t.mtime) && s.ctime.Equal(t.ctime)
}

// finalAt returns when no further change can get these times, which have just been seen. It returns the
// zero time if that is so already.
func (s stamp) finalAt(node zoidfs.Clock) time.Time {
	tick, slack := fineTick, time.Duration(0)
	if s.mtime.Nanosecond() == 0 && s.ctime.Nanosecond() == 0 {
		tick, slack = wholeTick, clockSlack
	}
	if node.Now().Sub(later(s.mtime, s.ctime)).Abs() > tick+slack {
		return time.Time{}
	}
	return time.Now().Add(tick)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// A history tells other nodes' changes of an open file from this node's.
type history struct {
	mu      sync.Mutex // comes before the cache's lock
	seen    stamp
	askedAt time.Time // when the call that returned seen began
	finalAt time.Time // if set, seen may stand for more than one change until then

	// These describe this node's changes. The cache knows when it last wrote.
	ownSize     int64     // they explain no larger size
	changing    int       // calls under way that change the file without going through the cache
	ownTime     time.Time // when the latest of those ended
	ownNodeTime time.Time // the same by the I/O node's clock

	// These are numbers from Stack.changes.
	noticed     uint64 // the latest change by another node
	revalidated uint64 // the latest change that reads are sure to show
}

// Changes returns a number that grows whenever an open file's attributes show another node's change.
// It is 0 for a file that is not open.
func (s *Stack) Changes(h zoidfs.Handle) uint64 {
	past := s.historyOf(h)
	if past == nil {
		return 0
	}
	past.mu.Lock()
	defer past.mu.Unlock()
	return past.noticed
}

func (s *Stack) historyOf(h zoidfs.Handle) *history {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o := s.opened[h]; o != nil {
		return &o.history
	}
	return nil
}

// notice takes in the attributes from a call that began at asked. If that call revalidated the file,
// before is what Changes returned before it began.
func (s *Stack) notice(attr *zoidfs.Attr, asked time.Time, revalidated bool, before uint64) {
	past := s.historyOf(attr.Handle)
	if past == nil || !attr.IsRegular() {
		return
	}
	past.mu.Lock()
	defer past.mu.Unlock()
	overtaken, now := past.noticed != before, stamp{attr.Size, attr.Mtime, attr.Ctime}
	switch {
	case !now.equal(past.seen) && !s.explains(past, attr, asked):
		past.noticed, past.ownSize, past.finalAt = s.changes.Add(1), attr.Size, now.finalAt(s.recovery)
	case !past.finalAt.IsZero() && asked.After(past.finalAt):
		past.noticed, past.finalAt = s.changes.Add(1), time.Time{}
	}
	past.seen, past.askedAt = now, asked
	if revalidated && overtaken {
		past.revalidated = max(past.revalidated, before)
	} else if revalidated {
		past.revalidated = past.noticed
	}
}

// explains reports whether this node's own changes can have led from the attributes that were last
// seen to attr. The caller holds past.mu.
func (s *Stack) explains(past *history, attr *zoidfs.Attr, asked time.Time) bool {
	// When is by this machine's clock, and latest by the I/O node's, which the file's times come from.
	when, latest := past.ownTime, past.ownNodeTime
	if past.changing > 0 {
		when, latest = time.Now(), s.recovery.Now()
	} else if s.cache != nil {
		here, below := s.cache.LastWrite(attr.Handle)
		when, latest = later(when, here), later(latest, below)
	}
	lately := !when.Before(past.askedAt) || when.After(asked) // answers can come out of order
	return lately && attr.Size <= past.ownSize && !later(attr.Mtime, attr.Ctime).After(latest)
}

// created notes that this node has just made the file.
func (past *history) created(node zoidfs.Clock) {
	past.mu.Lock()
	defer past.mu.Unlock()
	past.askedAt = time.Now()
	past.ownTime, past.ownNodeTime = past.askedAt, node.Now()
}

// extend notes that this node is about to write up to end.
func (past *history) extend(end int64) {
	past.mu.Lock()
	defer past.mu.Unlock()
	past.ownSize = max(past.ownSize, end)
}

// change runs a call that changes the file at once, and may make it longer by growth. A nil history
// is that of a file that is not open.
func (past *history) change(node zoidfs.Clock, growth int64, call func()) {
	if past == nil {
		call()
		return
	}
	past.mu.Lock()
	past.changing++
	past.ownSize += growth
	past.mu.Unlock()
	call()
	past.mu.Lock()
	defer past.mu.Unlock()
	past.changing--
	past.ownTime, past.ownNodeTime = time.Now(), node.Now()
}

// resized notes that this node has set the size, so that a larger one is another node's doing.
func (past *history) resized(size int64) {
	past.mu.Lock()
	defer past.mu.Unlock()
	past.ownSize = size
}

// state reports whether the attributes are due for another look, and whether they have shown a
// change that reads might not.
func (past *history) state() (old, changed bool) {
	past.mu.Lock()
	defer past.mu.Unlock()
	return time.Since(past.askedAt) >= attrAge, past.noticed != past.revalidated
}

// CatchUp makes the next read show every change that the file's attributes have shown. It looks at
// them first if nobody has for attrAge, so a program that only reads sees other nodes' changes too.
// ReadAt does this by itself. Read does not, since a group keeps its members' caches in step.
func (f *File) CatchUp(ctx context.Context) error {
	s, past := f.stack, &f.opened.history
	old, changed := past.state()
	if old && !changed && s.isConnected() {
		asked := time.Now()
		// What is cached can still be read if this fails, and a read of anything else will say why.
		if _, err := s.fs.GetAttr(ctx, f.handle, 0); err != nil {
			past.mu.Lock()
			past.askedAt = later(past.askedAt, asked)
			past.mu.Unlock()
		}
		_, changed = past.state()
	}
	if !changed {
		return nil
	}
	_, err := s.fs.GetAttr(ctx, f.handle, zoidfs.Revalidate)
	return err
}

func (s *Stack) isConnected() bool {
	node, _ := s.Node()
	return node != ""
}

package ioncache

import (
	"iter"
	"sync"
	"sync/atomic"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxIdleFiles bounds the files of which only the attributes are remembered.
const maxIdleFiles = 4096

// A table finds and locks files, and keeps each file and each block (see place.go) in the list
// that its state calls for.
//
// Invariants: whoever changes a block calls place before releasing its file's lock. A file stays
// in the table while it has a block, a pin, a caller or a sync, so whoever has one of those may
// lock it again without looking it up. A file with unsettled bytes is pinned.
type table struct {
	*core
	pool  *pool
	dirty *dirtyQueue

	// Both map a zoidfs.Handle to its *file. An entry is removed only under that file's lock.
	files  sync.Map
	pinned sync.Map // those with unstable writes
	pins   atomic.Int64

	mu   sync.Mutex       // see file.mu for the order; it guards idle
	idle dlist.List[file] // the files that could be forgotten, oldest first
}

// find locks and returns the file of h, or returns nil if there is none.
func (t *table) find(h zoidfs.Handle) *file {
	for {
		entry, ok := t.files.Load(h)
		if !ok {
			return nil
		}
		f := entry.(*file)
		f.mu.Lock()
		if !f.forgotten {
			return f
		}
		t.unlock(f)
	}
}

// lock is like find, but adds the file if there is none.
func (t *table) lock(h zoidfs.Handle) *file {
	for {
		f := t.find(h)
		if f != nil {
			return f
		}
		f = &file{handle: h, blockSet: blockSet{blocks: map[int64]*block{}, held: map[int64]*block{}}}
		f.link.Value = f
		t.files.LoadOrStore(h, f)
	}
}

// unlock releases f's lock. First it tells the dirtyQueue what has changed, unpins f if it can be,
// and notes whether it is idle. If none of that is needed, it takes no other lock.
func (t *table) unlock(f *file) {
	t.dirty.report(f)
	if f.unpin != nil && f.writers == 0 && len(f.held) == 0 && f.pending.Empty() && !f.syncing {
		t.unpin(f)
	}
	idle := f.unpin == nil && f.calls == 0 && len(f.blocks) == 0 && !f.syncing
	if (idle || f.idle) && !f.forgotten {
		t.setIdle(f, idle)
	}
	f.mu.Unlock()
}

// unlocked runs do without f's lock.
func (t *table) unlocked(f *file, do func() error) error {
	t.unlock(f)
	defer f.mu.Lock()
	return do()
}

// ask is unlocked for a call below whose answer tells f's size, and returns the moment just before.
// The caller must use the answer before it releases the lock again.
func (t *table) ask(f *file, q *question, do func() error) (asked moment, err error) {
	asked = t.clock.ask(q)
	defer t.clock.answered(q)
	return asked, t.unlocked(f, do)
}

// each yields the files in one of the table's maps, each while it is locked. The caller holds no lock.
func (t *table) each(files *sync.Map) iter.Seq[*file] {
	return func(yield func(*file) bool) {
		files.Range(func(_, entry any) bool {
			f := entry.(*file)
			f.mu.Lock()
			defer t.unlock(f)
			return yield(f)
		})
	}
}

// eachPinned is each for the files that are pinned from before the call until their turn, at least.
func (t *table) eachPinned() iter.Seq[*file] {
	return func(yield func(*file) bool) {
		for f := range t.each(&t.pinned) {
			if f.unpin != nil && !yield(f) {
				return
			}
		}
	}
}

// pin records that f is open below, until unpin is called.
func (t *table) pin(f *file, unpin func()) {
	pins := t.pins.Add(1)
	f.unpin, f.overflow = unpin, pins > int64(t.cfg.MaxFiles)
	t.pinned.Store(f.handle, f)
}

func (t *table) unpin(f *file) {
	f.unpin()
	f.unpin, f.overflow = nil, false
	t.pinned.Delete(f.handle)
	t.pins.Add(-1)
}

// setIdle makes f the newest of the idle files, or takes it from among them.
func (t *table) setIdle(f *file, idle bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f.idle = idle
	if !idle {
		f.link.Remove()
		return
	}
	t.idle.PushBack(&f.link)
	for range 2 { // one more than was added, to make up for those that had to stay
		if t.idle.Len() > maxIdleFiles {
			t.forgetOldest()
		}
	}
}

// forgetOldest drops the oldest idle file, unless somebody is using it. The caller holds mu.
func (t *table) forgetOldest() {
	old := t.idle.Front()
	locked := old.mu.TryLock()
	if !locked {
		t.idle.PushBack(&old.link)
		return
	}
	defer old.mu.Unlock() // an idle file leaves unlock nothing to do
	if changed := max(old.settledAt, old.sized); t.clock.askedBefore(changed) {
		if t.idle.Len() <= 2*maxIdleFiles {
			return // the answer will have to be corrected
		}
		t.clock.forget(changed)
	}
	old.link.Remove()
	old.idle, old.forgotten = false, true
	t.files.Delete(old.handle)
}

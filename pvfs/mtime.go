package pvfs

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// A write that has waited in a cache must not give its file the time of the write-back. So
// the back end reads the file's times before a batch of such writes, and afterwards sets mtime
// back: to the time of the latest write, or to what it was before if that is later.
//
// No system call does both in one step, and another node's change during the batch is noticed
// only if it alters the size. So batches are kept short. On a local file system one ends as soon
// as no write is running. Elsewhere it ends with the next sync, since the file system's own
// write-back may move mtime again, and the times are read anew if there has been a pause.

const (
	// clockTick is how far a kernel's file times may lag. A write that is younger than that
	// is not worth the round trips of a network file system.
	clockTick = 10 * time.Millisecond

	// maxPause is the longest that a batch goes without a write or sync before the times are
	// read anew. For a write that is younger than that, its age is the limit.
	maxPause = 250 * time.Millisecond
)

// A batch is the writes through one descriptor after which mtime is still to be set back.
type batch struct {
	// mu is held while the times are read or set, so that no write begins meanwhile. It comes
	// after descriptor.mu.
	mu sync.Mutex

	open     bool
	running  int       // writes and syncs
	unsynced bool      // a write has run since the latest sync began
	began    time.Time // when the latest write did
	idleFrom time.Time // when the latest write or sync ended

	mtime, ctime time.Time // the file's, before the batch
	size         int64     // the file's, unless somebody else has changed it
	written      time.Time // when the latest of the writes was made
}

// beginWrite announces a change of d's file up to end, which was made at the given time or, if
// that is zero, is made now. If it returns true, endWrite must follow the change.
func (b *Backend) beginWrite(d *descriptor, made time.Time, end int64) bool {
	t := &d.batch
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if !t.open {
		if made.IsZero() {
			return false
		}
		if !b.isLocal(d) && now.Sub(made) < clockTick {
			return false
		}
		t.written = time.Time{}
	}
	if made.IsZero() || made.After(now) {
		made = now
	}
	if !t.enter(d) {
		return false
	}
	t.began, t.unsynced = now, true
	t.written, t.size = later(t.written, made.Round(0)), max(t.size, end)
	return true
}

func (b *Backend) endWrite(d *descriptor) {
	t := &d.batch
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unsynced = true
	t.leave()
	if b.isLocal(d) && t.running == 0 {
		b.setBack(d)
	}
}

// fsync syncs d's file, and then ends its batch unless more has been written meanwhile.
func (b *Backend) fsync(d *descriptor) error {
	t := &d.batch
	t.mu.Lock()
	entered := t.open && !b.isLocal(d) && t.enter(d)
	t.unsynced = false
	t.mu.Unlock()

	err := b.syncFD(d.fd)
	if entered {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.leave()
		if t.running == 0 && !t.unsynced {
			b.setBack(d)
		}
	}
	return err
}

// enter counts a write or sync into the batch. It reads the file's times first if the batch is
// new or has paused, and reports false if that fails.
func (t *batch) enter(d *descriptor) bool {
	if !t.open || t.running == 0 && time.Since(t.idleFrom) > min(t.began.Sub(t.written), maxPause) {
		var st unix.Statx_t
		t.open = statx(d.fd, unix.AT_STATX_FORCE_SYNC, &st) == nil
		t.mtime, t.ctime, t.size = timeOf(st.Mtime), timeOf(st.Ctime), int64(st.Size)
	}
	if t.open {
		t.running++
	}
	return t.open
}

func (t *batch) leave() { t.running, t.idleFrom = t.running-1, time.Now() }

// setBack ends d's batch. If it fails, the file keeps the time of the write-back, which is no
// reason to fail a write.
func (b *Backend) setBack(d *descriptor) {
	t := &d.batch
	t.open = false
	var st unix.Statx_t
	if statx(d.fd, unix.AT_STATX_FORCE_SYNC, &st) != nil || int64(st.Size) != t.size {
		return
	}
	stamped := timeOf(st.Mtime)
	mtime := t.rightTime(stamped, time.Now(), st.Mtime.Nsec == 0 && st.Ctime.Nsec == 0)
	if mtime.Equal(stamped) {
		return
	}
	set := func() error { return b.utimes(d.fd, timespec(false, mtime), timespec(true, mtime)) }
	// Only root and the owner may choose a time, and the file system may not trust root.
	if err := set(); errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES) {
		_ = b.as(&zoidfs.User{UID: st.Uid, GID: st.Gid}, set)
	}
}

// rightTime returns the mtime that the file should have, given the one that the file system has
// stamped on it between t.began and now.
func (t *batch) rightTime(stamped, now time.Time, wholeSeconds bool) time.Time {
	lag := clockTick
	if wholeSeconds {
		lag += time.Second
	}
	// A stamp outside that period shows by how much a file server's clock differs from ours.
	written := t.written.Add(max(stamped.Sub(now), 0) + min(stamped.Sub(t.began.Add(-lag)), 0))
	switch {
	case t.mtime.After(written) && !t.ctime.Before(written): // the file was changed after the write
		return t.mtime
	case written.After(stamped): // files that the kernel stamps next must not seem older
		return stamped
	case wholeSeconds:
		return written.Truncate(time.Second)
	}
	return written
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

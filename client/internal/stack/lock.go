package stack

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// I/O nodes keep no queue for a lock, so a waiter asks again and again.
	firstPoll, lastPoll = 500 * time.Microsecond, 32 * time.Millisecond

	// The kernel reports the last close of a file only after close has returned,
	// so a lock can outlive its holder by a moment. A flock that must not wait
	// does so all the same for closePatience, and so does any lock whose rival
	// may be closing; see mayBeClosing.
	closePatience = 100 * time.Millisecond
)

type holder struct {
	owner uint64
	flock bool
}

func (f *File) checkLocks(ctx context.Context) error {
	if !f.locked.Load() {
		return nil
	}
	return f.stack.recovery.CheckLocks(ctx, f.handle)
}

// TestLock returns a lock that is in the way of lock, or one of type Unlock.
func (f *File) TestLock(ctx context.Context, lock zoidfs.Lock) (zoidfs.Lock, error) {
	lock.Test = true
	began := time.Now()
	for pause := firstPoll; ; pause = min(2*pause, lastPoll) {
		conflict, err := f.stack.fs.Lock(ctx, f.handle, lock)
		if err != nil || conflict.Type == zoidfs.Unlock || !f.mayBeClosing(conflict) || time.Since(began) > closePatience {
			return conflict, err
		}
		time.Sleep(pause)
	}
}

// mayBeClosing reports whether the holder of a lock may have closed the file and be about to let go. On this
// node that is known. On another it is assumed of a lock on the whole file, which programs do leave to the
// close. Those that lock ranges, as databases do, expect to be refused at once.
func (f *File) mayBeClosing(rival zoidfs.Lock) bool {
	f.stack.mu.Lock()
	defer f.stack.mu.Unlock()
	if len(f.opened.holders) == 0 {
		return rival.Offset == 0 && (rival.Length == 0 || rival.Length >= zoidfs.MaxSize)
	}
	return slices.ContainsFunc(slices.Collect(maps.Values(f.opened.holders)), (*File).wasJustFlushed)
}

// Lock takes or releases a lock. If another is in the way it waits, or else fails
// with EAGAIN. The context ends only that waiting.
func (f *File) Lock(ctx context.Context, lock zoidfs.Lock, wait bool) error {
	s := f.stack
	if lock.Type == zoidfs.Unlock {
		return f.unlock(lock, false)
	}
	began := time.Now()
	for pause := firstPoll; ; pause = min(2*pause, lastPoll) {
		s.mu.Lock()
		if s.unlocked == nil {
			s.unlocked = make(chan struct{})
		}
		unlocked := s.unlocked
		s.mu.Unlock()

		// A request that is given up halfway might be granted to nobody.
		granted, closing, err := f.try(context.WithoutCancel(ctx), lock)
		switch {
		case granted || err != nil:
			return err
		case !wait && (!lock.Flock && !closing || time.Since(began) > closePatience):
			return syscall.EAGAIN
		}
		select {
		case <-unlocked:
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// try asks once. If it is refused, closing says whether the holder may be about
// to let go.
func (f *File) try(ctx context.Context, lock zoidfs.Lock) (granted, closing bool, err error) {
	o := f.opened
	o.locking.Lock()
	defer o.locking.Unlock()
	conflict, err := f.stack.fs.Lock(ctx, f.handle, lock)
	if err != nil || conflict.Type != zoidfs.Unlock {
		return false, f.mayBeClosing(conflict), err
	}
	f.stack.mu.Lock()
	defer f.stack.mu.Unlock()
	f.locked.Store(true)
	f.flushed.Store(nil) // it is still open
	if o.holders == nil {
		o.holders = map[holder]*File{}
	}
	o.holders[holder{lock.Owner, lock.Flock}] = f
	return true, false, nil
}

func (f *File) wasJustFlushed() bool {
	at := f.flushed.Load()
	return at != nil && time.Since(*at) < closePatience
}

// Holds reports whether an owner may hold a lock of that kind on the file,
// through any opening of it.
func (f *File) Holds(owner uint64, flock bool) bool { return f.holding(holder{owner, flock}) != nil }

// holding returns the opening through which h last took a lock, or nil.
func (f *File) holding(h holder) *File {
	f.stack.mu.Lock()
	defer f.stack.mu.Unlock()
	return f.opened.holders[h]
}

// unlock commits and then releases. If the commit fails it still releases, and
// says so. With onlyOwn it spares a holder that has gone on to another opening.
func (f *File) unlock(lock zoidfs.Lock, onlyOwn bool) error {
	s, ctx, h := f.stack, context.Background(), holder{lock.Owner, lock.Flock}
	f.opened.locking.Lock()
	defer f.opened.locking.Unlock()
	if through := f.holding(h); through == nil || onlyOwn && through != f {
		return nil
	}
	stored := f.secure(ctx)
	_, err := s.fs.Lock(ctx, f.handle, lock)
	s.mu.Lock()
	defer s.mu.Unlock()
	if lock.Flock || lock.Offset == 0 && lock.Length == 0 {
		delete(f.opened.holders, h)
	}
	if s.unlocked != nil {
		close(s.unlocked)
		s.unlocked = nil
	}
	return cmp.Or(err, stored)
}

// ReleaseLocks releases the locks that belong to the opening itself: those of
// flock, and open file description locks. Release does that too.
func (f *File) ReleaseLocks() {
	if !f.locked.Load() {
		return
	}
	f.stack.mu.Lock()
	holders := slices.Collect(maps.Keys(f.opened.holders))
	f.stack.mu.Unlock()
	for _, h := range holders {
		if err := f.unlock(zoidfs.Lock{Owner: h.owner, Flock: h.flock}, true); err != nil {
			f.stack.log.Warn("trouble in releasing a closed file's lock", "path", f.stack.Path(f.handle), "cause", err)
		}
	}
}

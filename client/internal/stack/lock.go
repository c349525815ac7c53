package stack

import (
	"cmp"
	"context"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// I/O nodes keep no queue for a lock, so a waiter asks again and again.
	firstPoll, lastPoll = 500 * time.Microsecond, 32 * time.Millisecond

	// flockPatience is how long a flock that must not wait does so all the
	// same. The kernel reports the last close of a file only after close has
	// returned, so a lock can outlive its holder by a moment.
	flockPatience = 100 * time.Millisecond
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
	return f.stack.fs.Lock(ctx, f.handle, lock)
}

// Lock takes or releases a lock. If another is in the way it waits, or else fails
// with EAGAIN. The context ends only that waiting.
func (f *File) Lock(ctx context.Context, lock zoidfs.Lock, wait bool) error {
	s := f.stack
	if lock.Type == zoidfs.Unlock {
		return f.unlock(lock)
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
		conflict, err := s.fs.Lock(context.WithoutCancel(ctx), f.handle, lock)
		switch {
		case err != nil:
			return err
		case conflict.Type == zoidfs.Unlock:
			f.noteHolder(holder{lock.Owner, lock.Flock})
			return nil
		case !wait && (!lock.Flock || time.Since(began) > flockPatience):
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

func (f *File) noteHolder(h holder) {
	f.locked.Store(true)
	f.stack.mu.Lock()
	defer f.stack.mu.Unlock()
	o := f.stack.opened[f.handle]
	if o.holders == nil {
		o.holders = map[holder]*File{}
	}
	o.holders[h] = f
}

// Holds reports whether an owner may hold a lock of that kind on the file,
// through any opening of it.
func (f *File) Holds(owner uint64, flock bool) bool {
	f.stack.mu.Lock()
	defer f.stack.mu.Unlock()
	return f.stack.opened[f.handle].holders[holder{owner, flock}] != nil
}

// unlock commits and then releases. If the commit fails it still releases, and
// says so.
func (f *File) unlock(lock zoidfs.Lock) error {
	s, ctx := f.stack, context.Background()
	if !f.Holds(lock.Owner, lock.Flock) {
		return nil
	}
	if lock.Flock || lock.Offset == 0 && lock.Length == 0 {
		s.mu.Lock()
		delete(s.opened[f.handle].holders, holder{lock.Owner, lock.Flock})
		s.mu.Unlock()
	}
	stored := f.secure(ctx)
	_, err := s.fs.Lock(ctx, f.handle, lock)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unlocked != nil {
		close(s.unlocked)
		s.unlocked = nil
	}
	return cmp.Or(err, stored)
}

// releaseLocks releases the locks that belong to the opening itself: those of
// flock, and open file description locks.
func (f *File) releaseLocks() {
	if !f.locked.Load() {
		return
	}
	var own []holder
	f.stack.mu.Lock()
	for h, through := range f.stack.opened[f.handle].holders {
		if through == f {
			own = append(own, h)
		}
	}
	f.stack.mu.Unlock()
	for _, h := range own {
		if err := f.unlock(zoidfs.Lock{Owner: h.owner, Flock: h.flock}); err != nil {
			f.stack.log.Warn("trouble in releasing a closed file's lock", "path", f.stack.Path(f.handle), "cause", err)
		}
	}
}

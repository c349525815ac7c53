package recovery

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/locklist"
	"github.com/iofwd/iofwd/zoidfs"
)

// ErrLockLost says that a lock went with its I/O node, and that another has held
// it since. It matches EIO.
var ErrLockLost = zoidfs.Errorf(syscall.EIO, "a lock on the file was lost with the I/O node, and could not be taken back")

// A lockedFile is a file on which this client holds or is asking for locks.
type lockedFile struct {
	users int // guarded by FS.mu
	unpin func()

	// busy holds a token across calls to the node, so that the record below is what the
	// node has. It is a channel so that a caller can stop waiting for it.
	busy    chan struct{}
	locks   []zoidfs.Lock
	session uint64 // that has them
	lost    bool   // nothing may be written until they have been released

	// before holds the attributes as of the latest lock. They can show that
	// another came and went while the locks were gone, unless we changed them.
	before  zoidfs.Attr
	changed atomic.Bool
}

// enter returns h's record, or nil if there is none and create is not set.
func (r *FS) enter(h zoidfs.Handle, create bool) *lockedFile {
	r.mu.Lock()
	defer r.mu.Unlock()
	f := r.locked[h]
	if f == nil && create {
		f = &lockedFile{busy: make(chan struct{}, 1)}
		r.locked[h] = f
	}
	if f != nil {
		f.users++
	}
	return f
}

// leave undoes enter. A record that has locks has one user for them.
func (r *FS) leave(h zoidfs.Handle, f *lockedFile) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if f.users--; f.users == 0 {
		delete(r.locked, h)
	}
}

// CheckLocks fails with ErrLockLost if this client's locks on h are lost.
func (r *FS) CheckLocks(ctx context.Context, h zoidfs.Handle) error {
	f := r.enter(h, false)
	if f == nil {
		return nil
	}
	defer r.leave(h, f)
	_, err := r.secure(ctx, h, f)
	return err
}

// change makes a call that changes h, but only in a session that has this
// client's locks on it. Bytes written under a lock must not be sent again over
// those of its next holder.
func (r *FS) change(ctx context.Context, h zoidfs.Handle, call func(context.Context) error) error {
	f := r.enter(h, false)
	if f == nil {
		return r.retry(ctx, func() error { return call(ctx) }, h)
	}
	defer r.leave(h, f)
	for {
		session, err := r.secure(ctx, h, f)
		if err != nil {
			return err
		}
		f.changed.Store(true)
		if done, err := r.inSession(ctx, session, h, call); done {
			return err
		}
	}
}

// inSession makes a call in a session, and returns false if that has ended.
func (r *FS) inSession(ctx context.Context, session uint64, h zoidfs.Handle, call func(context.Context) error) (bool, error) {
	err := r.retry(ctx, func() error { return call(forward.InSession(ctx, session)) }, h)
	return !errors.Is(err, zoidfs.ErrLost) || r.Session() == session, err
}

func (r *FS) secure(ctx context.Context, h zoidfs.Handle, f *lockedFile) (uint64, error) {
	select {
	case f.busy <- struct{}{}:
		defer func() { <-f.busy }()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	err := r.reclaim(ctx, h, f)
	if err == nil && f.lost {
		err = ErrLockLost
	}
	return f.session, err
}

// reclaim brings f into the present session, or marks it lost. The caller holds
// f.busy.
func (r *FS) reclaim(ctx context.Context, h zoidfs.Handle, f *lockedFile) error {
	for session := r.Session(); session != f.session; session = r.Session() {
		done, err := true, error(nil)
		if len(f.locks) > 0 && !f.lost {
			done, err = r.inSession(ctx, session, h, func(ctx context.Context) error { return r.retake(ctx, h, f) })
		}
		switch {
		case !done:
			continue
		case errors.Is(err, zoidfs.ErrUnreachable) || err != nil && ctx.Err() != nil:
			return err
		case err != nil:
			f.lost = true
		}
		f.session = session
	}
	return nil
}

func (r *FS) retake(ctx context.Context, h zoidfs.Handle, f *lockedFile) error {
	for _, lock := range f.locks {
		if conflict, err := r.Client.Lock(claim.WithRetake(ctx), h, lock); err != nil {
			return err
		} else if conflict.Type != zoidfs.Unlock {
			return ErrLockLost
		}
	}
	// Others may rightly change what lies outside our locks.
	covers := func(l zoidfs.Lock) bool { return l.Offset == 0 && locklist.End(l) >= f.before.Size }
	if f.changed.Load() || !slices.ContainsFunc(f.locks, covers) {
		return nil
	}
	now, err := r.Client.GetAttr(ctx, h, zoidfs.Revalidate)
	if err == nil && (now.Size != f.before.Size || !now.Mtime.Equal(f.before.Mtime)) {
		return ErrLockLost
	}
	return err
}

func (r *FS) reclaimAfterEachLoss(session uint64) {
	for {
		var err error
		if session, err = r.AwaitSession(session); err != nil {
			return
		}
		r.mu.Lock()
		handles := slices.Collect(maps.Keys(r.locked))
		r.mu.Unlock()
		var group sync.WaitGroup
		for _, h := range handles {
			group.Go(func() { _ = r.CheckLocks(context.Background(), h) }) // the holder's next call tells
		}
		group.Wait()
	}
}

// Lock implements [zoidfs.FS]. Releasing a lost lock clears the way, and fails.
func (r *FS) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (conflict zoidfs.Lock, err error) {
	if lock.Flock {
		lock.Offset, lock.Length = 0, 0
	}
	f := r.enter(h, true)
	defer r.leave(h, f)
	f.busy <- struct{}{}
	defer func() { <-f.busy }()
	taking := lock.Type != zoidfs.Unlock
	holder := slices.ContainsFunc(f.locks, func(l zoidfs.Lock) bool { return locklist.SameHolder(l, lock) })
	for done := false; !done; {
		if err = r.reclaim(ctx, h, f); err != nil {
			break
		}
		if taking && f.lost {
			if holder {
				return conflict, ErrLockLost
			}
			return zoidfs.Lock{Type: zoidfs.WriteLock, Flock: lock.Flock}, nil // until the holder has heard
		}
		if taking && !holder {
			if err := r.awaitGrace(ctx); err != nil {
				return conflict, err
			}
		}
		done, err = r.inSession(ctx, f.session, h, func(ctx context.Context) (err error) {
			if conflict, err = r.Client.Lock(ctx, h, lock); err == nil && taking && !lock.Test && conflict.Type == zoidfs.Unlock {
				// If this fails the lock is held all the same.
				var noAttr error
				f.before, noAttr = r.Client.GetAttr(ctx, h, 0)
				f.changed.Store(noAttr != nil)
			}
			return err
		})
	}
	if !taking && holder && f.lost {
		err = ErrLockLost
	}
	switch {
	case lock.Test:
	case !taking || err == nil && conflict.Type == zoidfs.Unlock:
		r.record(h, f, lock)
	case lock.Flock && err == nil: // a conversion that fails has let go of the old lock
		r.record(h, f, zoidfs.Lock{Owner: lock.Owner, Flock: true})
	}
	return conflict, err
}

// awaitGrace lets the old holders of locks go first after a restart.
func (r *FS) awaitGrace(ctx context.Context) error {
	if grace := r.Grace(); grace > 0 {
		select {
		case <-time.After(grace):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// record applies a lock that the node has granted.
func (r *FS) record(h zoidfs.Handle, f *lockedFile, lock zoidfs.Lock) {
	had := len(f.locks) > 0
	f.locks = locklist.Apply(f.locks, lock)
	switch has := len(f.locks) > 0; {
	case has && !had:
		r.enter(h, false)
		f.unpin, _ = r.Pin(context.Background(), h) // never fails
	case had && !has:
		f.lost = false
		f.unpin()
		r.leave(h, f)
	}
}

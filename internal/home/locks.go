package home

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/locklist"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// Where the back end's locks stay within a node, the layers below still arbitrate among this node's clients, and commit
// and revalidate around each lock. This file adds the other nodes: a lock is at the file's home before it is taken
// below, and stays there until it has been released below.

// lockPatience is how many leases a lock waits for its home.
const lockPatience = 6

var errTooManyLocks = zoidfs.Errorf(syscall.ENOLCK, "the I/O node has reached its limit of %d locked ranges in a file", claim.MaxLocks)

var errLockTaken = errors.New("the node was away for so long that another has got one of its clients' locks")

// A lockTable holds the locks of this node's clients.
type lockTable struct {
	serial  atomic.Uint64
	waiters chan struct{} // a token for each new lock that waits for its home, so that workers are left

	mu    sync.Mutex // comes after lockedFile.mu
	files map[zoidfs.Handle]*lockedFile
}

type lockedFile struct {
	handle zoidfs.Handle
	users  int // guarded by lockTable.mu

	mu       sync.Mutex // held across calls to the home and below
	sessions map[*zoidfs.Lease]*sessionLocks
	told     *term // whose home has been told of them last
	owed     bool  // that home may have other locks than these
}

type sessionLocks struct {
	locks   []zoidfs.Lock
	unwatch func() bool
}

func (lt *lockTable) any() bool {
	lt.mu.Lock()
	defer lt.mu.Unlock()
	return len(lt.files) > 0
}

// with runs do on a file's record, under its lock.
func (lt *lockTable) with(h zoidfs.Handle, do func(*lockedFile)) {
	lt.mu.Lock()
	f := lt.files[h]
	if f == nil {
		f = &lockedFile{handle: h, sessions: map[*zoidfs.Lease]*sessionLocks{}}
		lt.files[h] = f
	}
	f.users++
	lt.mu.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	do(f)
	lt.mu.Lock()
	defer lt.mu.Unlock()
	if f.users--; f.users == 0 && len(f.sessions) == 0 && !f.owed {
		delete(lt.files, h)
	}
}

func (f *lockedFile) all() (locks []zoidfs.Lock) {
	for _, s := range f.sessions {
		locks = append(locks, s.locks...)
	}
	return locks
}

func (f *lockedFile) isUnknownTo(t *term) bool { return f.owed || len(f.sessions) > 0 && f.told != t }

// send gives the home a list of locks in place of the one that it has, unless it reports a conflict or is only to test.
func (t *term) send(f *lockedFile, test bool, locks ...zoidfs.Lock) (claim.Answer, error) {
	ticket := claim.Ticket{Holder: uint64(t.self), Serial: t.layer.locks.serial.Add(1), Epoch: t.epoch}
	answer, err := t.askHome(t.ctx, f.handle, claim.Request{Ticket: ticket, Verb: claim.SetLocks, Locks: locks, Test: test})
	if !test && answer.Conflict.Type == zoidfs.Unlock {
		f.told, f.owed = t, err != nil
	}
	return answer, err
}

// tell brings the home up to date. If that fails, relock tries again.
func (l *Layer) tell(f *lockedFile) {
	t, err := l.current()
	if err != nil { // the next term's homes start empty
		f.told, f.owed = nil, false
		return
	}
	f.owed = true
	if answer, _ := t.send(f, false, f.all()...); answer.Conflict.Type != zoidfs.Unlock {
		l.endSessions(errLockTaken, func() bool { return true })
	}
}

// relock tells the term's homes of the locks, and from then on repeats the messages that have failed.
func (t *term) relock() {
	l := t.layer
	tellAll := func() (done bool) {
		l.locks.mu.Lock()
		handles := slices.Collect(maps.Keys(l.locks.files))
		l.locks.mu.Unlock()
		done = true
		for _, h := range handles {
			l.locks.with(h, func(f *lockedFile) {
				if f.isUnknownTo(t) {
					l.tell(f)
				}
				done = done && (len(f.sessions) == 0 || !f.isUnknownTo(t))
			})
		}
		return done
	}
	if await.Poll(t.ctx, longestPause, func() (bool, error) { return tellAll(), nil }) == nil {
		t.publish(relocked)
		l.every(t.ctx, func() { tellAll() })
	}
}

// Lock implements [zoidfs.FS].
func (l *Layer) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (conflict zoidfs.Lock, err error) {
	if l.cfg.Backend.LocksReachOtherNodes(lock.Flock) || lock.Type > zoidfs.WriteLock || lock.Offset < 0 || lock.Length < 0 {
		return l.FS.Lock(ctx, h, lock) // which refuses a malformed one
	}
	if lock.Flock {
		lock.Offset, lock.Length = 0, 0
	}
	if lock.Type == zoidfs.Unlock {
		l.locks.with(h, func(f *lockedFile) { err = l.unlock(ctx, f, lock) })
		return conflict, err
	}
	conflict, err = l.tryLock(ctx, h, lock)
	if !claim.IsLater(err) {
		return conflict, err
	}
	if !claim.IsRetake(ctx) {
		select {
		case l.locks.waiters <- struct{}{}:
			defer func() { <-l.locks.waiters }()
		default:
			return zoidfs.Lock{Type: zoidfs.WriteLock, Flock: lock.Flock}, nil // a caller that waits asks again
		}
	}
	patient, cancel := context.WithTimeout(ctx, lockPatience*l.cfg.Lease)
	defer cancel()
	_ = claim.Persist(patient, func() error {
		conflict, err = l.tryLock(ctx, h, lock)
		return err
	})
	if claim.IsLater(err) {
		return conflict, zoidfs.Errorf(syscall.ENOLCK, "the lock needs the file's home: %v", err)
	}
	return conflict, err
}

func (l *Layer) tryLock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (conflict zoidfs.Lock, err error) {
	t, err := l.current()
	switch {
	case err != nil:
		return conflict, err
	case time.Now().Before(t.graceEnd) && !claim.IsRetake(ctx):
		return conflict, claim.Later("the clients of a lost I/O node may still take their locks back")
	}
	if err := t.allHave(relocked); err != nil {
		return conflict, err
	}
	if err := t.announceClaims(); err != nil {
		return conflict, err
	}
	l.locks.with(h, func(f *lockedFile) { conflict, err = t.take(ctx, f, lock) })
	return conflict, err
}

// take takes or tests a lock, first at the home and then below.
func (t *term) take(ctx context.Context, f *lockedFile, lock zoidfs.Lock) (conflict zoidfs.Lock, err error) {
	l, session := t.layer, zoidfs.LeaseOf(ctx)
	if conflict = f.rival(session, lock); conflict.Type == zoidfs.Unlock {
		if conflict, err = t.takeAtHome(ctx, f, lock); err != nil {
			return zoidfs.Lock{}, err
		}
	}
	if conflict.Type == zoidfs.Unlock {
		conflict, err = l.FS.Lock(ctx, f.handle, lock)
		taken := err == nil && conflict.Type == zoidfs.Unlock
		mayWeaken := lock.Type == zoidfs.ReadLock && f.sessions[session] != nil
		if taken && !lock.Test {
			l.record(f, session, lock)
		}
		if (!taken || mayWeaken) && !lock.Test {
			l.tell(f)
		}
	}
	if conflict.Type != zoidfs.Unlock && lock.Flock && f.sessions[session] != nil { // a conversion that fails lets go of the old lock
		err = l.unlock(ctx, f, zoidfs.Lock{Owner: lock.Owner, Flock: true})
	}
	return conflict, err
}

// rival returns a lock of this node's clients that is in the way, or one of type Unlock.
func (f *lockedFile) rival(session *zoidfs.Lease, lock zoidfs.Lock) zoidfs.Lock {
	for holder, s := range f.sessions {
		for _, other := range s.locks {
			if (holder != session || !locklist.SameHolder(lock, other)) && locklist.Conflict(lock, other) {
				other.Owner = 0
				return other
			}
		}
	}
	return zoidfs.Lock{}
}

func (t *term) takeAtHome(ctx context.Context, f *lockedFile, lock zoidfs.Lock) (zoidfs.Lock, error) {
	locks := []zoidfs.Lock{lock}
	if !lock.Test {
		locks = append(locks, f.all()...)
	}
	if len(locks) >= claim.MaxLocks {
		return zoidfs.Lock{}, errTooManyLocks
	}
	answer, err := t.send(f, lock.Test, locks...)
	if rival, found := t.view.Find(member.ID(answer.Member)); found && claim.IsRetake(ctx) && !t.canReach(rival) {
		return zoidfs.Lock{}, claim.Later("I/O node %s may be the one that the lock was lost with", rival.Address)
	}
	return answer.Conflict, err
}

func (l *Layer) unlock(ctx context.Context, f *lockedFile, lock zoidfs.Lock) error {
	session := zoidfs.LeaseOf(ctx)
	own := f.sessions[session]
	if own != nil && len(f.all())-len(own.locks)+len(locklist.Apply(own.locks, lock)) > claim.MaxLocks {
		return errTooManyLocks
	}
	_, err := l.FS.Lock(ctx, f.handle, lock)
	if own != nil {
		l.record(f, session, lock)
		l.tell(f)
	}
	return err
}

// record applies a lock that the layer below has taken or released.
func (l *Layer) record(f *lockedFile, session *zoidfs.Lease, lock zoidfs.Lock) {
	own := f.sessions[session]
	if own == nil {
		own = &sessionLocks{unwatch: func() bool { return false }}
		if f.sessions[session] = own; session != nil {
			own.unwatch = context.AfterFunc(session, func() { l.endLocks(f.handle, session) })
		}
	}
	if own.locks = locklist.Apply(own.locks, lock); len(own.locks) == 0 {
		own.unwatch()
		delete(f.sessions, session)
	}
}

// endLocks follows the end of a session. A node that is stopping leaves the locks at their homes, for the clients to
// take back through another.
func (l *Layer) endLocks(h zoidfs.Handle, session *zoidfs.Lease) {
	if !l.retiring.Load() {
		l.locks.with(h, func(f *lockedFile) {
			delete(f.sessions, session)
			l.tell(f)
		})
	}
}

package pvfs

import (
	"context"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/locklist"
	"github.com/iofwd/iofwd/zoidfs"
)

// This node arbitrates among its own clients, in memory. On the file system it holds the union of their
// locks, as one holder, so the file system arbitrates only among nodes. That works whether the file system
// gives locks to open files or to processes, and leaves a node's own clients right where it has none.
//
// This file has the first part, and filelock.go the second.

type lockTable struct {
	// closing is read-locked while a descriptor is closed, where that would release the process's
	// locks. It comes before mu.
	closing sync.RWMutex

	mu      sync.Mutex // comes after lockedFile.mu
	files   map[zoidfs.Handle]*lockedFile
	holders int
}

// A lockedFile is a file on which locks are held or asked for.
type lockedFile struct {
	handle zoidfs.Handle

	// Guarded by lockTable.mu.
	users  int // calls and holders
	parked []parkedFD

	mu      sync.Mutex
	holders map[holderKey]*holder
	below   fileLocks
}

type holderKey struct {
	lease *zoidfs.Lease
	owner uint64
	flock bool
}

type holder struct {
	locks   []zoidfs.Lock
	allowed zoidfs.Check // what its user has been found to be allowed
	unwatch func() bool
}

// Lock implements [zoidfs.FS].
func (b *Backend) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (zoidfs.Lock, error) {
	if lock.Type > zoidfs.WriteLock || lock.Offset < 0 || lock.Length < 0 || lock.Test && (lock.Flock || lock.Type == zoidfs.Unlock) {
		return zoidfs.Lock{}, zoidfs.Errorf(unix.EINVAL, "malformed lock %+v", lock)
	}
	if lock.Flock {
		lock.Offset, lock.Length = 0, 0
	}
	// Stop short of the bytes that iofwd locks for itself.
	lock.Offset = min(lock.Offset, zoidfs.MaxSize-1)
	if lock.Length == 0 || lock.Length > zoidfs.MaxSize-lock.Offset {
		lock.Length = zoidfs.MaxSize - lock.Offset
	}
	if !lock.Test {
		b.syncWrites(h)
	}
	f, key := b.enterLocks(h), holderKey{zoidfs.LeaseOf(ctx), lock.Owner, lock.Flock}
	defer b.leaveLocks(f)
	if lock.Type == zoidfs.Unlock {
		return zoidfs.Lock{}, b.unlock(f, key, lock)
	}
	conflict, err := b.take(ctx, f, key, lock)
	switch {
	case err != nil:
		return zoidfs.Lock{}, err
	case conflict.Type == zoidfs.Unlock && !lock.Test:
		_, _ = b.GetAttr(ctx, h, zoidfs.Revalidate) // if this fails, so will reading
	case conflict.Type != zoidfs.Unlock && lock.Flock:
		return zoidfs.Lock{Type: zoidfs.WriteLock, Flock: true}, nil
	case conflict.Length >= zoidfs.MaxSize-conflict.Offset:
		conflict.Length = 0
	}
	return conflict, nil
}

// LocksReachOtherNodes reports whether the file system is known to arbitrate range locks, or flocks, among its clients.
func (b *Backend) LocksReachOtherNodes(flock bool) bool {
	if flock && !b.kind.FlockAsRange {
		return b.kind.FlockIsGlobal
	}
	return b.kind.RangesAreGlobal
}

// enterLocks returns h's record, locked.
func (b *Backend) enterLocks(h zoidfs.Handle) *lockedFile {
	t := &b.locks
	t.mu.Lock()
	f := t.files[h]
	if f == nil {
		f = &lockedFile{handle: h, holders: map[holderKey]*holder{}, below: fileLocks{ranges: -1, flock: -1}}
		t.files[h] = f
	}
	f.users++
	t.mu.Unlock()
	if b.kind.ProcessLocks {
		t.awaitCloses()
	}
	f.mu.Lock()
	return f
}

// awaitCloses returns when the closes that have begun are done.
func (t *lockTable) awaitCloses() {
	t.closing.Lock()
	defer t.closing.Unlock()
}

func (b *Backend) leaveLocks(f *lockedFile) {
	f.mu.Unlock()
	t := &b.locks
	t.closing.RLock()
	defer t.closing.RUnlock()
	t.mu.Lock()
	f.users--
	unused := f.users == 0
	if unused {
		delete(t.files, f.handle)
	}
	t.mu.Unlock()
	if unused {
		f.closeAll()
	}
}

// take takes or tests a lock, and returns one that is in the way.
func (b *Backend) take(ctx context.Context, f *lockedFile, key holderKey, lock zoidfs.Lock) (conflict zoidfs.Lock, err error) {
	own, err := b.holderOf(ctx, f, key)
	if err != nil {
		return zoidfs.Lock{}, err
	}
	defer func() {
		if lock.Flock && conflict.Type != zoidfs.Unlock { // as on Linux, a conversion that fails lets go of the old lock
			lock.Type = zoidfs.Unlock
			err = b.unlock(f, key, lock)
		} else {
			b.forgetIfEmpty(f, key)
		}
	}()
	if !lock.Flock && !lock.Test && own.allowed&accessFor[lock.Type] == 0 {
		return zoidfs.Lock{}, unix.EBADF // as for a file that is not open in that way
	}
	for other := range f.othersThan(key) {
		if locklist.Conflict(lock, other) {
			return zoidfs.Lock{Type: other.Type, Offset: other.Offset, Length: other.Length}, nil
		}
	}
	conflict, err = b.lockBelow(f, lock)
	if err == nil && conflict.Type == zoidfs.Unlock && !lock.Test {
		own.locks = locklist.Apply(own.locks, lock)
	}
	return conflict, err
}

var accessFor = [...]zoidfs.Check{zoidfs.ReadLock: zoidfs.MayRead, zoidfs.WriteLock: zoidfs.MayWrite}

// othersThan yields the locks of the other holders of key's kind.
func (f *lockedFile) othersThan(key holderKey) func(func(zoidfs.Lock) bool) {
	return func(yield func(zoidfs.Lock) bool) {
		for k, other := range f.holders {
			for _, lock := range other.locks {
				if k != key && k.flock == key.flock && !yield(lock) {
					return
				}
			}
		}
	}
}

// unlock releases on the file system what no other holder here still needs.
func (b *Backend) unlock(f *lockedFile, key holderKey, lock zoidfs.Lock) (err error) {
	own := f.holders[key]
	if own == nil {
		return nil
	}
	defer b.forgetIfEmpty(f, key)
	own.locks = locklist.Apply(own.locks, lock)
	free := []zoidfs.Lock{{Type: zoidfs.WriteLock, Offset: lock.Offset, Length: lock.Length}}
	for other := range f.othersThan(key) {
		free = locklist.Apply(free, zoidfs.Lock{Offset: other.Offset, Length: other.Length})
	}
	for _, part := range free {
		if _, failure := b.lockBelow(f, zoidfs.Lock{Offset: part.Offset, Length: part.Length, Flock: key.flock}); failure != nil {
			err = failure
		}
	}
	return err
}

// holderOf returns the key's holder, and makes one if the caller may use the file.
func (b *Backend) holderOf(ctx context.Context, f *lockedFile, key holderKey) (*holder, error) {
	if own := f.holders[key]; own != nil {
		return own, nil
	}
	allowed, err := asCaller(ctx, b, func() (zoidfs.Check, error) { return b.allowedAccess(f.handle) }, f.handle)
	if err != nil {
		return nil, err
	}
	t := &b.locks
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.holders >= b.opts.MaxDescriptors {
		return nil, zoidfs.Errorf(unix.ENOLCK, "the I/O node has reached its limit of %d lock holders", b.opts.MaxDescriptors)
	}
	own := &holder{allowed: allowed, unwatch: func() bool { return false }}
	f.holders[key] = own
	t.holders++
	f.users++
	if key.lease != nil {
		own.unwatch = context.AfterFunc(key.lease, func() { b.releaseLocks(f.handle, func(k holderKey) bool { return k == key }) })
	}
	return own, nil
}

func (b *Backend) forgetIfEmpty(f *lockedFile, key holderKey) {
	if own := f.holders[key]; len(own.locks) == 0 {
		own.unwatch()
		delete(f.holders, key)
		b.locks.mu.Lock()
		defer b.locks.mu.Unlock()
		b.locks.holders--
		f.users-- // the caller is another
	}
}

// releaseLocks ends those of h's holders that match.
func (b *Backend) releaseLocks(h zoidfs.Handle, match func(holderKey) bool) {
	f := b.enterLocks(h)
	defer b.leaveLocks(f)
	for key := range f.holders {
		if match(key) {
			_ = b.unlock(f, key, zoidfs.Lock{Owner: key.owner, Flock: key.flock, Length: zoidfs.MaxSize}) // nobody is left to tell
		}
	}
}

func (b *Backend) releaseAllLocks() {
	b.locks.mu.Lock()
	handles := slices.Collect(maps.Keys(b.locks.files))
	b.locks.mu.Unlock()
	for _, h := range handles {
		b.releaseLocks(h, func(holderKey) bool { return true })
	}
}

package pvfs

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// Each holder's locks are taken on a descriptor of its own, as open file
// description locks, so that the file system itself arbitrates among holders on
// all I/O nodes.
type lockTable struct {
	mu      sync.Mutex // comes after lockHolder.mu
	holders map[lockKey]*lockHolder
}

type lockKey struct {
	lease  *zoidfs.Lease
	owner  uint64
	handle zoidfs.Handle
	flock  bool
}

type lockHolder struct {
	key lockKey

	mu      sync.Mutex
	fd      int
	held    zoidfs.Extent // all its locks lie within this
	closed  bool
	unwatch func() bool
}

var (
	toFcntl = [...]int16{zoidfs.Unlock: unix.F_UNLCK, zoidfs.ReadLock: unix.F_RDLCK, zoidfs.WriteLock: unix.F_WRLCK}
	toFlock = [...]int{zoidfs.Unlock: unix.LOCK_UN, zoidfs.ReadLock: unix.LOCK_SH, zoidfs.WriteLock: unix.LOCK_EX}
)

// Lock implements [zoidfs.FS].
func (b *Backend) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (zoidfs.Lock, error) {
	if lock.Type > zoidfs.WriteLock || lock.Offset < 0 || lock.Length < 0 || lock.Test && (lock.Flock || lock.Type == zoidfs.Unlock) {
		return zoidfs.Lock{}, zoidfs.Errorf(unix.EINVAL, "malformed lock %+v", lock)
	}
	if lock.Flock {
		lock.Offset, lock.Length = 0, 0
	}
	// Stop short of appendLockByte.
	lock.Offset = min(lock.Offset, zoidfs.MaxSize-1)
	if lock.Length == 0 || lock.Length > zoidfs.MaxSize-lock.Offset {
		lock.Length = zoidfs.MaxSize - lock.Offset
	}
	if !lock.Test {
		b.syncWrites(h)
	}
	holder, err := b.holder(ctx, lockKey{zoidfs.LeaseOf(ctx), lock.Owner, h, lock.Flock}, lock.Type != zoidfs.Unlock)
	if holder == nil {
		return zoidfs.Lock{}, err
	}
	defer holder.mu.Unlock()
	conflict, err := holder.apply(lock)
	switch {
	case err != nil || lock.Test || conflict.Type != zoidfs.Unlock:
	case lock.Type != zoidfs.Unlock:
		holder.widen(lock)
		_, _ = b.GetAttr(ctx, h, zoidfs.Revalidate) // if this fails, so will reading
	case lock.Offset <= holder.held.Offset && lock.Offset+lock.Length >= holder.held.End():
		holder.held = zoidfs.Extent{}
	}
	if holder.held.Length == 0 {
		b.locks.close(holder)
	}
	return conflict, err
}

// holder returns the key's holder, locked. If there is none it makes one or
// returns nil, as create says.
func (b *Backend) holder(ctx context.Context, key lockKey, create bool) (*lockHolder, error) {
	t := &b.locks
	for {
		t.mu.Lock()
		holder := t.holders[key]
		if holder == nil {
			break
		}
		t.mu.Unlock()
		holder.mu.Lock()
		if !holder.closed {
			return holder, nil
		}
		holder.mu.Unlock()
	}
	if !create {
		t.mu.Unlock()
		return nil, nil
	}
	if len(t.holders) >= b.opts.MaxDescriptors {
		t.mu.Unlock()
		return nil, zoidfs.Errorf(unix.ENOLCK, "the I/O node has reached its limit of %d lock holders", b.opts.MaxDescriptors)
	}
	holder := &lockHolder{key: key, fd: -1}
	holder.mu.Lock()
	t.holders[key] = holder
	t.mu.Unlock()

	var err error
	if holder.fd, err = asCaller(ctx, b, func() (int, error) { return b.openForLocks(key) }, key.handle); err != nil {
		holder.fd = -1
		t.close(holder)
		holder.mu.Unlock()
		return nil, err
	}
	if key.lease != nil {
		holder.unwatch = context.AfterFunc(key.lease, func() { t.release(holder) })
	}
	return holder, nil
}

// openForLocks opens a file with all the access that it allows, since a read
// lock needs one kind and a write lock the other.
func (b *Backend) openForLocks(key lockKey) (fd int, err error) {
	d, err := b.acquire(key.handle, forPath)
	if err != nil {
		return -1, err
	}
	defer b.release(d)
	if err := d.checkRegular(); err != nil {
		return -1, err
	}
	for _, access := range [...]int{unix.O_RDWR, unix.O_RDONLY, unix.O_WRONLY} {
		if fd, err = b.openAsOwner(d, access); err == nil {
			return fd, nil
		}
	}
	return -1, err
}

func (h *lockHolder) widen(lock zoidfs.Lock) {
	from, to := lock.Offset, lock.Offset+lock.Length
	if h.held.Length > 0 {
		from, to = min(from, h.held.Offset), max(to, h.held.End())
	}
	h.held = zoidfs.Extent{Offset: from, Length: to - from}
}

func (h *lockHolder) apply(lock zoidfs.Lock) (zoidfs.Lock, error) {
	if lock.Flock {
		err := retry(func() error { return unix.Flock(h.fd, toFlock[lock.Type]|unix.LOCK_NB) })
		if isConflict(err) {
			return zoidfs.Lock{Type: zoidfs.WriteLock, Flock: true}, nil
		}
		return zoidfs.Lock{}, err
	}
	if !lock.Test {
		if err := setLock(h.fd, toFcntl[lock.Type], lock.Offset, lock.Length); !isConflict(err) {
			return zoidfs.Lock{}, err
		}
	}
	other, err := testLock(h.fd, toFcntl[lock.Type], lock.Offset, lock.Length)
	if err != nil {
		return zoidfs.Lock{}, err
	}
	if other.Type == unix.F_UNLCK && lock.Test {
		return zoidfs.Lock{}, nil
	}
	// If the lock that refused ours has gone since, the caller will try again.
	conflict := zoidfs.Lock{Type: zoidfs.WriteLock, Offset: other.Start, Length: other.Len}
	if other.Type == unix.F_RDLCK {
		conflict.Type = zoidfs.ReadLock
	}
	if conflict.Length >= zoidfs.MaxSize-conflict.Offset {
		conflict.Length = 0
	}
	return conflict, nil
}

func setLock(fd int, kind int16, offset, length int64) error {
	return retry(func() error {
		return unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: offset, Len: length})
	})
}

func testLock(fd int, kind int16, offset, length int64) (unix.Flock_t, error) {
	other := unix.Flock_t{Type: kind, Start: offset, Len: length}
	err := retry(func() error { return unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &other) })
	return other, err
}

func isConflict(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) }

// close ends a holder, which the caller has locked.
func (t *lockTable) close(h *lockHolder) {
	if h.closed {
		return
	}
	h.closed = true
	if h.held.Length > 0 { // FUSE does not always pass a close on as an unlock
		_, _ = h.apply(zoidfs.Lock{Flock: h.key.flock, Length: zoidfs.MaxSize})
	}
	if h.fd >= 0 {
		closeFD(h.fd)
	}
	if h.unwatch != nil {
		h.unwatch()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.holders, h.key)
}

func (t *lockTable) release(h *lockHolder) {
	h.mu.Lock()
	defer h.mu.Unlock()
	t.close(h)
}

func (t *lockTable) releaseAll() {
	t.mu.Lock()
	holders := slices.Collect(maps.Values(t.holders))
	t.mu.Unlock()
	for _, h := range holders {
		t.release(h)
	}
}

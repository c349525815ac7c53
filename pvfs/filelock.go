package pvfs

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// These bytes lie past every range that a client can lock.
const (
	appendLockByte = zoidfs.MaxSize + 1 // I/O nodes lock it around an append
	flockByte      = zoidfs.MaxSize + 3 // a lock on it stands for a flock; see fskind.Kind.FlockAsRange
	exclusiveByte  = zoidfs.MaxSize + 5 // a read lock on it makes a read lock on flockByte an exclusive flock
)

// fileLocks is the descriptors through which this node holds a file's locks on the file system. One that
// is not open is -1.
type fileLocks struct {
	ranges   int
	writable bool // ranges is, as a write lock needs
	flock    int
}

var (
	toFcntl = [...]int16{zoidfs.Unlock: unix.F_UNLCK, zoidfs.ReadLock: unix.F_RDLCK, zoidfs.WriteLock: unix.F_WRLCK}
	toFlock = [...]int{zoidfs.Unlock: unix.LOCK_UN, zoidfs.ReadLock: unix.LOCK_SH, zoidfs.WriteLock: unix.LOCK_EX}
)

// lockBelow takes, tests or releases a lock on the file system, and returns one that is in the way.
func (b *Backend) lockBelow(f *lockedFile, lock zoidfs.Lock) (conflict zoidfs.Lock, err error) {
	if lock.Flock {
		conflict, err = b.flockBelow(f, lock.Type)
	} else {
		conflict, err = b.rangeBelow(f, lock)
	}
	if lacksLocks(err) {
		b.warnOfLocks.Do(func() {
			b.opts.Logger.Warn("the file system refuses locks, so they exclude no program on the back end; see iofwd check for other I/O nodes", "cause", err)
		})
		return zoidfs.Lock{}, nil
	}
	return conflict, err
}

func (b *Backend) rangeBelow(f *lockedFile, lock zoidfs.Lock) (zoidfs.Lock, error) {
	if err := b.openForRanges(f, lock.Type == zoidfs.WriteLock && !lock.Test); err != nil {
		return zoidfs.Lock{}, err
	}
	if !lock.Test {
		if err := setLock(f.below.ranges, toFcntl[lock.Type], lock.Offset, lock.Length); !isConflict(err) {
			return zoidfs.Lock{}, err
		}
	}
	other, err := testLock(f.below.ranges, toFcntl[lock.Type], lock.Offset, lock.Length)
	if err != nil || other.Type == unix.F_UNLCK && lock.Test {
		return zoidfs.Lock{}, err
	}
	// If the lock that refused ours has gone since, the caller will try again.
	conflict := zoidfs.Lock{Type: zoidfs.WriteLock, Offset: other.Start, Length: other.Len}
	if other.Type == unix.F_RDLCK {
		conflict.Type = zoidfs.ReadLock
	}
	return conflict, nil
}

// flockAsRange takes a flock as a lock on flockByte. An exclusive flock needs no right to write, though, as
// a write lock does. Without that right it takes read locks, and then looks for other nodes' locks.
func (b *Backend) flockAsRange(f *lockedFile, kind zoidfs.LockType) (conflict zoidfs.Lock, err error) {
	if err := b.openForRanges(f, false); err != nil {
		return conflict, err
	}
	if kind == zoidfs.Unlock {
		return b.rangeBelow(f, zoidfs.Lock{Offset: flockByte, Length: exclusiveByte + 1 - flockByte})
	}
	if kind == zoidfs.WriteLock && f.below.writable {
		return b.rangeBelow(f, zoidfs.Lock{Type: kind, Offset: flockByte, Length: 1})
	}
	mark, rival := zoidfs.Unlock, int64(exclusiveByte)
	if kind == zoidfs.WriteLock {
		mark, rival = zoidfs.ReadLock, flockByte
	}
	for _, lock := range [...]zoidfs.Lock{
		{Type: zoidfs.ReadLock, Offset: flockByte, Length: 1},
		{Type: mark, Offset: exclusiveByte, Length: 1},
		{Type: zoidfs.WriteLock, Offset: rival, Length: 1, Test: true},
	} {
		if conflict, err = b.rangeBelow(f, lock); err != nil || conflict.Type != zoidfs.Unlock {
			break
		}
	}
	if kind == zoidfs.ReadLock && conflict.Type == zoidfs.ReadLock && conflict.Offset < flockByte {
		return zoidfs.Lock{}, err // a program on the back end shares the whole file
	}
	return conflict, err
}

func (b *Backend) flockBelow(f *lockedFile, kind zoidfs.LockType) (conflict zoidfs.Lock, err error) {
	if b.kind.FlockAsRange {
		return b.flockAsRange(f, kind)
	}
	if f.below.flock < 0 {
		if f.below.flock, _, err = b.openForLocks(f.handle, unix.O_RDONLY, unix.O_WRONLY); err != nil {
			return conflict, err
		}
	}
	if err = retry(func() error { return unix.Flock(f.below.flock, toFlock[kind]|unix.LOCK_NB) }); isConflict(err) {
		return zoidfs.Lock{Type: zoidfs.WriteLock}, nil
	}
	return conflict, err
}

// openForRanges makes sure of f.below.ranges, with all the access that the file's mode allows.
func (b *Backend) openForRanges(f *lockedFile, writing bool) (err error) {
	below := &f.below
	if below.ranges < 0 {
		if below.ranges, below.writable, err = b.openForLocks(f.handle, unix.O_RDWR, unix.O_RDONLY, unix.O_WRONLY); err != nil {
			return err
		}
	}
	if below.writable || !writing {
		return nil
	}
	// The holder has the file open for writing although its mode forbids that, or the mode has changed.
	d, err := b.acquire(f.handle, forPath)
	if err != nil {
		return err
	}
	defer b.release(d)
	fd, err := b.open(nil, d, unix.O_RDWR)
	if err != nil {
		return err
	}
	// Only read locks are held so far. They move without a gap. Where locks belong to the process,
	// unlocking the old descriptor unlocks both, so they are taken once more.
	retake := func() {
		for key, own := range f.holders {
			for _, lock := range own.locks {
				if !key.flock {
					err = errors.Join(err, setLock(fd, unix.F_RDLCK, lock.Offset, lock.Length))
				} else if b.kind.FlockAsRange {
					err = errors.Join(err, setLock(fd, unix.F_RDLCK, flockByte, 1))
					if lock.Type == zoidfs.WriteLock {
						err = errors.Join(err, setLock(fd, unix.F_RDLCK, exclusiveByte, 1))
					}
				}
			}
		}
	}
	retake()
	_ = setLock(below.ranges, unix.F_UNLCK, 0, 0)
	retake()
	b.closeFile(f.handle, parkedFD{fd: below.ranges, flags: -1})
	below.ranges, below.writable = fd, true
	return err
}

// openForLocks opens a file with the first access that its mode allows. It never changes that mode.
func (b *Backend) openForLocks(h zoidfs.Handle, accesses ...int) (fd int, writable bool, err error) {
	d, err := b.acquire(h, forPath)
	if err != nil {
		return -1, false, err
	}
	defer b.release(d)
	for _, access := range accesses {
		if fd, err = openat(unix.AT_FDCWD, procPath(d.fd), access, 0); err == nil {
			return fd, access != unix.O_RDONLY, nil
		}
	}
	if created := b.stillOpenFromCreate(h); created != nil {
		defer b.release(created)
		fd, err = unix.FcntlInt(uintptr(created.fd), unix.F_DUPFD_CLOEXEC, 0)
	}
	if err != nil {
		return -1, false, err
	}
	return fd, true, nil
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

// lacksLocks reports whether a well-formed request has failed because the file system has no such locks.
func lacksLocks(err error) bool {
	return errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EOPNOTSUPP)
}

// A parkedFD is a descriptor that is no longer needed, but whose close would release its file's locks. It
// is used again for an open with the same flags by the same user, so their number stays small.
type parkedFD struct {
	fd, flags int
	opener    uint32
}

// closeFile closes a descriptor of h that is open for reading or writing, or parks it.
func (b *Backend) closeFile(h zoidfs.Handle, p parkedFD) {
	if t := &b.locks; b.kind.ProcessLocks {
		t.closing.RLock()
		defer t.closing.RUnlock()
		t.mu.Lock()
		f := t.files[h]
		if f != nil {
			f.parked = append(f.parked, p)
		}
		t.mu.Unlock()
		if f != nil {
			return
		}
	}
	closeFD(p.fd)
}

// unpark returns a parked descriptor of h, or -1.
func (b *Backend) unpark(h zoidfs.Handle, flags int, opener uint32) (fd int) {
	if !b.kind.ProcessLocks {
		return -1
	}
	b.locks.mu.Lock()
	defer b.locks.mu.Unlock()
	if f := b.locks.files[h]; f != nil {
		if i := slices.IndexFunc(f.parked, func(p parkedFD) bool { return p.flags == flags && p.opener == opener }); i >= 0 {
			fd = f.parked[i].fd
			f.parked = slices.Delete(f.parked, i, i+1)
			return fd
		}
	}
	return -1
}

// closeAll closes the descriptors of a file on which no lock is left.
func (f *lockedFile) closeAll() {
	for _, p := range append(f.parked, parkedFD{fd: f.below.ranges}, parkedFD{fd: f.below.flock}) {
		if p.fd >= 0 {
			closeFD(p.fd)
		}
	}
}

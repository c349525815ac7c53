package imitation

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Each holder gets a descriptor of the store's file, so the store arbitrates among all mounts.
type holder struct {
	node, owner uint64
	flock       bool
}

type lockFile struct {
	fd           int
	takenThrough uint64 // the open file whose release ends the locks
}

// processOf returns the process that a thread belongs to.
func processOf(tid uint32) (pid uint64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", tid))
	_, rest, _ := bytes.Cut(status, []byte("\nTgid:"))
	_, _ = fmt.Sscan(string(rest), &pid) // a thread that has ended belongs to none
	return pid
}

// lock makes one call of fcntl or flock for the holder that a request names.
func (fs *fileSystem) lock(in *fuse.LkIn, command int) (unix.Flock_t, error) {
	h := holder{in.NodeId, in.Owner, in.LkFlags&fuse.LK_FLOCK != 0}
	lock := unix.Flock_t{Type: int16(in.Lk.Typ), Start: int64(in.Lk.Start)}
	if in.Lk.End != math.MaxInt64 {
		lock.Len = int64(in.Lk.End-in.Lk.Start) + 1
	}
	switch {
	case !h.flock && fs.Ranges == Invalid:
		return lock, unix.EINVAL
	case !h.flock && fs.Ranges == PerProcess:
		h.owner = processOf(in.Pid)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	l := fs.holders[h]
	if l == nil {
		fd, err := unix.Open(fs.nodes[h.node].path(), unix.O_RDWR, 0)
		if err != nil {
			return lock, err
		}
		l = &lockFile{fd: fd}
		fs.holders[h] = l
	}
	l.takenThrough = in.Fh
	if h.flock && fs.Flock != AsRange {
		how := map[int16]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}[lock.Type]
		return lock, unix.Flock(l.fd, how|unix.LOCK_NB)
	}
	err := unix.FcntlFlock(uintptr(l.fd), command, &lock)
	return lock, err
}

func (fs *fileSystem) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	other, err := fs.lock(in, unix.F_OFD_GETLK)
	out.Lk = fuse.FileLock{Typ: uint32(other.Type), Start: uint64(other.Start), End: math.MaxInt64}
	if other.Len > 0 {
		out.Lk.End = uint64(other.Start + other.Len - 1)
	}
	return fuse.ToStatus(err)
}

func (fs *fileSystem) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	_, err := fs.lock(in, unix.F_OFD_SETLK)
	return fuse.ToStatus(err)
}

func (fs *fileSystem) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	for {
		if _, err := fs.lock(in, unix.F_OFD_SETLK); !errors.Is(err, unix.EAGAIN) {
			return fuse.ToStatus(err)
		}
		select {
		case <-cancel:
			return fuse.EINTR
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Flush comes with every close, which releases the closing process's range locks.
func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	closing := holder{node: in.NodeId, owner: in.LockOwner}
	if fs.Ranges == PerProcess {
		closing.owner = processOf(in.Pid)
	}
	fs.dropLocks(func(h holder, _ *lockFile) bool { return h == closing })
	return fuse.OK
}

func (fs *fileSystem) dropLocks(match func(holder, *lockFile) bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	maps.DeleteFunc(fs.holders, func(h holder, l *lockFile) bool {
		if !match(h, l) {
			return false
		}
		_ = unix.Close(l.fd)
		return true
	})
}

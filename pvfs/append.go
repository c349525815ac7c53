package pvfs

import (
	"context"
	"errors"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// appendLockByte is the byte that I/O nodes lock around an append. It lies past
// every range that a client can lock.
const appendLockByte = zoidfs.MaxSize + 1

// append holds a lock from before it reads the size until the bytes are synced, since
// most network file systems emulate O_APPEND from a cached size.
func (b *Backend) append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	if err := zoidfs.CheckAppend(data); err != nil {
		return 0, err
	}
	d, err := b.acquire(h, forWrite)
	if err != nil {
		return 0, err
	}
	defer b.release(d)
	if !b.isLocal(d) {
		select {
		case d.appending <- struct{}{}:
			defer func() { <-d.appending }()
		case <-ctx.Done():
			return 0, ctx.Err()
		}
		if err := lockForAppend(ctx, d.fd); err != nil {
			return 0, err
		}
		defer func() { _ = setLock(d.fd, unix.F_UNLCK, appendLockByte, 1) }() // closing d would release it too
	}
	// A new descriptor has an offset of its own, and a fresh view of the size.
	fd, err := b.openAsOwner(d, unix.O_WRONLY|unix.O_APPEND)
	if err != nil {
		return 0, err
	}
	defer closeFD(fd)
	offset, err := appendTo(ctx, fd, data)
	if err != nil {
		return 0, err
	}
	return offset, retry(func() error { return unix.Fsync(fd) })
}

func appendTo(ctx context.Context, fd int, data []byte) (int64, error) {
	var st unix.Statx_t
	if err := statx(fd, unix.AT_STATX_FORCE_SYNC, &st); err != nil || len(data) == 0 {
		return int64(st.Size), err
	}
	// A short write comes of a full disk or a quota, and the next says which.
	for rest := data; len(rest) > 0; {
		var n int
		err := mutate(ctx, func() (err error) {
			n, err = unix.Write(fd, rest)
			return err
		})
		if err != nil {
			return 0, err
		}
		if n == 0 {
			return 0, io.ErrShortWrite
		}
		rest = rest[n:]
	}
	end, err := unix.Seek(fd, 0, io.SeekCurrent)
	return end - int64(len(data)), err
}

func lockForAppend(ctx context.Context, fd int) error {
	for pause := 100 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		err := setLock(fd, unix.F_WRLCK, appendLockByte, 1)
		switch {
		case errors.Is(err, unix.ENOSYS), errors.Is(err, unix.EOPNOTSUPP):
			return nil // without locks, O_APPEND is all there is
		case !isConflict(err):
			return err
		}
		// A write lock on the whole file, such as NFS makes of a flock, is most
		// likely the appender's own, and keeps others out as well as ours would.
		if other, err := testLock(fd, unix.F_WRLCK, appendLockByte, 1); err == nil && other.Type == unix.F_WRLCK && other.Start == 0 && other.Len == 0 {
			return nil
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

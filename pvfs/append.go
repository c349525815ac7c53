package pvfs

import (
	"context"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// Append implements [zoidfs.FS]. It holds a lock from before it reads the size until the bytes are
// synced, since most network file systems emulate O_APPEND from a cached size.
func (b *Backend) Append(ctx context.Context, h zoidfs.Handle, data []byte) (offset int64, err error) {
	if err := zoidfs.CheckAppend(data); err != nil {
		return 0, err
	}
	u := zoidfs.UserOf(ctx)
	d, err := b.acquireFor(u, h, forWrite)
	if err != nil {
		return 0, err
	}
	defer b.letRun(h)
	defer b.release(d)
	if !b.isLocal(d) {
		select {
		case d.appending <- struct{}{}:
			defer func() { <-d.appending }()
		case <-ctx.Done():
			return 0, ctx.Err()
		}
		var unlock func()
		if ctx, unlock, err = b.lockForAppend(ctx, d); err != nil {
			return 0, err
		}
		defer unlock()
	}
	// A new descriptor has an offset of its own, and a fresh view of the size.
	flags := unix.O_WRONLY | unix.O_APPEND
	if b.kind.CachesSizes {
		flags = unix.O_WRONLY
	}
	at, err := b.acquire(h, forPath)
	if err != nil {
		return 0, err
	}
	defer b.release(at)
	opener := b.openerOf(u, d)
	fd, err := b.open(opener, at, flags)
	if err != nil {
		return 0, err
	}
	defer b.closeFile(h, parkedFD{fd, flags, uidOf(opener)})
	var st unix.Statx_t
	if err = statx(fd, unix.AT_STATX_FORCE_SYNC, &st); err == nil {
		err = b.correctSize(fd, &st)
	}
	if err != nil || len(data) == 0 {
		return int64(st.Size), err
	}
	if flags&unix.O_APPEND == 0 {
		if _, err := unix.Seek(fd, int64(st.Size), io.SeekStart); err != nil {
			return 0, err
		}
	}
	err = b.as(u, func() (err error) {
		offset, err = appendTo(ctx, fd, data)
		return err
	})
	if err != nil {
		return 0, err
	}
	return offset, retry(func() error { return unix.Fsync(fd) })
}

func appendTo(ctx context.Context, fd int, data []byte) (int64, error) {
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

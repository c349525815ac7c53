package pvfs

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// A creator's token goes into the nanoseconds of the new file's access time. Where times are too coarse
// for that, it goes into the seconds. That is a date before 2002, which would get the file purged from
// many a scratch file system. So it stays only until the creator has had the reply, and is not shown
// meanwhile. If this node dies first, the creator finds the token and removes it.

// tokenTime is how long a token stays in the seconds, unless the file is used sooner.
const tokenTime = time.Second

type tokenTable struct {
	coarse atomic.Bool // the file system has dropped a token's nanoseconds

	mu      sync.Mutex
	pending map[zoidfs.Handle]pendingToken
}

type pendingToken struct {
	seconds int64
	stored  time.Time
	lease   *zoidfs.Lease // the creator's
}

// stamp stores a token in the nanoseconds, where the file system lets it.
func (b *Backend) stamp(fd int, token uint32) {
	if token != 0 && !b.tokens.coarse.Load() {
		_ = b.utimes(fd, timespec(true, time.Unix(time.Now().Unix(), int64(token%1e9))), timespec(false, time.Time{}))
	}
}

// stampSeconds follows stamp, given the attributes since.
func (b *Backend) stampSeconds(ctx context.Context, fd int, attr *zoidfs.Attr, token uint32) {
	seconds := int64(token % 1e9)
	if token == 0 || int64(attr.Atime.Nanosecond()) == seconds {
		return
	}
	if attr.Atime.Nanosecond() == 0 && attr.Ctime.Nanosecond() == 0 {
		b.tokens.coarse.Store(true)
	}
	b.tokens.mu.Lock()
	b.tokens.pending[attr.Handle] = pendingToken{seconds, time.Now(), zoidfs.LeaseOf(ctx)}
	b.tokens.mu.Unlock()
	_ = b.utimes(fd, timespec(true, time.Unix(seconds, 0)), timespec(false, time.Time{}))
}

// hideToken puts the modification time in place of a token that is soon to be cleared.
func (b *Backend) hideToken(attr *zoidfs.Attr) {
	if attr.Atime.Unix() >= 1e9 {
		return
	}
	b.tokens.mu.Lock()
	defer b.tokens.mu.Unlock()
	if t, ok := b.tokens.pending[attr.Handle]; ok && t.seconds == attr.Atime.Unix() && !t.lease.Expired() {
		attr.Atime = attr.Mtime
	}
}

// clearToken gives h a proper access time, if it has a token in its place.
func (b *Backend) clearToken(h zoidfs.Handle) {
	b.tokens.mu.Lock()
	t, ok := b.tokens.pending[h]
	b.tokens.mu.Unlock()
	if !ok {
		return
	}
	if d, err := b.acquire(h, forPath); err == nil {
		// Another call may be clearing it too, and go on to set a time of its own.
		b.modeMu.Lock()
		var st unix.Statx_t
		if statx(d.fd, unix.AT_STATX_FORCE_SYNC, &st) == nil && st.Atime.Sec == t.seconds {
			_ = b.utimes(d.fd, timespec(true, timeOf(st.Mtime)), timespec(false, time.Time{}))
		}
		b.modeMu.Unlock()
		b.release(d)
	}
	b.tokens.mu.Lock()
	defer b.tokens.mu.Unlock()
	delete(b.tokens.pending, h)
}

// clearTokens clears those that were stored before a moment.
func (b *Backend) clearTokens(before time.Time) {
	b.tokens.mu.Lock()
	pending := maps.Clone(b.tokens.pending)
	b.tokens.mu.Unlock()
	maps.DeleteFunc(pending, func(_ zoidfs.Handle, t pendingToken) bool { return t.stored.After(before) })
	for _, h := range slices.Collect(maps.Keys(pending)) {
		b.clearToken(h)
	}
}

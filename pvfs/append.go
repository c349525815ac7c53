package pvfs

import (
	"cmp"
	"context"
	"io"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// maxGroupBytes bounds the appends that share a sync, so that they are written well within a turn.
const maxGroupBytes = 8 * zoidfs.MaxAppend

// An appendQueue holds the appends to one file that wait. One caller at a time leads: it writes its own bytes
// and those of the waiting appends, and syncs them all at once.
type appendQueue struct {
	// leading holds a token while there is a leader. The file system's lock does not tell this node's
	// appenders apart.
	leading chan struct{}

	mu      sync.Mutex
	waiting []*pendingAppend // oldest first
}

type pendingAppend struct {
	ctx    context.Context // the caller's, with its user and lease
	opener *zoidfs.User
	data   []byte

	done   chan struct{} // closed when a leader has set the fields below
	offset int64
	err    error
}

func (q *appendQueue) add(a *pendingAppend) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = append(q.waiting, a)
}

// withdraw removes an append, and reports false if a leader has taken it already.
func (q *appendQueue) withdraw(a *pendingAppend) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.Index(q.waiting, a)
	if i >= 0 {
		q.waiting = slices.Delete(q.waiting, i, i+1)
	}
	return i >= 0
}

// takeGroup returns the leader's append, followed by those that can be written through its descriptor.
func (q *appendQueue) takeGroup(leader *pendingAppend) []*pendingAppend {
	q.mu.Lock()
	defer q.mu.Unlock()
	group, bytes := []*pendingAppend{leader}, len(leader.data)
	q.waiting = slices.DeleteFunc(q.waiting, func(a *pendingAppend) bool {
		joins := a.opener.Equal(leader.opener) && bytes+len(a.data) <= maxGroupBytes
		if joins {
			group, bytes = append(group, a), bytes+len(a.data)
		}
		return joins
	})
	return group
}

// Append implements [zoidfs.FS]. Appends that arrive while another is being synced share the next sync.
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
	q, mine := &d.appends, &pendingAppend{ctx: ctx, opener: b.openerOf(u, d), data: data, done: make(chan struct{})}
	q.add(mine)
	select {
	case <-mine.done:
	case <-ctx.Done():
		if q.withdraw(mine) {
			return 0, ctx.Err()
		}
	case q.leading <- struct{}{}:
		if q.withdraw(mine) {
			err = b.leadAppends(d, mine)
		}
		if <-q.leading; err != nil {
			return 0, err
		}
	}
	<-mine.done // even if ctx has ended: the leader is using data
	return mine.offset, mine.err
}

// leadAppends does the leader's append and those that wait. It holds a lock from before it reads the size until
// the bytes are synced, since most network file systems emulate O_APPEND from a cached size. If it returns an
// error, it has written nothing and taken no other append.
func (b *Backend) leadAppends(d *descriptor, leader *pendingAppend) (err error) {
	locked := leader.ctx
	if !b.isLocal(d) {
		var unlock func()
		if locked, unlock, err = b.lockForAppend(leader.ctx, d); err != nil {
			return err
		}
		defer unlock()
	}
	file, size, err := b.openAtEnd(d.handle, leader.opener)
	if err != nil {
		return err
	}
	group, wrote := d.appends.takeGroup(leader), false
	for _, a := range group {
		if len(a.data) == 0 {
			a.offset = size
			continue
		}
		a.err = b.as(zoidfs.UserOf(a.ctx), func() (err error) {
			a.offset, err = appendTo(withinTurn(a.ctx, locked), file.fd, a.data)
			return err
		})
		wrote = wrote || a.err == nil
	}
	var failure error
	if wrote {
		failure = b.syncFD(file.fd)
	}
	b.closeFile(d.handle, file)
	for _, a := range group {
		a.err = cmp.Or(a.err, failure)
		close(a.done)
	}
	return nil
}

// openAtEnd opens h for appending, and returns its size. A new descriptor has an offset of its own, and a fresh
// view of the size.
func (b *Backend) openAtEnd(h zoidfs.Handle, opener *zoidfs.User) (file parkedFD, size int64, err error) {
	file = parkedFD{flags: unix.O_WRONLY | unix.O_APPEND, opener: uidOf(opener)}
	if b.kind.CachesSizes {
		file.flags = unix.O_WRONLY
	}
	at, err := b.acquire(h, forPath)
	if err != nil {
		return file, 0, err
	}
	defer b.release(at)
	if file.fd, err = b.open(opener, at, file.flags); err != nil {
		return file, 0, err
	}
	var st unix.Statx_t
	if err = b.refreshSize(file.fd, &st, true); err == nil {
		err = b.correctSize(file.fd, &st)
	}
	if err == nil && file.flags&unix.O_APPEND == 0 {
		_, err = unix.Seek(file.fd, int64(st.Size), io.SeekStart)
	}
	if err != nil {
		b.closeFile(h, file)
	}
	return file, int64(st.Size), err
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

package pvfs

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

func (b *Backend) PretendToBeNFS() { b.kind.Local, b.kind.FlockAsRange = false, true }

// PretendKernelKeepsSize imitates a FUSE file system whose kernel disregards every fresh size.
func (b *Backend) PretendKernelKeepsSize(size uint64) {
	b.kind.FUSE = true
	b.keptAttr = func(_ int, st *unix.Statx_t) error {
		st.Size = size
		return nil
	}
}

// AsNested calls do as outer, after a call as inner has been made from there.
func (b *Backend) AsNested(outer, inner *zoidfs.User, do func() error) error {
	return b.as(outer, func() error { return errors.Join(b.as(inner, do), do()) })
}

func (b *Backend) ShortenTurns(d time.Duration) { b.turnTime = d }

// TakeAppendTurn does what another node does before it appends.
func (b *Backend) TakeAppendTurn(h zoidfs.Handle) (end func(), err error) {
	d, err := b.acquire(h, forWrite)
	if err != nil {
		return nil, err
	}
	defer b.release(d)
	_, end, err = b.lockForAppend(context.Background(), d)
	return end, err
}

// WatchSyncs calls before ahead of each fsync, which fails if before does.
func (b *Backend) WatchSyncs(before func() error) {
	fsync := b.syncFD
	b.syncFD = func(fd int) error { return errors.Join(before(), fsync(fd)) }
}

// WaitingAppends counts the appends to h that no leader has taken.
func (b *Backend) WaitingAppends(h zoidfs.Handle) int {
	d := b.cached(h, forWrite)
	defer b.release(d)
	d.appends.mu.Lock()
	defer d.appends.mu.Unlock()
	return len(d.appends.waiting)
}

// Spread calls do n times as u, with all the helpers that one call may have.
func (b *Backend) Spread(u *zoidfs.User, n int, do func(int)) error {
	return b.as(u, func() error {
		b.spread(u, n, n, do)
		return nil
	})
}

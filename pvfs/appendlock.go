package pvfs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/zoidfs"
)

// I/O nodes take turns at appending to a file by a lock on appendLockByte. Where that may not exclude
// other nodes, they also make a directory with an agreed name in the exported one, which only one can do.
// Clients do not see it in listings.
const (
	turnPrefix = ".iofwd-append-"

	// A node writes only within turnTime of making the directory. One that has been there unchanged
	// for half as long again was left by a node that died.
	turnTime = 10 * time.Second

	longestPause = 10 * time.Millisecond // between two tries
)

// lockForAppend keeps other nodes from appending to d's file until unlock is called. The append must be
// made under the context that it returns.
func (b *Backend) lockForAppend(ctx context.Context, d *descriptor) (_ context.Context, unlock func(), err error) {
	file := d.handle[:]
	if localhandle.Is(d.handle) {
		file = []byte(b.names.Path(d.handle))
	}
	digest := sha256.Sum256(fmt.Appendf(nil, "%s%s", b.opts.Secret, file))
	name, turnCtx, endTurn := fmt.Sprintf("%s%x", turnPrefix, digest[:12]), ctx, func() {}
	unlock = func() {
		endTurn()
		_ = setLock(d.fd, unix.F_UNLCK, appendLockByte, 1) // closing d would release it too
	}
	// A node that has the byte looks for the directory, and one that has made the directory tries the byte
	// again. So of two nodes that go different ways, at least one meets the other.
	err = await.Poll(ctx, longestPause, func() (bool, error) {
		state, err := tryAppendByte(d.fd)
		if err != nil || state == byteBusy || state == byteLocked && b.kind.RangesAreGlobal && !b.isTurnTaken(name) {
			return state != byteBusy, err
		}
		taken, end, err := b.takeTurn(ctx, name)
		if err != nil {
			return false, err
		}
		if state, err = tryAppendByte(d.fd); err != nil || state == byteBusy {
			end()
			return false, err
		}
		turnCtx, endTurn = taken, end
		return true, nil
	})
	if err != nil {
		unlock()
		return nil, nil, err
	}
	return turnCtx, unlock, nil
}

type byteState uint8

const (
	byteLocked byteState = iota
	byteBusy             // another appender has it

	// The file system has no locks, or a program on the back end has locked the whole file, which must not
	// hold up an append.
	byteUnavailable
)

func tryAppendByte(fd int) (byteState, error) {
	switch err := setLock(fd, unix.F_WRLCK, appendLockByte, 1); {
	case lacksLocks(err):
		return byteUnavailable, nil
	case !isConflict(err):
		return byteLocked, err
	}
	other, err := testLock(fd, unix.F_WRLCK, appendLockByte, 1)
	if other.Type != unix.F_UNLCK && other.Start < appendLockByte {
		return byteUnavailable, err
	}
	return byteBusy, err
}

func (b *Backend) isTurnTaken(name string) bool {
	b.refreshName(b.root, name)
	_, there := b.madeAt(name)
	return there
}

// takeTurn waits until it has made the directory of that name. The context that it returns ends with the turn.
func (b *Backend) takeTurn(ctx context.Context, name string) (_ context.Context, end func(), err error) {
	var began, seenSince time.Time
	var seen unix.StatxTimestamp
	err = await.Poll(ctx, longestPause, func() (bool, error) {
		began = time.Now()
		if err := retry(func() error { return unix.Mkdirat(b.root.fd, name, 0o700) }); !errors.Is(err, unix.EEXIST) {
			return true, err
		}
		switch made, ok := b.madeAt(name); {
		case !ok || made != seen || seenSince.IsZero():
			seen, seenSince = made, time.Now()
		case time.Since(seenSince) > b.turnTime*3/2:
			seenSince = time.Time{}
			return false, b.removeAbandoned(ctx, name, made)
		}
		return false, nil
	})
	switch {
	case errors.Is(err, unix.EACCES), errors.Is(err, unix.EPERM), errors.Is(err, unix.EROFS):
		b.warnOfAppends.Do(func() {
			b.opts.Logger.Warn("appends through different I/O nodes can overwrite each other, since the daemon cannot write in the exported directory", "cause", err)
		})
		return ctx, func() {}, nil
	case err != nil:
		return nil, nil, err
	}
	ends := began.Add(b.turnTime)
	return turn{ctx, ends}, func() {
		if time.Now().Before(ends) { // later it may be another node's
			_ = retry(func() error { return unix.Unlinkat(b.root.fd, name, unix.AT_REMOVEDIR) })
		}
	}, nil
}

// withinTurn returns ctx, limited to the turn that lockForAppend has returned as locked, if it took one.
func withinTurn(ctx, locked context.Context) context.Context {
	if t, ok := locked.(turn); ok {
		return turn{ctx, t.ends}
	}
	return ctx
}

// A turn is a context that reads the clock, so that it is right at once in a process that has been frozen.
type turn struct {
	context.Context
	ends time.Time
}

func (t turn) Err() error {
	if !time.Now().Before(t.ends) {
		return zoidfs.Errorf(unix.ETIMEDOUT, "the file system took more than %v before an append could be written", turnTime)
	}
	return t.Context.Err()
}

func (b *Backend) madeAt(name string) (made unix.StatxTimestamp, ok bool) {
	var st unix.Statx_t
	err := retry(func() error {
		return unix.Statx(b.root.fd, name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_STATX_FORCE_SYNC, unix.STATX_CTIME, &st)
	})
	return st.Ctime, err == nil
}

// removeAbandoned takes a turn of its own for that, or the second of two nodes would remove the directory
// that the first has made since.
func (b *Backend) removeAbandoned(ctx context.Context, name string, made unix.StatxTimestamp) error {
	ctx, end, err := b.takeTurn(ctx, name+"x")
	if err != nil {
		return err
	}
	defer end()
	if now, ok := b.madeAt(name); !ok || now != made {
		return nil
	}
	return mutate(ctx, func() error { return unix.Unlinkat(b.root.fd, name, unix.AT_REMOVEDIR) })
}

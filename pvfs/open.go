package pvfs

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// On NFS and its like, a write carries the credentials of whoever opened the file. Root's would pass
// quotas and leave set-id bits alone. So on every network file system, each user writes through a
// descriptor that was opened as that user.

// openerOf returns as whom to open d's file for a user's writes. Nil is the daemon.
func (b *Backend) openerOf(u *zoidfs.User, d *descriptor) *zoidfs.User {
	if b.self == nil || u == nil || u.UID == 0 || b.isLocal(d) {
		return nil
	}
	return u
}

func uidOf(opener *zoidfs.User) uint32 {
	if opener == nil {
		return 0
	}
	return opener.UID
}

// open opens d's file anew, as opener. The descriptor must be closed with closeFile.
func (b *Backend) open(opener *zoidfs.User, d *descriptor, flags int) (fd int, err error) {
	if fd = b.unpark(d.handle, flags, uidOf(opener)); fd >= 0 {
		return fd, nil
	}
	err = b.as(opener, func() (err error) {
		fd, err = openat(unix.AT_FDCWD, procPath(d.fd), flags, 0)
		if errors.Is(err, unix.EACCES) && flags&unix.O_ACCMODE != unix.O_RDONLY && !b.opts.KeepModes {
			fd, err = b.openAsOwner(d, flags)
		}
		return err
	})
	if err == nil && b.hasStrayed(d) { // it has opened whatever is at the path now
		closeFD(fd)
		return -1, unix.ESTALE
	}
	return fd, err
}

// reopen is open for a purpose.
func (b *Backend) reopen(opener *zoidfs.User, d *descriptor, p purpose) (int, error) {
	fd, err := b.open(opener, d, openFlags[p])
	switch {
	case !errors.Is(err, unix.EINVAL) || openFlags[p]&unix.O_DIRECT == 0:
		return fd, err
	case b.opts.Direct:
		return -1, errNoDirect
	}
	return b.open(opener, d, openFlags[p]&^unix.O_DIRECT) // nobody asked for it
}

// openAsOwner opens a file for writing although its mode forbids that. A program may go on writing a file
// that it created with mode 0444, and the protocol has no open to remember that by. So the owner gets the
// rights for the moment of opening.
func (b *Backend) openAsOwner(d *descriptor, flags int) (int, error) {
	path, needed := procPath(d.fd), uint32(0o200)
	if flags&unix.O_ACCMODE == unix.O_RDWR {
		needed = 0o600
	}
	b.modeMu.Lock()
	defer b.modeMu.Unlock()
	// Another I/O node may be doing the same. The mode that it has lent must not be taken for the file's
	// own, and its restoring can come between any two calls here.
	for range 100 {
		var st unix.Statx_t
		if statx(d.fd, unix.AT_STATX_FORCE_SYNC, &st) != nil || int(st.Uid) != os.Geteuid() {
			break
		}
		mode := uint32(st.Mode) &^ unix.S_IFMT
		lend := mode&needed != needed
		if lend && chmod(path, mode|0o600) != nil {
			break
		}
		fd, err := openat(unix.AT_FDCWD, path, flags, 0)
		if lend {
			if failure := chmod(path, mode); failure != nil && err == nil {
				b.closeFile(d.handle, parkedFD{fd: fd, flags: -1})
				return -1, failure
			}
		}
		if !errors.Is(err, unix.EACCES) {
			return fd, err
		}
	}
	return -1, unix.EACCES
}

func chmod(path string, mode uint32) error {
	return retry(func() error { return unix.Chmod(path, mode) })
}

// stillOpenFromCreate acquires the descriptor with which h was created, or returns nil. That one can be
// read whatever the file's mode.
func (b *Backend) stillOpenFromCreate(h zoidfs.Handle) *descriptor {
	d := b.cached(h, forWrite)
	if d != nil && !d.fromCreate {
		b.release(d)
		return nil
	}
	return d
}

// writingFD returns the descriptor through which a user writes to the file of d, which is forWrite.
func (b *Backend) writingFD(u *zoidfs.User, d *descriptor) (int, error) {
	opener := b.openerOf(u, d)
	if opener == nil || opener.UID == d.opener {
		return d.fd, nil
	}
	d.othersMu.Lock()
	defer d.othersMu.Unlock()
	if i := slices.IndexFunc(d.others, func(p parkedFD) bool { return p.opener == opener.UID }); i >= 0 {
		return d.others[i].fd, nil
	}
	fd, err := b.open(opener, d, unix.O_WRONLY)
	if err == nil {
		d.others = append(d.others, parkedFD{fd, unix.O_WRONLY, opener.UID})
	}
	return fd, err
}

// syncOthers syncs what further users have written to d's file, since each descriptor hears of its own
// failures only.
func (b *Backend) syncOthers(d *descriptor) (err error) {
	d.othersMu.Lock()
	others := d.others
	d.othersMu.Unlock()
	for _, p := range others {
		err = errors.Join(err, b.syncFD(p.fd))
	}
	return err
}

// allowedAccess returns what this thread's user may do with a regular file. Its owner may do everything.
func (b *Backend) allowedAccess(h zoidfs.Handle) (allowed zoidfs.Check, err error) {
	d, err := b.acquire(h, forPath)
	if err != nil {
		return 0, err
	}
	defer b.release(d)
	attr, err := b.attr(d, unix.AT_STATX_DONT_SYNC)
	if err == nil {
		err = attr.CheckRegular()
	}
	if err != nil || int(attr.UID) == os.Geteuid() {
		return zoidfs.MayRead | zoidfs.MayWrite, err
	}
	for check, access := range map[zoidfs.Check]uint32{zoidfs.MayRead: unix.R_OK, zoidfs.MayWrite: unix.W_OK} {
		if b.allows(d, access) == nil {
			allowed |= check
		}
	}
	if allowed == 0 {
		return 0, unix.EACCES
	}
	return allowed, nil
}

// A pin keeps a file within reach for a cache that has unstable bytes of it.
type pin struct {
	count     int
	held      *descriptor
	isProgram bool         // see letRun
	writer    *zoidfs.User // who pinned it last; a cache's write-backs name no user
}

// Pin implements [zoidfs.Pinner] by keeping the file open.
func (b *Backend) Pin(ctx context.Context, h zoidfs.Handle) (func(), error) {
	b.clearToken(h)
	d, err := b.acquireFor(zoidfs.UserOf(ctx), h, forWrite)
	if err != nil {
		return nil, err
	}
	if _, err := b.writingFD(zoidfs.UserOf(ctx), d); err != nil { // the right to open it may be gone by the write-back
		b.release(d)
		return nil, err
	}
	b.mu.Lock()
	p := b.pins[h]
	if p == nil {
		p = new(pin)
		b.pins[h] = p
	}
	earlier := p.held
	p.count, p.held, p.writer = p.count+1, d, zoidfs.UserOf(ctx)
	b.mu.Unlock()
	if earlier != nil {
		b.release(earlier)
	}
	return func() { b.unpin(h, p) }, nil
}

func (b *Backend) unpin(h zoidfs.Handle, p *pin) {
	b.mu.Lock()
	p.count--
	last, d, isProgram := p.count == 0, p.held, p.isProgram
	if last {
		delete(b.pins, h)
	}
	b.mu.Unlock()
	switch {
	case last && isProgram:
		// Whoever is told of the commit may run it at once, so the close gets a moment.
		closed := make(chan struct{})
		go func() {
			defer close(closed)
			b.release(d)
			b.closeForWriting(h)
		}()
		select {
		case <-closed:
		case <-time.After(closeTime):
		}
	case last:
		b.releaseInBackground(d)
	}
}

// writerOf returns for whom a write to h is made.
func (b *Backend) writerOf(ctx context.Context, h zoidfs.Handle) *zoidfs.User {
	if u := zoidfs.UserOf(ctx); u != nil || b.self == nil {
		return u
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if p := b.pins[h]; p != nil {
		return p.writer
	}
	return nil
}

// closeTime bounds the wait for the close of a program.
const closeTime = 100 * time.Millisecond

// letRun closes h's descriptors for writing if it is a program and all is synced. While one is open, running
// the program gives ETXTBSY. If it is pinned, more may be coming, and the end of the pin closes them.
func (b *Backend) letRun(h zoidfs.Handle) {
	d := b.cached(h, forWrite)
	if d == nil {
		return
	}
	var st unix.Statx_t
	isProgram := statx(d.fd, unix.AT_STATX_DONT_SYNC, &st) == nil && st.Mode&0o111 != 0
	b.release(d)
	b.mu.Lock()
	if p := b.pins[h]; p != nil {
		p.isProgram = isProgram
	}
	b.mu.Unlock()
	if isProgram {
		b.closeForWriting(h)
	}
}

func (b *Backend) closeForWriting(h zoidfs.Handle) {
	b.evict(h, func(d *descriptor) bool { return d.writes() && d.refs == 0 && !d.unsynced() })
}

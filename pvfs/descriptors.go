package pvfs

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/zoidfs"
)

// idleTime is how long an unused descriptor stays open. It is short because an
// open descriptor keeps the space of a file that was removed elsewhere.
const idleTime = time.Second

// A purpose is what a descriptor is open for. A file has at most one of each.
type purpose uint8

const (
	forPath purpose = iota
	forRead
	forWrite
	forDirectRead
	forDirectWrite
	purposes
)

var openFlags = [purposes]int{
	forPath:        unix.O_PATH,
	forRead:        unix.O_RDONLY,
	forWrite:       unix.O_WRONLY,
	forDirectRead:  unix.O_RDONLY | unix.O_DIRECT,
	forDirectWrite: unix.O_WRONLY | unix.O_DIRECT,
}

type descriptorKey struct {
	handle  zoidfs.Handle
	purpose purpose
}

type descriptor struct {
	descriptorKey
	fd     int
	format uint32 // the S_IFMT bits

	opened  time.Time
	checked atomic.Int64 // since then; see isStillExported

	// writer is who last pinned it. A cache's write-backs have no user, and root's would pass
	// quotas and leave set-id bits alone.
	writer atomic.Pointer[zoidfs.User]

	batch batch // of a forWrite descriptor

	// appending holds a token during an append, since the file system's lock
	// does not tell this node's appenders apart.
	appending chan struct{}

	// mu orders syncs, since the kernel reports a failure to only one, and
	// guards a directory's offset.
	mu sync.Mutex

	// Guarded by Backend.mu.
	refs     int
	idleFrom time.Time
	idle     dlist.Node[descriptor]
	evicted  bool // out of the cache: the last release closes it

	// Of a forWrite descriptor: the number of the latest write, and the number
	// up to which all are synced or failed. It stays cached until they are.
	written, stable uint64
}

func (d *descriptor) unsynced() bool { return d.written > d.stable }

type descriptorCache struct {
	open map[descriptorKey]*descriptor
	idle dlist.List[descriptor] // least recently used first
}

// acquire returns a descriptor that stays open until release. One for forPath
// may be open for any purpose.
func (b *Backend) acquire(h zoidfs.Handle, p purpose) (*descriptor, error) {
	if d := b.cached(h, p); d != nil {
		if b.isStillExported(d) {
			return d, nil
		}
		b.evict(h, func(*descriptor) bool { return true })
		b.release(d)
	}
	if p == forPath {
		return b.resolve(h)
	}
	at, err := b.acquire(h, forPath)
	if err != nil {
		return nil, err
	}
	defer b.release(at)
	// Opening a device or a FIFO could have effects, or wait for ever.
	if at.format != unix.S_IFDIR || p != forRead {
		if err := at.checkRegular(); err != nil {
			return nil, err
		}
	}
	fd, err := b.reopen(at, p)
	if err != nil {
		return nil, err
	}
	return b.adopt(descriptorKey{h, p}, fd, at.format), nil
}

func (b *Backend) reopen(d *descriptor, p purpose) (int, error) {
	fd, err := b.openAsOwner(d, openFlags[p])
	switch {
	case !errors.Is(err, unix.EINVAL) || openFlags[p]&unix.O_DIRECT == 0:
		return fd, err
	case b.opts.Direct:
		return -1, errNoDirect
	}
	return b.openAsOwner(d, openFlags[p]&^unix.O_DIRECT) // nobody asked for it
}

// isStillExported notices, within idleTime, that a directory in constant use has
// been moved out of the export on the back end.
func (b *Backend) isStillExported(d *descriptor) bool {
	if d.format != unix.S_IFDIR || d == b.root {
		return true
	}
	age := time.Since(d.opened)
	if age-time.Duration(d.checked.Load()) < idleTime {
		return true
	}
	if !b.isBeneathRoot(d.fd) {
		return false
	}
	d.checked.Store(int64(age))
	return true
}

func (d *descriptor) checkRegular() error {
	return (&zoidfs.Attr{Mode: d.format}).CheckRegular()
}

// cached is acquire for a descriptor that is already open. It may return nil.
func (b *Backend) cached(h zoidfs.Handle, p purpose) *descriptor {
	if h == zoidfs.Root() && p == forPath {
		return b.root
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	d := b.fds.open[descriptorKey{h, p}]
	for other := forRead; p == forPath && d == nil && other < purposes; other++ {
		d = b.fds.open[descriptorKey{h, other}]
	}
	if d != nil {
		d.hold()
	}
	return d
}

func (d *descriptor) hold() {
	d.refs++
	d.idle.Remove()
}

// resolve opens h by a name under which it was seen.
func (b *Backend) resolve(h zoidfs.Handle) (*descriptor, error) {
	for tried := b.names.Names(h); ; {
		for _, at := range tried {
			d, err := b.resolveAt(at, h)
			if !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ESTALE) {
				return d, err
			}
		}
		// A rename through this node may have come between.
		latest := b.names.Names(h)
		if len(latest) == 0 || len(tried) > 0 && latest[0] == tried[0] {
			return nil, unix.ESTALE
		}
		tried = latest
	}
}

func (b *Backend) resolveAt(at zoidfs.Name, h zoidfs.Handle) (*descriptor, error) {
	dir, err := b.acquire(at.Dir, forPath)
	if err != nil {
		return nil, err
	}
	defer b.release(dir)
	fd, err := openat(dir.fd, at.Name, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	attr, err := b.identify(fd, "", 0)
	if err == nil && attr.Handle != h {
		err = unix.ESTALE
	}
	if err != nil {
		closeFD(fd)
		return nil, err
	}
	return b.adopt(descriptorKey{h, forPath}, fd, attr.Mode&unix.S_IFMT), nil
}

// openAsOwner opens d's file anew. A program may go on using a file that it
// created with mode 0444 or took its own rights from, and there is no open to
// remember that by; so the owner gets the rights for the moment of opening.
func (b *Backend) openAsOwner(d *descriptor, flags int) (int, error) {
	path := procPath(d.fd)
	fd, err := openat(unix.AT_FDCWD, path, flags, 0)
	if !errors.Is(err, unix.EACCES) || d.format != unix.S_IFREG || b.opts.KeepModes {
		return fd, err
	}
	b.modeMu.Lock()
	defer b.modeMu.Unlock()
	var st unix.Statx_t
	if statx(d.fd, unix.AT_STATX_FORCE_SYNC, &st) != nil || int(st.Uid) != os.Geteuid() {
		return -1, err
	}
	mode := uint32(st.Mode) &^ unix.S_IFMT
	if chmod(path, mode|0o600) != nil {
		return -1, err
	}
	fd, err = openat(unix.AT_FDCWD, path, flags, 0)
	if restore := chmod(path, mode); restore != nil && err == nil {
		closeFD(fd)
		return -1, restore
	}
	return fd, err
}

func chmod(path string, mode uint32) error {
	return retry(func() error { return unix.Chmod(path, mode) })
}

// adopt takes fd into the cache, unless another caller was quicker, and
// returns the descriptor as acquire does.
func (b *Backend) adopt(key descriptorKey, fd int, format uint32) *descriptor {
	b.mu.Lock()
	d := b.fds.open[key]
	if d == nil {
		d = &descriptor{descriptorKey: key, fd: fd, format: format, opened: time.Now(), stable: b.ledger.Last()}
		if key.purpose == forWrite {
			d.appending = make(chan struct{}, 1)
		}
		d.idle.Value = d
		b.fds.open[key] = d
	}
	d.hold()
	b.mu.Unlock()
	if d.fd != fd {
		closeFD(fd)
	}
	b.trim(func(*descriptor) bool { return len(b.fds.open) > b.opts.MaxDescriptors })
	return d
}

func (b *Backend) release(d *descriptor) {
	if b.unhold(d) {
		closeFD(d.fd)
	}
}

// unhold reports whether the caller must close d.
func (b *Backend) unhold(d *descriptor) bool {
	if d == b.root {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if d.refs--; d.refs == 0 && !d.evicted {
		d.idleFrom = time.Now()
		b.fds.idle.PushBack(&d.idle)
	}
	return d.refs == 0 && d.evicted
}

// Pin implements [zoidfs.Pinner] by keeping the file open for writing.
func (b *Backend) Pin(ctx context.Context, h zoidfs.Handle) (func(), error) {
	d, err := b.acquire(h, forWrite)
	if err != nil {
		return nil, err
	}
	d.writer.Store(zoidfs.UserOf(ctx))
	return func() {
		if b.unhold(d) {
			go closeFD(d.fd) // freeing a removed file's blocks can take long
		}
	}, nil
}

// evictLocked takes d out of the cache. The caller must hold it.
func (b *Backend) evictLocked(d *descriptor) {
	if !d.evicted {
		d.evicted = true
		delete(b.fds.open, d.descriptorKey)
	}
}

// evict closes those of h's descriptors that match, once nobody uses them.
// Match runs under b.mu.
func (b *Backend) evict(h zoidfs.Handle, match func(*descriptor) bool) {
	for p := range purposes {
		b.mu.Lock()
		d := b.fds.open[descriptorKey{h, p}]
		if d == nil || !match(d) {
			b.mu.Unlock()
			continue
		}
		d.hold()
		b.evictLocked(d)
		b.mu.Unlock()
		b.release(d)
	}
}

// trim closes the least recently used descriptor for as long as surplus, which
// runs under b.mu, says so. It syncs first: after a close, the kernel might
// forget that a write failed.
func (b *Backend) trim(surplus func(oldest *descriptor) bool) {
	for {
		b.mu.Lock()
		d := b.fds.idle.Front()
		if d == nil || !surplus(d) {
			b.mu.Unlock()
			return
		}
		d.hold()
		if d.unsynced() {
			b.mu.Unlock()
			_ = b.sync(d) // the ledger keeps a failure for the writers
			b.mu.Lock()
		}
		if d.refs == 1 && !d.unsynced() {
			b.evictLocked(d)
		}
		b.mu.Unlock()
		b.release(d)
	}
}

func (b *Backend) closeIdleDescriptors() {
	tick := time.NewTicker(idleTime / 2)
	defer tick.Stop()
	for {
		select {
		case <-b.stop:
			return
		case now := <-tick.C:
			b.trim(func(d *descriptor) bool { return now.Sub(d.idleFrom) >= idleTime })
		}
	}
}

// holdAll acquires every cached descriptor.
func (b *Backend) holdAll() []*descriptor {
	b.mu.Lock()
	defer b.mu.Unlock()
	all := make([]*descriptor, 0, len(b.fds.open))
	for _, d := range b.fds.open {
		d.hold()
		all = append(all, d)
	}
	return all
}

func (b *Backend) closeDescriptors() {
	for _, d := range b.holdAll() {
		b.mu.Lock()
		b.evictLocked(d)
		b.mu.Unlock()
		b.release(d)
	}
}

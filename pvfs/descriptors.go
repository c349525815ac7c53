package pvfs

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/fskind"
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
	fd       int
	format   uint32 // the S_IFMT bits
	onRootFS bool   // it is not on a file system that is mounted inside the export

	opener     uint32 // as whom it was opened for writing; see openerOf
	fromCreate bool   // it is forWrite, but open for reading too

	opened  time.Time
	checked atomic.Int64 // since then; see isStillExported

	// others holds a forWrite descriptor's siblings, which were opened as further users.
	othersMu sync.Mutex
	others   []parkedFD

	// Of a forWrite descriptor.
	batch   batch
	appends appendQueue

	// mu orders syncs, since the kernel reports a failure to only one, and
	// guards a directory's offset.
	mu sync.Mutex

	// Guarded by Backend.mu.
	refs     int
	idleFrom time.Time
	idle     dlist.Node[descriptor]
	nextSync *sharedSync // which callers wait for, and which has not begun
	evicted  bool        // out of the cache: the last release closes it

	// Of a forWrite descriptor: the number of the latest write, and the number
	// up to which all are synced or failed. It stays cached until they are.
	written, stable uint64
}

// reopened returns the descriptor for fd, which is open on d's file for another purpose.
func (d *descriptor) reopened(p purpose, fd int) *descriptor {
	return &descriptor{descriptorKey: descriptorKey{d.handle, p}, fd: fd, format: d.format, onRootFS: d.onRootFS}
}

func (d *descriptor) unsynced() bool { return d.written > d.stable }

func (d *descriptor) writes() bool { return d.purpose == forWrite || d.purpose == forDirectWrite }

type descriptorCache struct {
	// byInode has the handle of each file in open, where a file's identity may change; see lastingHandle.
	byInode map[uint64]zoidfs.Handle

	open map[descriptorKey]*descriptor
	idle dlist.List[descriptor] // least recently used first
}

// acquire returns a descriptor that stays open until release. One for forPath
// may be open for any purpose.
func (b *Backend) acquire(h zoidfs.Handle, p purpose) (*descriptor, error) {
	return b.acquireFor(nil, h, p)
}

// acquireFor is acquire for a user who is about to write, and as whom the file may have to be opened.
func (b *Backend) acquireFor(writer *zoidfs.User, h zoidfs.Handle, p purpose) (*descriptor, error) {
	if d := b.cached(h, p); d != nil {
		switch {
		case !b.isStillExported(d):
			b.evict(h, func(*descriptor) bool { return true })
		case p == forPath && b.hasStrayed(d):
			b.evict(h, func(old *descriptor) bool { return old.purpose == forPath || old.format == unix.S_IFDIR })
		default:
			return d, nil
		}
		b.release(d)
	}
	if p == forPath {
		d, err := b.resolve(h)
		if errors.Is(err, unix.ESTALE) && !b.kind.ByPath {
			if d = b.held(h); d != nil {
				return d, nil
			}
		}
		return d, err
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
	opener := b.openerOf(writer, at)
	fd, err := b.reopen(opener, at, p)
	if err != nil && p != forWrite && p != forDirectWrite {
		// A file that can no longer be opened may still be open.
		for _, find := range [...]func(zoidfs.Handle) *descriptor{b.held, b.stillOpenFromCreate} {
			if d := find(h); d != nil {
				return d, nil
			}
		}
	}
	if err != nil {
		return nil, err
	}
	d := at.reopened(p, fd)
	d.opener = uidOf(opener)
	return b.adopt(d), nil
}

// hasStrayed reports whether d has come to stand for another file, or for none. That happens where a
// descriptor follows a path, when another node moves or replaces the file.
func (b *Backend) hasStrayed(d *descriptor) bool {
	if !b.kind.ByPath || b.kind.Identity == fskind.None || d == b.root {
		return false
	}
	var st unix.Statx_t
	err := statx(d.fd, unix.AT_STATX_FORCE_SYNC, &st)
	return errors.Is(err, unix.ENOENT) || err == nil && st.Ino != inodeOf(d.handle)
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
	d := b.fds.find(h, p)
	if d != nil {
		d.hold()
	}
	return d
}

func (c *descriptorCache) find(h zoidfs.Handle, p purpose) *descriptor {
	d := c.open[descriptorKey{h, p}]
	for other := forRead; p == forPath && d == nil && other < purposes; other++ {
		d = c.open[descriptorKey{h, other}]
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
	var st unix.Statx_t
	found, err := b.handleOf(fd, 0, &st)
	if err == nil && b.lastingHandle(found) != h {
		err = unix.ESTALE
	}
	if err != nil {
		closeFD(fd)
		return nil, err
	}
	return b.adopt(&descriptor{
		descriptorKey: descriptorKey{h, forPath}, fd: fd, format: uint32(st.Mode) & unix.S_IFMT, onRootFS: deviceOf(&st) == b.rootDev,
	}), nil
}

// adopt takes a descriptor that has just been opened into the cache, unless another caller was
// quicker, and returns the cached one as acquire does.
func (b *Backend) adopt(fresh *descriptor) *descriptor {
	b.mu.Lock()
	d := b.fds.open[fresh.descriptorKey]
	if d == nil {
		d = fresh
		d.opened, d.stable, d.idle.Value = time.Now(), b.ledger.Last(), d
		if d.purpose == forWrite {
			d.appends.leading = make(chan struct{}, 1)
		}
		b.fds.open[d.descriptorKey] = d
		if !b.kind.Local {
			b.fds.byInode[inodeOf(d.handle)] = d.handle
		}
	}
	d.hold()
	b.mu.Unlock()
	if d != fresh {
		b.close(fresh)
	}
	b.trim(func(*descriptor) bool { return len(b.fds.open) > b.opts.MaxDescriptors })
	return d
}

func (b *Backend) release(d *descriptor) {
	if b.unhold(d) {
		b.close(d)
	}
}

// releaseInBackground is release without the wait. Freeing a removed file's blocks can take long.
func (b *Backend) releaseInBackground(d *descriptor) {
	if b.unhold(d) {
		go b.close(d)
	}
}

func (b *Backend) close(d *descriptor) {
	if d.purpose == forPath {
		closeFD(d.fd)
		return
	}
	for _, p := range append(d.others, parkedFD{d.fd, openFlags[d.purpose], d.opener}) {
		b.closeFile(d.handle, p)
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

// evictLocked takes d out of the cache. The caller must hold it, and call endLoan before it lets go.
func (b *Backend) evictLocked(d *descriptor) {
	if d.evicted {
		return
	}
	d.evicted = true
	delete(b.fds.open, d.descriptorKey)
	if ino := inodeOf(d.handle); b.fds.byInode[ino] == d.handle && b.fds.find(d.handle, forPath) == nil {
		delete(b.fds.byInode, ino)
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
		b.endLoan(d)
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
		b.endLoan(d)
		b.release(d)
	}
}

// keepHouse closes idle descriptors and clears tokens, until Close.
func (b *Backend) keepHouse() {
	tick := time.NewTicker(idleTime / 2)
	defer tick.Stop()
	for {
		select {
		case <-b.stop:
			return
		case now := <-tick.C:
			b.clearTokens(now.Add(-tokenTime))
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
		b.endLoan(d)
		b.release(d)
	}
}

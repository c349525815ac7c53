package mount

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/zoidfs"
)

// The kernel's page cache makes small reads ten times as fast, and has two traps.
// It cuts writes at page boundaries, which would tear an append. And it pads a
// file's last page with zeros, and when it hears that the file has grown, it takes
// the new size before it drops that page: in between, a reader sees the zeros and
// a mapping writes them back.
//
// So files that are open for writing, and files that seem to be growing, bypass
// it. If a file grows while its pages are in use, they are dropped before the
// kernel is told the size.

const (
	// A file that has changed just now seems to be growing if it is smaller than
	// smallFile, or has been seen to grow within growthMemory.
	smallFile    = 1 << 20
	growthMemory = 10 * time.Second
)

// pageState is what a node knows of the kernel's pages.
type pageState struct {
	paged     int  // open files that read through them
	mappers   int  // open files that can dirty them
	closed    int  // those of them of which a descriptor has been closed
	appenders int  // open files with O_APPEND
	exist     bool // the kernel has read or written one

	version uint64 // the Attr.Version that they have, or 0
	changes uint64 // the latest change by another node that they are known to show; see Stack.Changes
	grant   uint64 // the grant under which they were last checked; see checkPages
	size    int64  // none of them has padding below this
	sized   bool
	grewAt  time.Time // by another's doing
}

func (p *pageState) inUse() bool { return p.exist && p.paged+p.mappers > 0 }

// mayBeMapped reports whether a file is open in a way that lets it have pages, now or without a further request.
func (p *pageState) mayBeMapped() bool { return p.paged+p.mappers > 0 }

func (p *pageState) mayBeDirty() bool { return p.exist && p.mappers > 0 }

func (p *pageState) count(f *openFile, delta int) {
	if f.paged {
		p.paged += delta
	}
	if f.flags&syscall.O_ACCMODE == syscall.O_RDWR {
		p.mappers += delta
	}
	if f.closed.Load() {
		p.closed += delta
	}
	if f.flags&syscall.O_APPEND != 0 {
		p.appenders += delta
	}
}

// withPages changes the state, and returns it as it then is.
func (n *node) withPages(change func(*pageState)) pageState {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.pages)
	return n.pages
}

func (n *node) pagesNow() pageState { return n.withPages(func(*pageState) {}) }

// choosePaging decides how a file that is being opened meets the page cache, and
// returns the flags that say so. Attr is fresh.
func (fs *fileSystem) choosePaging(f *openFile, attr *zoidfs.Attr) (flags uint32) {
	n, access := f.node, f.flags&syscall.O_ACCMODE
	changes := fs.stack.Changes(n.handle)
	fs.allowSize(n, attr.Size)
	p := n.withPages(func(p *pageState) {
		switch {
		case access == syscall.O_WRONLY || f.flags&syscall.O_APPEND != 0:
		case !fs.mapsDirect:
			f.paged = true
		case access == syscall.O_RDONLY && p.appenders == 0:
			f.paged = attr.Version != 0 || attr.Size >= smallFile && time.Since(p.grewAt) > growthMemory
		}
		p.count(f, 1)
	})
	if !f.paged {
		flags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES
	}
	// Without a version, the kernel drops the pages at every open. With one, they
	// must be gone before another opener can rely on it.
	if attr.Version != 0 {
		if flags |= fuse.FOPEN_KEEP_CACHE; p.exist && p.version != attr.Version {
			fs.kernel.dropPages(n, 0, 0)
		}
	}
	n.withPages(func(p *pageState) { p.version, p.changes = attr.Version, changes })
	if told := n.lastTold(); told.Size < uint64(attr.Size) {
		fs.lengthen(n, attr.Size)
	} else if told.Size > uint64(attr.Size) || !told.ModTime().Equal(attr.Mtime) {
		fs.kernel.dropAttributes(n)
	}
	return flags
}

// withPagesOf runs work that may notify the kernel of n's pages. That can wait for another process's
// read, and so for the I/O node, which must not keep the caller from being killed.
func (fs *fileSystem) withPagesOf(caller *fuse.Caller, n *node, work func()) error {
	if !n.pagesNow().exist {
		work()
		return nil
	}
	return fs.await(caller.Pid, task{do: func(context.Context) error {
		work()
		return nil
	}})
}

// preparePages makes it safe to tell the kernel a regular file's attributes.
func (fs *fileSystem) preparePages(caller *fuse.Caller, n *node, attr *zoidfs.Attr) error {
	p, changes := n.pagesNow(), fs.stack.Changes(n.handle)
	if p.sized && p.size == attr.Size && changes <= p.changes {
		return nil
	}
	return fs.withPagesOf(caller, n, func() {
		if changes > p.changes {
			fs.dropOldPages(n, attr)
			n.withPages(func(p *pageState) { p.changes = max(p.changes, changes) })
		}
		fs.allowSize(n, attr.Size)
	})
}

// allowSize makes it safe to tell the kernel a size.
func (fs *fileSystem) allowSize(n *node, size int64) {
	exposed := false
	n.withPages(func(p *pageState) {
		if p.sized && size > p.size {
			p.grewAt, exposed = time.Now(), p.inUse()
		}
		if !exposed {
			p.size, p.sized = size, true
		}
	})
	if exposed {
		fs.renewPages(n, size)
	}
}

// dropOldPages comes before the kernel is told attr, if its pages may be older than that. It drops
// them by itself when it sees another size or mtime, but times in whole seconds can hide a change.
func (fs *fileSystem) dropOldPages(n *node, attr *zoidfs.Attr) {
	if told := n.lastTold(); n.pagesNow().exist && told.Size == uint64(attr.Size) && told.ModTime().Equal(attr.Mtime) {
		fs.kernel.dropPages(n, 0, 0)
	}
}

// doubtPages makes the next read through f show what other nodes have committed by then, though it
// would find its pages in the kernel. Until then, the kernel asks for the attributes before each read.
func (f *openFile) doubtPages() {
	if f.paged && !f.doubtful.Swap(true) {
		f.node.doubters.Add(1)
	}
}

// takeDoubt reports whether the pages must be renewed before a read through f, and ends the doubt.
func (f *openFile) takeDoubt() bool {
	if f.doubtful.Swap(false) {
		f.node.doubters.Add(-1)
		return true
	}
	return f.paged && f.strict
}

// renewPages has the kernel write and drop a file's pages, and take its size.
func (fs *fileSystem) renewPages(n *node, size int64) {
	p := n.pagesNow()
	if p.exist {
		fs.kernel.dropPages(n, 0, 0)
	} else {
		fs.kernel.dropAttributes(n)
	}
	if n.acceptSize(size); size > p.size {
		fs.lengthen(n, size)
	}
}

// lengthen gives the kernel a larger size at once, since it disregards the reply
// that follows a notification, and a mapping never asks. The only way to do that
// is to store the last byte.
func (fs *fileSystem) lengthen(n *node, size int64) {
	n.patch.turn.Lock()
	defer n.patch.turn.Unlock()
	last := make([]byte, 1)
	if got, _ := fs.fs.Read(context.Background(), n.handle, zoidfs.At(last, size-1)); got == 1 { // or it has shrunk since
		fs.kernel.store(n, size-1, last)
	}
	fs.kernel.dropPages(n, size-1, 1)
}

func (n *node) acceptSize(size int64) {
	n.withPages(func(p *pageState) { p.size, p.sized = size, true })
}

// readPages reads for the kernel's page cache.
func (fs *fileSystem) readPages(ctx context.Context, f *openFile, p []byte, offset int64) (int, error) {
	f.node.withPages(func(p *pageState) { p.exist = true })
	n, err := f.ReadAt(ctx, p, offset)
	// The kernel would pad this with zeros, up to a size that it got from us.
	if err == nil && n < len(p) && offset+int64(n) < f.node.pagesNow().size {
		if _, err = fs.fs.GetAttr(ctx, f.Handle(), zoidfs.Revalidate); err == nil {
			return f.ReadAt(ctx, p, offset)
		}
	}
	return n, err
}

// A patch is a write that has bypassed the pages, and is being put into them. Until
// then it goes over any page that the kernel writes.
type patch struct {
	turn sync.Mutex // held while anything is stored in the pages

	mu     sync.RWMutex
	offset int64
	data   []byte

	pageWrites atomic.Uint64 // that have ended
}

func (p *patch) set(offset int64, data []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.offset, p.data = offset, data
}

// writePages takes dirty pages from the kernel.
func (f *openFile) writePages(pages []byte, offset int64) error {
	p := &f.node.patch
	p.mu.RLock()
	defer p.mu.RUnlock()
	if from := max(offset, p.offset); from < min(offset+int64(len(pages)), p.offset+int64(len(p.data))) {
		copy(pages[from-offset:], p.data[from-p.offset:])
	}
	defer p.pageWrites.Add(1)
	defer f.node.noteChange()
	f.node.unclaimed.Store(true) // the kernel has picked f from all that could map them
	return f.WriteAt(context.Background(), pages, offset)
}

// noteClose follows the close of one of f's descriptors, which may have been the last.
func (f *openFile) noteClose() {
	if f.flags&syscall.O_ACCMODE == syscall.O_RDWR && !f.closed.Swap(true) {
		f.node.withPages(func(p *pageState) { p.closed++ })
	}
}

// commitPages follows writePages. A mapping outlives its descriptors, and then no close is left to
// commit its pages. The kernel writes them at munmap or exit, and waits for that but not for the release.
// So they are committed before their write is answered. Writes that come together share a commit.
func (fs *fileSystem) commitPages(f *openFile) error {
	if f.node.pagesNow().closed == 0 {
		return nil
	}
	// The kernel names no caller. Whoever opened the file is the likeliest one to be waiting.
	return fs.withGrace(f.opener, func(ctx context.Context) error {
		err := f.Flush(ctx)
		if err != nil {
			f.Touch() // perhaps no program will hear of it, so the release must report it to the next drain
		}
		if errors.Is(err, context.Canceled) {
			return nil // the pages are in the cache, and the release commits them
		}
		return err
	})
}

// bypassed follows a write at offset that went past the pages, which the kernel
// takes to be at guess. The kernel drops them before such a write, but they may
// have been read again since, and been dirtied. PageWrites is their count from before the write.
func (fs *fileSystem) bypassed(f *openFile, data []byte, offset, guess int64, pageWrites uint64) (err error) {
	n, end := f.node, offset+int64(len(data))
	p := n.pagesNow()
	from := min(offset, guess, p.size)
	if p.mayBeDirty() {
		n.patch.turn.Lock()
		defer n.patch.turn.Unlock()
		n.patch.set(offset, data)
		defer n.patch.set(0, nil)
		// A page may have undone the write. Repeating it without need could undo another node's.
		if n.patch.pageWrites.Load() != pageWrites {
			err = fs.accept(func() error { return f.WriteAt(context.Background(), data, offset) })
		}
		if offset > p.size {
			fs.kernel.dropPages(n, from, end-from) // before the file grows over their padding
		}
		fs.kernel.store(n, offset, data)
	}
	if p.inUse() {
		fs.kernel.dropPages(n, from, end-from)
	}
	return err
}

// flushMapping has the kernel write the pages that programs have dirtied through
// shared mappings of a file.
func (fs *fileSystem) flushMapping(n *node) {
	if p := n.pagesNow(); p.mayBeDirty() {
		fs.kernel.dropPages(n, 0, 0)
	}
}

func (fs *fileSystem) flushMappings() {
	fs.mu.RLock()
	files := slices.Collect(maps.Values(fs.files))
	fs.mu.RUnlock()
	for _, f := range files {
		fs.flushMapping(f.node)
	}
}

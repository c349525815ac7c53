package mount

import (
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/zoidfs"
)

// The kernel's page cache makes small reads ten times as fast, and has two traps.
// It cuts writes at page boundaries, which would tear an append. And it pads a
// file's last page with zeros, and when it hears that the file has grown, it takes
// the new size before it drops that page: a reader in between sees the zeros.
//
// So files that are open for writing, and files that seem to be growing, bypass
// it. If a file grows under a reader that does not, the pages are dropped before
// the kernel is told the size.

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
	appenders int  // open files with O_APPEND
	mapped    bool // dirty ones have been written since the last close

	version uint64 // the Attr.Version that they have, or 0
	size    int64  // none of them has padding below this
	sized   bool
	grewAt  time.Time // by another's doing

	// Dropping pages makes the kernel discard the reply that is under way. The
	// next must get through, or a file that keeps growing would never seem to.
	dropped bool
}

func (f *openFile) mayMapShared() bool { return f.flags&syscall.O_ACCMODE == syscall.O_RDWR }

func (p *pageState) count(f *openFile, delta int) {
	if f.paged {
		p.paged += delta
	}
	if f.mayMapShared() {
		p.mappers += delta
	}
	if f.flags&syscall.O_APPEND != 0 {
		p.appenders += delta
	}
}

// choosePaging decides how a file that is being opened meets the page cache, and
// returns the flags that say so. Attr is fresh.
func (fs *fileSystem) choosePaging(f *openFile, attr *zoidfs.Attr) (flags uint32) {
	n, p, access := f.node, &f.node.pages, f.flags&syscall.O_ACCMODE
	n.mu.Lock()
	grown := p.noteSize(attr.Size)
	switch {
	case access == syscall.O_WRONLY || f.flags&syscall.O_APPEND != 0:
	case fs.kernel.KernelSettings().Flags64()&fuse.CAP_DIRECT_IO_ALLOW_MMAP == 0:
		f.paged = true // before Linux 6.6 no other can be mapped shared
	case access == syscall.O_RDONLY && p.appenders == 0:
		f.paged = attr.Version != 0 || attr.Size >= smallFile && time.Since(p.grewAt) > growthMemory
	}
	if !f.paged {
		flags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES
	}
	if attr.Version != 0 && attr.Version == p.version {
		flags |= fuse.FOPEN_KEEP_CACHE
	}
	othersPaged := p.paged > 0
	p.version = attr.Version
	p.count(f, 1)
	stale := n.told.Size != uint64(attr.Size) || !n.told.ModTime().Equal(attr.Mtime)
	n.mu.Unlock()

	// The kernel drops the pages itself once the file is open. With O_TRUNC it
	// also sets the size, and until then lets no page be written.
	switch {
	case f.flags&syscall.O_TRUNC != 0:
	case grown && othersPaged:
		fs.dropPages(n, attr.Size)
		return flags
	case stale:
		fs.kernel.InodeNotify(n.id, -1, 0) // only the attributes
	}
	n.acceptSize(attr.Size)
	return flags
}

func (n *node) closed(f *openFile) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.pages.count(f, -1)
}

// noteSize reports whether the file has grown by another's doing.
func (p *pageState) noteSize(size int64) bool {
	grown := p.sized && size > p.size
	if grown {
		p.grewAt = time.Now()
	}
	return grown
}

// acceptSize lets the kernel be told a size without more ado.
func (n *node) acceptSize(size int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.pages.size, n.pages.sized = size, true
}

func (n *node) promisedSize() int64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.pages.size
}

// safeSize returns the size to tell the kernel, given the true one.
func (fs *fileSystem) safeSize(n *node, size int64) int64 {
	n.mu.Lock()
	p := &n.pages
	exposed, owed := p.noteSize(size) && p.paged > 0, p.dropped
	switch p.dropped = false; {
	case !exposed:
		p.size, p.sized = size, true
	case owed:
		size = p.size
	}
	n.mu.Unlock()
	if exposed && !owed {
		fs.dropPages(n, size)
	}
	return size
}

// dropPages has the kernel forget a file's attributes and pages, after writing the
// dirty ones. Whatever it reads from now on is right up to size.
func (fs *fileSystem) dropPages(n *node, size int64) {
	fs.kernel.InodeNotify(n.id, 0, 0)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.pages.size, n.pages.sized, n.pages.dropped = size, true, true
}

// wrote follows a write that the kernel sent for offset, and that ends at end.
func (fs *fileSystem) wrote(f *openFile, offset, end int64, mapped bool) {
	n, p := f.node, &f.node.pages
	n.mu.Lock()
	p.mapped = p.mapped || mapped
	from, exposed := min(offset, p.size), p.paged > 0 && !f.paged && !mapped
	n.mu.Unlock()
	// The kernel drops the pages before such a write, but a reader may have
	// brought them back.
	if exposed {
		fs.kernel.InodeNotify(n.id, from, max(end-from, 0))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	p.size = max(p.size, end)
}

func (n *node) takeMappedWrites() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	mapped := n.pages.mapped
	n.pages.mapped = false
	return mapped
}

// flushMapping has the kernel write the pages that programs have dirtied through
// shared mappings of a file.
func (fs *fileSystem) flushMapping(n *node) {
	n.mu.Lock()
	mappers := n.pages.mappers
	n.mu.Unlock()
	if mappers > 0 {
		fs.kernel.InodeNotify(n.id, 0, 0)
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

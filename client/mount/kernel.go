package mount

import (
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// oldKernel is set by the linker in tests. The mount then does without what Linux 6.6 added, and the
// kernel treats it as an older one would.
var oldKernel string

// directMaps returns the capability that allows shared mappings of files that bypass the page cache.
func directMaps() uint64 {
	if oldKernel != "" {
		return 0
	}
	return fuse.CAP_DIRECT_IO_ALLOW_MMAP
}

// A kernel takes notifications. They fail only if it has forgotten the file, so
// they report nothing.
//
// One that touches pages can wait for another request's reply, so no lock that a
// request needs may be held over it. Nor may the process end during it: the
// thread could never leave the kernel.
type kernel struct {
	mu     sync.RWMutex
	server *fuse.Server // nil once closed
}

// dropAttributes makes the kernel ask for them again, and disregard those in any
// reply that is under way.
func (k *kernel) dropAttributes(n *node) { k.dropPages(n, -1, 0) }

// dropPages also writes and drops the pages of a range. A length of 0 reaches to
// the end.
func (k *kernel) dropPages(n *node, offset, length int64) {
	k.mu.RLock()
	defer k.mu.RUnlock()
	if k.server != nil {
		k.server.InodeNotify(n.id, offset, length)
	}
}

// dropName has the kernel forget a name, or that it is missing.
func (k *kernel) dropName(dir *node, name string) {
	k.mu.RLock()
	defer k.mu.RUnlock()
	if k.server != nil {
		k.server.EntryNotify(dir.id, name)
	}
}

// prune has the kernel forget those of the nodes that nobody uses.
func (k *kernel) prune(ids []uint64) {
	k.mu.RLock()
	defer k.mu.RUnlock()
	if k.server != nil {
		k.server.PruneNotify(ids)
	}
}

// store puts data into the file's pages, and makes the file long enough for it.
func (k *kernel) store(n *node, offset int64, data []byte) {
	k.mu.RLock()
	defer k.mu.RUnlock()
	if k.server != nil {
		k.server.InodeNotifyStoreCache(n.id, offset, data)
	}
}

// close waits for the notifications that are under way, and sends no more.
func (k *kernel) close() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.server = nil
}

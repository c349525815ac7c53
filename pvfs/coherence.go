package pvfs

import (
	"errors"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// The client of a network file system has caches of its own, which must not hide
// what other I/O nodes have done.

// isLocal reports whether d is on a file system that only this kernel writes,
// which needs no refreshing and keeps O_APPEND atomic by itself.
func (b *Backend) isLocal(d *descriptor) bool { return b.kind.Local && d.onRootFS }

// forReading says how data is read. On FUSE the kernel's pages can outlast an open,
// and show zeros at the end of a file that is growing, so reads pass them by.
func (b *Backend) forReading() purpose {
	if b.opts.Direct || b.kind.FUSE {
		return forDirectRead
	}
	return forRead
}

// Caution returns what the administrator must see to before several I/O nodes share
// this file system, one matter on each line, if anything is known.
func (b *Backend) Caution() string { return strings.Join(b.kind.Warnings(), "\n") }

// refreshName makes the next lookup of a name in dir ask the file server, if the file system's client
// would answer it from memory. Otherwise a file that another node has made or replaced could stay hidden.
func (b *Backend) refreshName(dir *descriptor, name string) {
	if b.kind.CachesNames && dir.format == unix.S_IFDIR {
		b.kind.CheckName(dir.fd, name)
	}
}

// refresh opens a file anew, which is when most clients check what they have
// cached. It fails only if the file turns out to be gone: other trouble is for the
// next read to report.
func (b *Backend) refresh(h zoidfs.Handle) error {
	d, err := b.acquire(h, forPath)
	if err != nil {
		return err
	}
	defer b.release(d)
	if d.format != unix.S_IFREG || b.isLocal(d) {
		return nil
	}
	b.syncWrites(h)
	fd, err := b.reopen(nil, d, b.forReading())
	if errors.Is(err, unix.EACCES) || err != nil && b.IsHeld(h) {
		return nil // the descriptors that are open could not be replaced
	}
	// MooseFS never lets a file seem shorter than what was written through a
	// descriptor that is still open.
	b.evict(h, func(old *descriptor) bool {
		if old.writes() {
			return !old.unsynced() && (old.refs == 0 || old.refs == 1 && old == d)
		}
		return old.purpose != forPath
	})
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESTALE) {
		return unix.ESTALE
	}
	if err == nil {
		b.release(b.adopt(d.reopened(b.forReading(), fd)))
	}
	return nil
}

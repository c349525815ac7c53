package pvfs

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// The client of a network file system has caches of its own, which must not hide
// what other I/O nodes have done.

// isLocal reports whether d is on a file system that only this kernel writes,
// which needs no refreshing and keeps O_APPEND atomic by itself.
func (b *Backend) isLocal(d *descriptor) bool {
	switch b.rootFS {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		var st unix.Statx_t
		return statx(d.fd, unix.AT_STATX_DONT_SYNC, &st) == nil && deviceOf(&st) == b.rootDev
	}
	return false
}

// forReading says how data is read. On FUSE the kernel's pages can outlast an open,
// and show zeros at the end of a file that is growing, so reads pass them by.
func (b *Backend) forReading() purpose {
	if b.opts.Direct || b.rootFS == unix.FUSE_SUPER_MAGIC {
		return forDirectRead
	}
	return forRead
}

// Caution returns what the administrator must see to before several I/O nodes share
// this file system, if anything is known.
func (b *Backend) Caution() string {
	table, _ := os.ReadFile("/proc/self/mountinfo")
	device := fmt.Sprintf("%d:%d", unix.Major(b.rootDev), unix.Minor(b.rootDev))
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); len(fields) > 2 && fields[2] == device && strings.Contains(line, " - fuse.glusterfs ") {
			return "GlusterFS shows old data after an open or a lock, unless the volume has performance.quick-read, " +
				"performance.stat-prefetch and performance.open-behind off, and is mounted with entry-timeout=0"
		}
	}
	return ""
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
	fd, err := b.reopen(d, b.forReading())
	// MooseFS never lets a file seem shorter than what was written through a
	// descriptor that is still open.
	b.evict(h, func(old *descriptor) bool {
		switch old.purpose {
		case forWrite, forDirectWrite:
			return !old.unsynced() && (old.refs == 0 || old.refs == 1 && old == d)
		default:
			return old.purpose != forPath
		}
	})
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESTALE) {
		return unix.ESTALE
	}
	if err == nil {
		b.release(b.adopt(descriptorKey{h, b.forReading()}, fd, d.format))
	}
	return nil
}

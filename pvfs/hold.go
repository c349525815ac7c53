package pvfs

import (
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// A hold keeps a file open for the clients that have it open. Its descriptor may have left the cache.
type hold struct {
	count int
	held  *descriptor
}

// Hold keeps a regular file usable until release is called, even if it is removed, as far as the file system
// allows that. At most half of Options.MaxDescriptors files are held. Release does not block.
//
// The file is held open for reading. A mere path would not count as open on a file server, and being open for
// writing would keep it from running as a program.
func (b *Backend) Hold(h zoidfs.Handle) (release func(), err error) {
	d, err := b.acquire(h, b.forReading())
	if err != nil {
		return nil, err
	}
	b.mu.Lock()
	own := b.holds[h]
	switch {
	case own != nil:
		own.count++
	case len(b.holds) < b.opts.MaxDescriptors/2:
		own = &hold{1, d}
		b.holds[h] = own
		d.hold()
	}
	b.mu.Unlock()
	if b.release(d); own == nil {
		b.warnOfHolds.Do(func() {
			b.opts.Logger.Warn("clients have more files open than this node keeps open; the others go stale if another client removes them",
				"limit", b.opts.MaxDescriptors/2)
		})
		return nil, unix.EMFILE
	}
	return func() {
		b.mu.Lock()
		own.count--
		last := own.count == 0
		if last {
			delete(b.holds, h)
		}
		b.mu.Unlock()
		if last {
			b.releaseInBackground(own.held)
		}
	}, nil
}

// held acquires the descriptor by which h is held, or returns nil.
func (b *Backend) held(h zoidfs.Handle) *descriptor {
	b.mu.Lock()
	defer b.mu.Unlock()
	own := b.holds[h]
	if own == nil {
		return nil
	}
	own.held.hold()
	return own.held
}

func (b *Backend) isHeld(h zoidfs.Handle) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.holds[h] != nil
}

package pvfs

import (
	"context"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// A hold keeps a file open for the clients that have it open. Its descriptor may have left the cache.
type hold struct {
	count int
	held  *descriptor

	// borrowed says that held is the cached descriptor with which the file was created, and that the hold is not
	// among its refs. Most new files are closed before that descriptor is, and so need no second one.
	borrowed bool
}

// Hold keeps a regular file usable until release is called, even if it is removed, as far as the file system
// allows that. At most half of Options.MaxDescriptors files are held. Release does not block.
//
// The file is held open for reading. A mere path would not count as open on a file server, and being open for
// writing would keep it from running as a program.
func (b *Backend) Hold(h zoidfs.Handle) (release func(), err error) {
	d := b.stillOpenFromCreate(h)
	if d == nil {
		if d, err = b.acquire(h, b.forReading()); err != nil {
			return nil, err
		}
	}
	b.mu.Lock()
	own := b.holds[h]
	switch {
	case own != nil:
		own.count++
	case len(b.holds) < b.opts.MaxDescriptors/2:
		own = &hold{count: 1, held: d, borrowed: d.fromCreate && !d.evicted}
		b.holds[h] = own
		if !own.borrowed {
			d.hold()
		}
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
		held, borrowed := own.held, own.borrowed
		b.mu.Unlock()
		if last && !borrowed {
			b.releaseInBackground(held)
		}
	}, nil
}

// Path returns where below the root a file was last seen.
func (b *Backend) Path(h zoidfs.Handle) (path string, known bool) {
	path = b.names.Path(h)
	return path, strings.HasPrefix(path, "/")
}

// FollowsOpenFiles reports whether a descriptor still stands for its file when another node has moved that.
func (b *Backend) FollowsOpenFiles() bool { return !b.kind.ByPath }

// Locate looks a path up, and follows no symbolic link. That makes the file's handle usable.
func (b *Backend) Locate(ctx context.Context, path string) (h zoidfs.Handle, err error) {
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		attrs, err := b.Lookup(ctx, h, name)
		if err != nil {
			return zoidfs.Handle{}, err
		}
		h = attrs[0].Handle
	}
	return h, nil
}

// endLoan gives a hold that has borrowed d a descriptor of its own, if d has left the cache. That is d itself
// if the file can no longer be opened. The caller must have acquired d.
func (b *Backend) endLoan(d *descriptor) {
	if !d.fromCreate {
		return
	}
	borrower := func() *hold {
		if own := b.holds[d.handle]; d.evicted && own != nil && own.borrowed && own.held == d {
			return own
		}
		return nil
	}
	b.mu.Lock()
	lent := borrower() != nil
	b.mu.Unlock()
	if !lent {
		return
	}
	successor := d
	if fd, err := b.reopen(nil, d, b.forReading()); err == nil {
		successor = d.reopened(b.forReading(), fd)
		successor.refs, successor.evicted = 1, true // it never enters the cache, which may be making room
		defer b.release(successor)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if own := borrower(); own != nil {
		own.held, own.borrowed = successor, false
		successor.hold()
	}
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

// IsHeld reports whether a client has the file open, as far as holds tell.
func (b *Backend) IsHeld(h zoidfs.Handle) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.holds[h] != nil
}

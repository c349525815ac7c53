package mount

import (
	"context"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/zoidfs"
)

// An openDir keeps what has been listed, so that an offset, which is an index
// into that, keeps its meaning while the directory changes.
type openDir struct {
	mu      sync.Mutex
	entries []fuse.DirEntry
	cookie  uint64
	end     bool

	// page holds the last of the entries with their attributes, if the kernel keeps those.
	page  []zoidfs.DirEntry
	asked time.Time
}

func (fs *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if n := fs.node(in.NodeId); fs.keep.names > 0 { // the kernel drops a listing by itself when this node changes it
		out.OpenFlags = fuse.FOPEN_CACHE_DIR
		n.mu.Lock()
		if time.Since(n.listedAt) < fs.keep.names {
			out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
		} else {
			n.listedAt = time.Now()
		}
		n.mu.Unlock()
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.lastID++
	out.Fh, fs.dirs[fs.lastID] = fs.lastID, new(openDir)
	return fuse.OK
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.dirs, in.Fh)
}

func (fs *fileSystem) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.readDir(cancel, in, func(_ *node, d *openDir, i int) bool { return out.AddDirEntry(d.entries[i]) })
}

// ReadDirPlus is used if the kernel keeps names. It gets each entry's attributes too, unless this node has changed
// them since they were listed.
func (fs *fileSystem) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.readDir(cancel, in, func(dir *node, d *openDir, i int) bool {
		entry := out.AddDirLookupEntry(d.entries[i])
		inPage := i - (len(d.entries) - len(d.page))
		if entry == nil || inPage < 0 {
			return entry != nil
		}
		e := &d.page[inPage]
		if known := fs.nodeOf(e.Attr.Handle); e.Attr.Nlink == 0 || dir.hasChangedSince(d.asked) || known != nil && known.isNewerThan(&e.Attr, d.asked) {
			return true
		}
		if n, err := fs.enter(&in.Caller, dir, e.Name, &e.Attr, entry); err == nil {
			n.age(entry, d.asked)
		}
		return true
	})
}

// listingOf returns the state of a listing. The readers of a directory that was not opened share one.
func (fs *fileSystem) listingOf(in *fuse.ReadIn) (*node, *openDir) {
	fs.mu.RLock()
	n, d := fs.nodes[in.NodeId], fs.dirs[in.Fh]
	fs.mu.RUnlock()
	if d != nil {
		return n, d
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listing == nil {
		n.listing = new(openDir)
	}
	return n, n.listing
}

// readDir calls add for the entries from the request's offset on, until that returns false.
func (fs *fileSystem) readDir(cancel <-chan struct{}, in *fuse.ReadIn, add func(*node, *openDir, int) bool) fuse.Status {
	n, d := fs.listingOf(in)
	d.mu.Lock()
	defer d.mu.Unlock()
	if in.Offset == 0 || d.entries == nil {
		n.mu.Lock()
		d.entries = []fuse.DirEntry{{Name: ".", Mode: fuse.S_IFDIR, Ino: n.told.Ino}, {Name: "..", Mode: fuse.S_IFDIR, Ino: n.parentIno}}
		n.mu.Unlock()
		d.cookie, d.end, d.page = 0, false, nil
	}
	for !d.end && uint64(len(d.entries)) <= max(in.Offset, 2) {
		if err := patiently(cancel, &in.Caller, func(ctx context.Context) error { return fs.listMore(fs.as(ctx, &in.Caller), n, d) }); err != nil {
			return fs.status("readdir", in.NodeId, err)
		}
	}
	for i := in.Offset; i < uint64(len(d.entries)) && add(n, d, int(i)); i++ {
	}
	if in.Offset >= uint64(len(d.entries)) { // the kernel has it all
		n.mu.Lock()
		n.listing = nil
		n.mu.Unlock()
	}
	return fuse.OK
}

func (fs *fileSystem) listMore(ctx context.Context, n *node, d *openDir) error {
	if err := fs.orphans.wait(ctx, n.handle); err != nil {
		return err
	}
	var page []zoidfs.DirEntry
	var end bool
	asked := time.Now()
	err := fs.insist(n, func() (err error) {
		page, end, err = fs.stack.ReadDir(ctx, n.handle, d.cookie, zoidfs.MaxDirEntries)
		return err
	})
	if err != nil {
		return err
	}
	for i := range page {
		e := &page[i]
		d.entries, d.cookie = append(d.entries, fuse.DirEntry{Name: e.Name, Mode: e.Attr.Mode, Ino: e.Attr.Ino}), e.Cookie
		if fs.keep.names == 0 && e.Attr.Nlink > 0 {
			fs.listed.Add(n.name(e.Name), e.Attr)
		}
	}
	if d.end = end; fs.keep.names > 0 {
		d.page, d.asked = page, asked
	}
	return nil
}

func (fs *fileSystem) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	n := fs.node(in.NodeId)
	return fs.status("fsync", in.NodeId, patiently(cancel, &in.Caller, func(ctx context.Context) error {
		return fs.insist(n, func() error { return fs.fs.Commit(ctx, n.handle, zoidfs.Span{}) })
	}))
}

package mount

import (
	"context"
	"sync"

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
}

func (fs *fileSystem) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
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
	fs.mu.RLock()
	n, d := fs.nodes[in.NodeId], fs.dirs[in.Fh]
	fs.mu.RUnlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	if in.Offset == 0 || d.entries == nil {
		n.mu.Lock()
		d.entries = []fuse.DirEntry{{Name: ".", Mode: fuse.S_IFDIR, Ino: n.told.Ino}, {Name: "..", Mode: fuse.S_IFDIR, Ino: n.parentIno}}
		n.mu.Unlock()
		d.cookie, d.end = 0, false
	}
	for !d.end && uint64(len(d.entries)) <= max(in.Offset, 2) {
		if err := patiently(cancel, &in.Caller, func(ctx context.Context) error { return fs.listMore(fs.as(ctx, &in.Caller), n, d) }); err != nil {
			return fs.status("readdir", in.NodeId, err)
		}
	}
	for i := in.Offset; i < uint64(len(d.entries)) && out.AddDirEntry(d.entries[i]); i++ {
	}
	return fuse.OK
}

func (fs *fileSystem) listMore(ctx context.Context, n *node, d *openDir) error {
	if err := fs.orphans.wait(ctx, n.handle); err != nil {
		return err
	}
	var page []zoidfs.DirEntry
	var end bool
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
	}
	d.end = end
	return nil
}

func (fs *fileSystem) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	n := fs.node(in.NodeId)
	return fs.status("fsync", in.NodeId, patiently(cancel, &in.Caller, func(ctx context.Context) error {
		return fs.insist(n, func() error { return fs.fs.Commit(ctx, n.handle, zoidfs.Span{}) })
	}))
}

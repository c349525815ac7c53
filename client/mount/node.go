package mount

import (
	"cmp"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/client/mount/internal/intent"
	"github.com/iofwd/iofwd/zoidfs"
)

const directory = syscall.S_IFDIR

// A node is a file that the kernel knows.
type node struct {
	id     uint64
	handle zoidfs.Handle
	format uint32                 // the S_IFMT bits
	target atomic.Pointer[string] // of a symbolic link; see hold
	acl    atomic.Pointer[[]byte] // its access ACL as of the latest attributes, empty for none; nil if unknown
	// unreadSince is the access time from before an open that fetched the bytes ahead. It is shown until a program reads.
	unreadSince atomic.Pointer[time.Time]
	patch       patch

	// Guarded by fileSystem.mu.
	lookups       uint64
	names         []entry // latest first; see entries.go
	hasOtherNames bool
	parentID      uint64 // the node in which the kernel has a directory

	// unclaimed says that the file was changed through no particular descriptor,
	// so that the next close of any must commit.
	unclaimed atomic.Bool
	strict    atomic.Bool   // an opening of it has been
	ranks     atomic.Int32  // its openings by ranks
	creator   atomic.Uint32 // see isStillCreating
	doubters  atomic.Int32  // open files that doubt the kernel's pages

	mu        sync.Mutex
	told      fuse.Attr // the attributes that the kernel got last
	pending   bool      // they came with the reply to a change, and wait for the kernel's next request
	heardAt   time.Time // when those were asked for
	changedAt time.Time // when a change through this mount last ended
	listedAt  time.Time // when the kernel began to keep a directory's listing
	listing   *openDir  // of a static mount, which opens no directory
	parentIno uint64
	pages     pageState
	untrack   func()          // set while a directory is tracked
	debtors   map[debtor]bool // who owe a lookup of a directory
}

func (n *node) name(name string) zoidfs.Name { return zoidfs.Name{Dir: n.handle, Name: name} }

func (n *node) lastTold() fuse.Attr {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.told
}

// noteChange follows a change of the file through this mount. Attributes that were asked for earlier are then
// out of date, and must not reach the kernel in the reply to a later request.
func (n *node) noteChange() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.changedAt = time.Now()
}

func (n *node) hasChangedSince(t time.Time) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.changedAt.After(t)
}

// isNewerThan reports whether the file has been changed through this mount, or has shown other attributes,
// since attr was asked for.
func (n *node) isNewerThan(attr *zoidfs.Attr, asked time.Time) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	differs := n.told.Size != uint64(attr.Size) || n.told.Mode != attr.Mode || !n.told.ChangeTime().Equal(attr.Ctime)
	return n.changedAt.After(asked) || n.heardAt.After(asked) && differs
}

// remembered returns the file's latest attributes, and for how much of trust they are still good.
func (n *node) remembered(trust time.Duration) (zoidfs.Attr, time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	a := &n.told
	attr := zoidfs.Attr{
		Handle: n.handle, Ino: a.Ino, Mode: a.Mode, Nlink: a.Nlink, UID: a.Uid, GID: a.Gid, Size: int64(a.Size), Blocks: int64(a.Blocks),
		Atime: a.AccessTime(), Mtime: a.ModTime(), Ctime: a.ChangeTime(),
	}
	if acl := n.acl.Load(); acl != nil {
		attr.NoACL = len(*acl) == 0
	}
	if n.changedAt.After(n.heardAt) {
		return attr, 0
	}
	return attr, max(trust-time.Since(n.heardAt), 0)
}

// attrTime returns how long the kernel may trust attributes of n that are fresh.
func (fs *fileSystem) attrTime(n *node) time.Duration {
	longest := fs.keep.attrs
	if n.ranks.Load() > 0 {
		longest = min(longest, fs.claimedTime(n))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.strict.Load() || n.doubters.Load() > 0 || len(n.debtors) > 0 {
		return 0
	}
	return longest
}

func (fs *fileSystem) node(id uint64) *node {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	return fs.nodes[id]
}

// enter gives the kernel one more reference to a file in parent. A file from O_TMPFILE has an empty name. It
// fails only if the caller is killed.
func (fs *fileSystem) enter(caller *fuse.Caller, parent *node, name string, attr *zoidfs.Attr, out *fuse.EntryOut) (*node, error) {
	anew := attr.IsDir() && fs.cannotMove(caller, attr.Handle, parent)
	fs.mu.Lock()
	n := fs.byHandle[attr.Handle]
	if n == nil || anew {
		fs.lastID++
		n = &node{id: fs.lastID, handle: attr.Handle, format: attr.Mode & syscall.S_IFMT}
		fs.nodes[n.id], fs.byHandle[n.handle] = n, n
		fs.stack.Remember(n.handle)
	}
	var trust time.Duration
	n.parentID = parent.id
	if n.lookups++; name != "" {
		trust = fs.place(n, parent.name(name), fs.keep.names)
	}
	fs.mu.Unlock()
	if attr.IsDir() {
		ino := parent.lastTold().Ino
		n.forgive(caller)
		n.mu.Lock()
		n.parentIno = ino
		n.mu.Unlock()
	}
	if err := fs.describe(caller, n, attr, &out.Attr); err != nil {
		fs.Forget(n.id, 1)
		return nil, err
	}
	out.NodeId = n.id
	out.SetEntryTimeout(trust)
	out.SetAttrTimeout(fs.attrTime(n))
	return n, nil
}

// cannotMove reports whether the kernel has a directory in another place, and could not move it to this one.
// That is so while the caller's own rename holds the locks that it would need. The directory then gets a second node.
func (fs *fileSystem) cannotMove(caller *fuse.Caller, dir zoidfs.Handle, to *node) bool {
	if !fs.isElsewhere(dir, to) {
		return false
	}
	call := intent.Of(caller.Pid)
	return call != nil && call.Kind == intent.Rename
}

// isElsewhere reports whether the kernel has a directory, but not in parent.
func (fs *fileSystem) isElsewhere(dir zoidfs.Handle, parent *node) bool {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	n := fs.byHandle[dir]
	return n != nil && (parent == nil || n.parentID != parent.id)
}

// age takes from a reply's times of trust what has passed since its attributes were asked for.
func (n *node) age(out *fuse.EntryOut, asked time.Time) {
	n.mu.Lock()
	n.heardAt = asked
	n.mu.Unlock()
	passed := time.Since(asked)
	out.SetEntryTimeout(max(out.EntryTimeout()-passed, 0))
	out.SetAttrTimeout(max(out.AttrTimeout()-passed, 0))
}

// enterKnown answers a lookup with the node that the kernel has at the name already, and leaves the times of
// trust at zero. It returns nil if there is none, or if accept refuses it.
func (fs *fileSystem) enterKnown(at zoidfs.Name, out *fuse.EntryOut, accept func(*node) bool) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.byName[at]
	if n == nil || n.lastTold().Mode == 0 || !accept(n) { // a node that is just being entered has no attributes yet
		return nil
	}
	n.lookups++
	fs.place(n, at, 0)
	out.NodeId, out.Attr = n.id, n.lastTold()
	out.Size = max(out.Size, uint64(n.pagesNow().size)) // writes have grown it since, and a smaller size would cut its pages
	return n
}

func (fs *fileSystem) Forget(id, lookups uint64) {
	n := fs.unreference(id, lookups)
	if n == nil {
		return
	}
	fs.stack.Forget(n.handle)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.untrack != nil {
		n.untrack()
	}
}

// unreference takes references from a node, and returns it if they were its last.
func (fs *fileSystem) unreference(id, lookups uint64) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes[id]
	if n == nil || id == fuse.FUSE_ROOT_ID {
		return nil
	}
	if n.lookups -= lookups; n.lookups > 0 {
		return nil
	}
	delete(fs.nodes, id)
	if fs.byHandle[n.handle] == n {
		delete(fs.byHandle, n.handle)
	}
	fs.unplace(n)
	return n
}

// describe fills in a reply's attributes. It may notify the kernel, and fails only if the caller is
// killed while that waits.
func (fs *fileSystem) describe(caller *fuse.Caller, n *node, attr *zoidfs.Attr, out *fuse.Attr) error {
	if attr.IsRegular() {
		if err := fs.preparePages(caller, n, attr); err != nil {
			return err
		}
	}
	fs.tell(n, attr, out)
	return nil
}

// tell is describe for attributes that need no care of the kernel's pages.
func (fs *fileSystem) tell(n *node, attr *zoidfs.Attr, out *fuse.Attr) {
	*out = fuse.Attr{
		Ino: attr.Ino, Size: uint64(attr.Size), Blocks: uint64(attr.Blocks), Blksize: blockSize,
		Mode: attr.Mode, Nlink: fs.stack.Links(attr), Owner: fuse.Owner{Uid: attr.UID, Gid: attr.GID},
	}
	out.SetTimes(cmp.Or(n.unreadSince.Load(), &attr.Atime), &attr.Mtime, &attr.Ctime)
	var acl *[]byte
	if attr.NoACL {
		acl = new([]byte)
	}
	n.acl.Store(acl)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.told, n.pending, n.heardAt = *out, false, time.Now()
}

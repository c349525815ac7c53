package mount

import (
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// attrTime is how long the kernel trusts attributes. Every path lookup,
	// open and lock refreshes them sooner.
	attrTime = time.Second

	// blockSize is the size of I/O that programs are advised to use.
	blockSize = 1 << 20
)

// A fileSystem answers the kernel. Calls that it leaves out get ENOSYS, which the
// kernel turns into a fallback of its own or the errno that programs expect.
type fileSystem struct {
	fuse.RawFileSystem
	stack      *stack.Stack
	fs         zoidfs.FS
	kernel     kernel
	mapsDirect bool // it can map files that bypass its pages shared (Linux 6.6)
	retries    retries
	orphans    orphans
	runners    runners
	warnedAt   atomic.Pointer[time.Time] // of a refusal
	callers    *callers
	checksACLs bool // the kernel asks for them when it checks permissions
	strict     bool // for every file
	ranks      mpiRanks

	accepting sync.RWMutex
	sealed    bool

	// mu comes after node.mu, and is never held while the kernel is notified.
	mu         sync.RWMutex
	lastID     uint64 // of a node, an open file or an open directory
	nodes      map[uint64]*node
	byHandle   map[zoidfs.Handle]*node
	dirsByName map[zoidfs.Name]*node // see cwd.go
	files      map[uint64]*openFile
	dirs       map[uint64]*openDir
}

// A node is a file that the kernel knows.
type node struct {
	id      uint64
	handle  zoidfs.Handle
	lookups uint64                 // guarded by fileSystem.mu
	at      zoidfs.Name            // of a directory; guarded by fileSystem.mu
	target  atomic.Pointer[string] // of a symbolic link; see hold
	patch   patch

	// unclaimed says that the file was changed through no particular descriptor,
	// so that the next close of any must commit.
	unclaimed atomic.Bool
	strict    atomic.Bool  // an opening of it has been; see mpi.go
	noACL     atomic.Bool  // as of the latest attributes
	doubters  atomic.Int32 // open files that doubt the kernel's pages

	mu        sync.Mutex
	told      fuse.Attr // the attributes that the kernel got last
	parentIno uint64
	pages     pageState
	untrack   func()          // set while a directory is tracked
	debtors   map[debtor]bool // who owe a lookup of a directory
}

func newFileSystem(s *stack.Stack, rootAttr *zoidfs.Attr) *fileSystem {
	root := &node{id: fuse.FUSE_ROOT_ID, lookups: 1, parentIno: rootAttr.Ino}
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), stack: s, fs: s.FS(), lastID: root.id,
		nodes: map[uint64]*node{root.id: root}, byHandle: map[zoidfs.Handle]*node{root.handle: root},
		files: map[uint64]*openFile{}, dirs: map[uint64]*openDir{}, dirsByName: map[zoidfs.Name]*node{},
		retries: retries{threads: map[uint32]retry{}},
		runners: make(runners), callers: newCallers(), ranks: mpiRanks{asked: map[uint32]time.Time{}},
	}
	fs.tell(root, rootAttr, new(fuse.Attr))
	return fs
}

func (fs *fileSystem) Init(server *fuse.Server) {
	fs.kernel.server = server
	fs.mapsDirect = server.KernelSettings().Flags64()&directMaps() != 0
}

// accept runs a call that leaves something to be stored or removed at the end,
// unless that has come.
func (fs *fileSystem) accept(do func() error) error {
	fs.accepting.RLock()
	defer fs.accepting.RUnlock()
	if fs.sealed {
		return syscall.ENOTCONN
	}
	return do()
}

// seal takes in what the kernel still has, and accepts nothing after that.
func (fs *fileSystem) seal() {
	fs.flushMappings()
	fs.kernel.close()
	fs.accepting.Lock()
	defer fs.accepting.Unlock()
	fs.sealed = true
}

func (fs *fileSystem) node(id uint64) *node {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	return fs.nodes[id]
}

func (n *node) name(name string) zoidfs.Name { return zoidfs.Name{Dir: n.handle, Name: name} }

func (n *node) isDir() bool {
	told := n.lastTold()
	return told.IsDir()
}

// enter gives the kernel one more reference to a file that has a name in parent. It fails only if the
// caller is killed.
func (fs *fileSystem) enter(caller *fuse.Caller, parent *node, name string, attr *zoidfs.Attr, out *fuse.EntryOut) (*node, error) {
	fs.mu.Lock()
	n := fs.byHandle[attr.Handle]
	if n == nil {
		fs.lastID++
		n = &node{id: fs.lastID, handle: attr.Handle}
		fs.nodes[n.id], fs.byHandle[n.handle] = n, n
		fs.stack.Remember(n.handle)
	}
	if n.lookups++; attr.IsDir() {
		fs.place(n, parent.name(name))
	} else {
		delete(fs.dirsByName, parent.name(name))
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
	out.SetAttrTimeout(n.attrTime())
	return n, nil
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
	delete(fs.byHandle, n.handle)
	fs.unplace(n)
	return n
}

func (n *node) lastTold() fuse.Attr {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.told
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

func (fs *fileSystem) tell(n *node, attr *zoidfs.Attr, out *fuse.Attr) {
	*out = fuse.Attr{
		Ino: attr.Ino, Size: uint64(attr.Size), Blocks: uint64(attr.Blocks), Blksize: blockSize,
		Mode: attr.Mode, Nlink: fs.stack.Links(attr), Owner: fuse.Owner{Uid: attr.UID, Gid: attr.GID},
	}
	out.SetTimes(&attr.Atime, &attr.Mtime, &attr.Ctime)
	n.noACL.Store(attr.NoACL)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.told = *out
}

// status turns an error into an errno. Where that cannot say enough, the log
// gets the rest.
func (fs *fileSystem) status(call string, id uint64, err error) fuse.Status {
	errno := zoidfs.Errno(err)
	if errno == syscall.EIO || errno == syscall.ETIMEDOUT || errno == syscall.EPROTO {
		fs.stack.Logger().Error("a call failed", "call", call, "path", fs.stack.Path(fs.node(id).handle), "cause", err)
	}
	if (errno == syscall.EACCES || errno == syscall.EPERM) && err.Error() != errno.Error() && fs.mayWarn() {
		fs.stack.Logger().Warn("the I/O node refused a call", "call", call, "path", fs.stack.Path(fs.node(id).handle), "cause", err)
	}
	if errno == syscall.ENOSYS { // the kernel would never make the call again
		errno = syscall.EOPNOTSUPP
	}
	return fuse.Status(errno)
}

// mayWarn lets one refusal a minute into the log, since a program may meet thousands.
func (fs *fileSystem) mayWarn() bool {
	last := fs.warnedAt.Load()
	return (last == nil || time.Since(*last) > time.Minute) && fs.warnedAt.CompareAndSwap(last, new(time.Now()))
}

package mount

import (
	"context"
	"errors"
	"fmt"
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
	callers    *callers
	strict     bool // for every file
	ranks      mpiRanks

	accepting sync.RWMutex
	sealed    bool

	// mu comes after node.mu, and is never held while the kernel is notified.
	mu       sync.RWMutex
	lastID   uint64 // of a node, an open file or an open directory
	nodes    map[uint64]*node
	byHandle map[zoidfs.Handle]*node
	files    map[uint64]*openFile
	dirs     map[uint64]*openDir
}

// A node is a file that the kernel knows.
type node struct {
	id      uint64
	handle  zoidfs.Handle
	lookups uint64                 // guarded by fileSystem.mu
	target  atomic.Pointer[string] // of a symbolic link; see hold
	patch   patch

	// unclaimed says that the file was changed through no particular descriptor,
	// so that the next close of any must commit.
	unclaimed atomic.Bool
	strict    atomic.Bool  // an opening of it has been; see mpi.go
	doubters  atomic.Int32 // open files that doubt the kernel's pages

	mu        sync.Mutex
	told      fuse.Attr // the attributes that the kernel got last
	parentIno uint64
	pages     pageState
}

func newFileSystem(s *stack.Stack, rootAttr *zoidfs.Attr) *fileSystem {
	root := &node{id: fuse.FUSE_ROOT_ID, lookups: 1, parentIno: rootAttr.Ino}
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), stack: s, fs: s.FS(), lastID: root.id,
		nodes: map[uint64]*node{root.id: root}, byHandle: map[zoidfs.Handle]*node{root.handle: root},
		files: map[uint64]*openFile{}, dirs: map[uint64]*openDir{}, retries: retries{since: map[uint32]time.Time{}},
		callers: newCallers(), ranks: mpiRanks{asked: map[uint32]time.Time{}},
	}
	fs.describe(root, rootAttr, new(fuse.Attr))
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

func (fs *fileSystem) name(dir uint64, name string) zoidfs.Name {
	return zoidfs.Name{Dir: fs.node(dir).handle, Name: name}
}

// enter gives the kernel one more reference to a file that is in dir.
func (fs *fileSystem) enter(dir uint64, attr *zoidfs.Attr, out *fuse.EntryOut) *node {
	fs.mu.Lock()
	n, parent := fs.byHandle[attr.Handle], fs.nodes[dir]
	if n == nil {
		fs.lastID++
		n = &node{id: fs.lastID, handle: attr.Handle}
		fs.nodes[n.id], fs.byHandle[n.handle] = n, n
		fs.stack.Remember(n.handle)
	}
	n.lookups++
	fs.mu.Unlock()
	if attr.IsDir() {
		ino := parent.lastTold().Ino
		n.mu.Lock()
		n.parentIno = ino
		n.mu.Unlock()
	}
	out.NodeId = n.id
	out.SetAttrTimeout(n.attrTime())
	fs.describe(n, attr, &out.Attr)
	return n
}

func (fs *fileSystem) Forget(id, lookups uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n := fs.nodes[id]; n != nil && id != fuse.FUSE_ROOT_ID {
		if n.lookups -= lookups; n.lookups == 0 {
			delete(fs.nodes, id)
			delete(fs.byHandle, n.handle)
			fs.stack.Forget(n.handle)
		}
	}
}

func (n *node) lastTold() fuse.Attr {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.told
}

// describe fills in a reply's attributes. It may notify the kernel.
func (fs *fileSystem) describe(n *node, attr *zoidfs.Attr, out *fuse.Attr) {
	if attr.IsRegular() {
		if changes := fs.stack.Changes(n.handle); changes > n.pagesNow().changes {
			fs.dropOldPages(n, attr)
			n.withPages(func(p *pageState) { p.changes = max(p.changes, changes) })
		}
		fs.allowSize(n, attr.Size)
	}
	fs.tell(n, attr, out)
}

func (fs *fileSystem) tell(n *node, attr *zoidfs.Attr, out *fuse.Attr) {
	*out = fuse.Attr{
		Ino: attr.Ino, Size: uint64(attr.Size), Blocks: uint64(attr.Blocks), Blksize: blockSize,
		Mode: attr.Mode, Nlink: fs.stack.Links(attr), Owner: fuse.Owner{Uid: attr.UID, Gid: attr.GID},
	}
	out.SetTimes(&attr.Atime, &attr.Mtime, &attr.Ctime)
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
	if errno == syscall.ENOSYS { // the kernel would never make the call again
		errno = syscall.EOPNOTSUPP
	}
	return fuse.Status(errno)
}

// An interrupt is the context of a request, which ends when its caller gets a
// signal.
type interrupt <-chan struct{}

func (i interrupt) Done() <-chan struct{}     { return i }
func (interrupt) Deadline() (time.Time, bool) { return time.Time{}, false }
func (interrupt) Value(any) any               { return nil }

func (i interrupt) Err() error {
	select {
	case <-i:
		return context.Canceled
	default:
		return nil
	}
}

// patiently runs a call that can be repeated. Programs do not expect EINTR from a
// file, so only a signal that kills the caller ends it.
func patiently(cancel <-chan struct{}, caller *fuse.Caller, do func(context.Context) error) error {
	err := do(interrupt(cancel))
	if errors.Is(err, context.Canceled) && !isDying(caller.Pid) {
		return do(context.Background())
	}
	return err
}

// isDying reports whether SIGKILL is pending for a thread, which is how the
// kernel carries out any fatal signal.
func isDying(tid uint32) bool {
	var pending uint64
	_, err := fmt.Sscanf(string(statusField(tid, "SigPnd")), "%x", &pending)
	return err == nil && pending&(1<<(syscall.SIGKILL-1)) != 0
}

package mount

import (
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// attrTime is how long the kernel trusts attributes by default. Every path lookup,
	// open and lock refreshes them sooner.
	attrTime = time.Second

	// blockSize is the size of I/O that programs are advised to use.
	blockSize = 1 << 20
)

// keeping says how long the kernel may trust what it is told.
type keeping struct {
	names, attrs time.Duration
	static       bool
}

// A fileSystem answers the kernel. Calls that it leaves out get ENOSYS, which the
// kernel turns into a fallback of its own or the errno that programs expect.
type fileSystem struct {
	fuse.RawFileSystem
	stack        *stack.Stack
	fs           zoidfs.FS
	kernel       kernel
	keep         keeping
	readOnly     bool
	mountPoint   string
	device       atomic.Uint64 // the number that the kernel has given the mount
	namespaces   namespaces
	walks        walks
	refreshes    refreshes
	listed       *lru.Cache[zoidfs.Name, zoidfs.Attr] // see maxListed
	skipsOpenDir bool                                 // the kernel can list a directory without opening it (Linux 5.1)
	mapsDirect   bool                                 // it can map files that bypass its pages shared (Linux 6.6)
	retries      retries
	orphans      orphans
	runners      runners
	warnedAt     atomic.Pointer[time.Time] // of a refusal
	callers      *callers
	checksACLs   bool // the kernel asks for them when it checks permissions
	strict       bool // for every file

	accepting sync.RWMutex
	sealed    bool

	// mu comes before node.mu, and is never held while the kernel is notified.
	mu         sync.RWMutex
	lastID     uint64 // of a node, an open file or an open directory
	nodes      map[uint64]*node
	byHandle   map[zoidfs.Handle]*node
	byName     map[zoidfs.Name]*node    // see entries.go
	missing    map[zoidfs.Name]struct{} // the names that the kernel keeps as missing
	dirMovedAt time.Time                // when this mount last moved or removed a directory
	pruneAt    int                      // if above maxEntries, how many names may be there before the next try to prune
	files      map[uint64]*openFile
	dirs       map[uint64]*openDir
}

func newFileSystem(s *stack.Stack, rootAttr *zoidfs.Attr) *fileSystem {
	root := &node{id: fuse.FUSE_ROOT_ID, format: directory, lookups: 1, parentIno: rootAttr.Ino}
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), stack: s, fs: s.FS(), lastID: root.id,
		nodes: map[uint64]*node{root.id: root}, byHandle: map[zoidfs.Handle]*node{root.handle: root},
		files: map[uint64]*openFile{}, dirs: map[uint64]*openDir{}, byName: map[zoidfs.Name]*node{},
		missing: map[zoidfs.Name]struct{}{}, walks: walks{byThread: map[uint32]*walk{}}, keep: keeping{attrs: attrTime},
		retries: retries{threads: map[uint32]retry{}},
		runners: make(runners), callers: newCallers(), namespaces: newNamespaces(),
	}
	fs.listed, _ = lru.New[zoidfs.Name, zoidfs.Attr](maxListed) // fails only for a size below 1
	fs.tell(root, rootAttr, new(fuse.Attr))
	return fs
}

func (fs *fileSystem) Init(server *fuse.Server) {
	fs.kernel.server = server
	fs.mapsDirect = server.KernelSettings().Flags64()&directMaps() != 0
	fs.skipsOpenDir = server.KernelSettings().Flags64()&fuse.CAP_NO_OPENDIR_SUPPORT != 0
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

package imitation

import (
	"cmp"
	"encoding/binary"
	"errors"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A fileSystem is one mount. It forgets no file, so the store never uses an inode number again.
type fileSystem struct {
	fuse.RawFileSystem
	Profile

	mu      sync.Mutex
	nodes   map[uint64]*node // by the kernel's number
	byInode map[uint64]*node // by the store's
	files   map[uint64]*file
	holders map[holder]*lockFile
}

type node struct {
	id uint64
	fd int // opened with O_PATH

	// Guarded by fileSystem.mu.
	parentInode uint64
	removedHere bool
	size        *uint64 // under StaleSizes
}

func (n *node) path() string { return "/proc/self/fd/" + strconv.Itoa(n.fd) }

func newFileSystem(p Profile, store string) (*fileSystem, error) {
	fd, err := unix.Open(store, unix.O_PATH|unix.O_DIRECTORY, 0)
	return &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), Profile: p,
		nodes: map[uint64]*node{fuse.FUSE_ROOT_ID: {id: fuse.FUSE_ROOT_ID, fd: fd}}, byInode: map[uint64]*node{},
		files: map[uint64]*file{}, holders: map[holder]*lockFile{},
	}, err
}

func (fs *fileSystem) node(id uint64) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.nodes[id]
}

func (fs *fileSystem) describe(n *node, out *fuse.Attr) error {
	var st syscall.Stat_t
	if err := syscall.Fstat(n.fd, &st); err != nil {
		return err
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.RemovedIsGone && st.Nlink == 0 && !n.removedHere {
		return unix.ESTALE
	}
	out.FromStat(&st)
	out.Blksize = 1 << 20
	if fs.WholeSeconds {
		out.Atimensec, out.Mtimensec, out.Ctimensec = 0, 0, 0
	}
	if fs.NoLinks && !out.IsDir() {
		out.Nlink = 0
	}
	if fs.StaleSizes {
		n.size = cmp.Or(n.size, new(out.Size))
		out.Size = *n.size
	}
	if fs.MadeUpInodes {
		out.Ino = n.id
	}
	return nil
}

func (fs *fileSystem) forgetSize(n *node) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.size = nil
}

// enter tells the kernel of the file at a name.
func (fs *fileSystem) enter(dir *node, name string, out *fuse.EntryOut) error {
	fd, err := unix.Openat(dir.fd, name, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	var st, parent unix.Stat_t
	if err := errors.Join(unix.Fstat(fd, &st), unix.Fstat(dir.fd, &parent)); err != nil {
		return err
	}
	fs.mu.Lock()
	n := fs.byInode[st.Ino]
	if n == nil {
		n = &node{id: uint64(len(fs.nodes) + 1), fd: fd}
		fs.nodes[n.id], fs.byInode[st.Ino] = n, n
	} else {
		_ = unix.Close(fd)
	}
	n.parentInode = parent.Ino
	fs.mu.Unlock()
	out.NodeId = n.id
	out.SetEntryTimeout(fs.CacheTime)
	out.SetAttrTimeout(fs.CacheTime)
	return fs.describe(n, &out.Attr)
}

func (fs *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	err := fs.enter(fs.node(in.NodeId), name, out)
	switch {
	case errors.Is(err, unix.ENOENT) && fs.CacheTime > 0:
		out.SetEntryTimeout(fs.CacheTime) // with a node number of 0, the kernel remembers that it is missing
		return fuse.OK
	case err == nil && name == Unreachable:
		return fuse.EIO
	}
	return fuse.ToStatus(err)
}

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.SetTimeout(fs.CacheTime)
	err := fs.describe(fs.node(in.NodeId), &out.Attr)
	if fs.SlowStat && out.IsRegular() {
		time.Sleep(SlowStatTime)
	}
	return fuse.ToStatus(err)
}

func (fs *fileSystem) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	if !fs.IdentityHoldsParent {
		return fuse.ENOSYS
	}
	var a fuse.Attr
	n := fs.node(in.NodeId)
	err := fs.describe(n, &a)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	out.Statx = fuse.Statx{
		Mask: unix.STATX_BASIC_STATS | unix.STATX_BTIME, Blksize: a.Blksize, Nlink: a.Nlink, Uid: a.Uid, Gid: a.Gid, Mode: uint16(a.Mode),
		Ino: a.Ino, Size: a.Size, Blocks: a.Blocks, Btime: fuse.SxTime{Sec: n.parentInode},
		Atime: fuse.SxTime{Sec: a.Atime, Nsec: a.Atimensec},
		Mtime: fuse.SxTime{Sec: a.Mtime, Nsec: a.Mtimensec},
		Ctime: fuse.SxTime{Sec: a.Ctime, Nsec: a.Ctimensec},
	}
	return fuse.ToStatus(err)
}

func (fs *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.node(in.NodeId)
	var err error
	if in.Valid&(fuse.FATTR_UID|fuse.FATTR_GID) != 0 {
		uid, _ := in.GetUID() // one that is not given is -1
		gid, _ := in.GetGID()
		err = unix.Fchownat(n.fd, "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH)
	}
	if mode, ok := in.GetMode(); ok && err == nil {
		err = unix.Chmod(n.path(), mode)
	}
	if size, ok := in.GetSize(); ok && err == nil {
		err = unix.Truncate(n.path(), int64(size))
		fs.forgetSize(n)
	}
	times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Nsec: unix.UTIME_OMIT}}
	if t, ok := in.GetATime(); ok {
		times[0] = unix.NsecToTimespec(t.UnixNano())
	}
	if t, ok := in.GetMTime(); ok {
		times[1] = unix.NsecToTimespec(t.UnixNano())
	}
	if err == nil {
		err = unix.UtimesNanoAt(unix.AT_FDCWD, n.path(), times, 0)
	}
	if err != nil {
		return fuse.ToStatus(err)
	}
	out.SetTimeout(fs.CacheTime)
	return fuse.ToStatus(fs.describe(n, &out.Attr))
}

// made gives a new file to its creator, and enters it. Err is the outcome of making it.
func (fs *fileSystem) made(err error, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	dir := fs.node(in.NodeId)
	if err == nil && in.Uid != 0 {
		err = unix.Fchownat(dir.fd, name, int(in.Uid), int(in.Gid), unix.AT_SYMLINK_NOFOLLOW)
	}
	if err == nil {
		err = fs.enter(dir, name, out)
	}
	return fuse.ToStatus(err)
}

func (fs *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.made(unix.Mkdirat(fs.node(in.NodeId).fd, name, in.Mode), &in.InHeader, name, out)
}

func (fs *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.made(unix.Symlinkat(target, fs.node(in.NodeId).fd, name), in, name, out)
}

func (fs *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	if fs.NoLinks {
		return fuse.EPERM
	}
	dir := fs.node(in.NodeId)
	if err := unix.Linkat(unix.AT_FDCWD, fs.node(in.Oldnodeid).path(), dir.fd, name, unix.AT_SYMLINK_FOLLOW); err != nil {
		return fuse.ToStatus(err)
	}
	return fuse.ToStatus(fs.enter(dir, name, out))
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(fs.node(in.NodeId).fd, "", target)
	return target[:max(n, 0)], fuse.ToStatus(err)
}

// losing notes that this mount is about to take a name from its file, and returns the directory.
func (fs *fileSystem) losing(dir uint64, name string) int {
	var st unix.Stat_t
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if unix.Fstatat(fs.nodes[dir].fd, name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil && fs.byInode[st.Ino] != nil {
		fs.byInode[st.Ino].removedHere = true
	}
	return fs.nodes[dir].fd
}

func (fs *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fuse.ToStatus(unix.Unlinkat(fs.losing(in.NodeId, name), name, 0))
}

func (fs *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fuse.ToStatus(unix.Unlinkat(fs.losing(in.NodeId, name), name, unix.AT_REMOVEDIR))
}

func (fs *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	return fuse.ToStatus(unix.Renameat2(fs.node(in.NodeId).fd, from, fs.losing(in.Newdir, to), to, uint(in.Flags)))
}

func (fs *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	dir, err := os.Open(fs.node(in.NodeId).path())
	if err != nil {
		return fuse.ToStatus(err)
	}
	out.Fh = fs.register(&file{File: dir})
	return fuse.OK
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) { fs.Release(nil, in) }

func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	fd, buf := int(fs.file(in.Fh).Fd()), make([]byte, in.Size)
	if _, err := unix.Seek(fd, int64(in.Offset), 0); err != nil {
		return fuse.ToStatus(err)
	}
	n, err := unix.Getdents(fd, buf)
	for rest := buf[:max(n, 0)]; len(rest) > 0; {
		var e fuse.DirEntry
		rest = rest[e.Parse(rest):]
		if fs.MadeUpInodes {
			e.Ino = fuse.FUSE_UNKNOWN_INO
		}
		if !out.AddDirEntry(e) {
			break
		}
	}
	return fuse.ToStatus(err)
}

func (fs *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	var st syscall.Statfs_t
	err := syscall.Fstatfs(fs.node(fuse.FUSE_ROOT_ID).fd, &st)
	out.FromStatfsT(&st)
	return fuse.ToStatus(err)
}

// GetXAttr knows one attribute: Lustre's description of a plain layout.
func (fs *fileSystem) GetXAttr(_ <-chan struct{}, _ *fuse.InHeader, name string, value []byte) (uint32, fuse.Status) {
	const magic, stripeAt, size = 0x0bd10bd0, 24, 32
	switch {
	case fs.Stripe == 0:
		return 0, fuse.ENOSYS
	case name != "lustre.lov":
		return 0, fuse.ENOATTR
	case len(value) < size:
		return size, fuse.ERANGE
	}
	clear(value[:size])
	binary.NativeEndian.PutUint32(value, magic)
	binary.NativeEndian.PutUint32(value[stripeAt:], fs.Stripe)
	return size, fuse.OK
}

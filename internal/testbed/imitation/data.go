package imitation

import (
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A file is an open file or directory.
type file struct {
	*os.File
	opener uint32
}

func (fs *fileSystem) register(f *file) uint64 {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	id := uint64(f.Fd())
	fs.files[id] = f
	return id
}

func (fs *fileSystem) file(id uint64) *file {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.files[id]
}

// open leaves O_APPEND out: as on most network file systems, an append goes where this client last
// knew the end to be.
func (fs *fileSystem) open(n *node, flags, opener uint32, out *fuse.OpenOut) fuse.Status {
	if err := fs.describe(n, new(fuse.Attr)); err != nil {
		return fuse.ToStatus(err)
	}
	f, err := os.OpenFile(n.path(), int(flags&unix.O_ACCMODE), 0)
	if fs.StaleSizes {
		out.OpenFlags = fuse.FOPEN_DIRECT_IO
	}
	if err == nil {
		out.Fh = fs.register(&file{f, opener})
	}
	return fuse.ToStatus(err)
}

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.open(fs.node(in.NodeId), in.Flags, in.Uid, out)
}

func (fs *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	fd, err := unix.Openat(fs.node(in.NodeId).fd, name, unix.O_CREAT|int(in.Flags&unix.O_EXCL), in.Mode)
	if err == nil {
		err = unix.Close(fd)
	}
	if status := fs.made(err, &in.InHeader, name, &out.EntryOut); !status.Ok() {
		return status
	}
	return fs.open(fs.node(out.NodeId), in.Flags, in.Uid, &out.OpenOut)
}

func (fs *fileSystem) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	if err := fs.describe(fs.node(in.NodeId), new(fuse.Attr)); err != nil {
		return nil, fuse.ToStatus(err)
	}
	n, err := unix.Pread(int(in.Fh), buf[:in.Size], int64(in.Offset))
	return fuse.ReadResultData(buf[:max(n, 0)]), fuse.ToStatus(err)
}

func (fs *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	var attr fuse.Attr
	f, err := fs.file(in.Fh), fs.describe(fs.node(in.NodeId), &attr)
	switch {
	case err != nil || !fs.OpenersCredentials || f.opener == 0:
	case in.Offset+uint64(len(data)) > Quota:
		err = unix.EDQUOT
	case attr.Mode&(unix.S_ISUID|unix.S_ISGID) != 0:
		err = unix.Fchmod(int(in.Fh), attr.Mode&0o1777)
	}
	if err != nil {
		return 0, fuse.ToStatus(err)
	}
	n, err := f.WriteAt(data, int64(in.Offset))
	fs.forgetSize(fs.node(in.NodeId))
	return uint32(n), fuse.ToStatus(err)
}

// Fsync has nothing to do: other mounts see a write at once, and no test crashes the machine.
func (*fileSystem) Fsync(<-chan struct{}, *fuse.FsyncIn) fuse.Status { return fuse.OK }

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	fs.dropLocks(func(_ holder, l *lockFile) bool { return l.takenThrough == in.Fh })
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f := fs.files[in.Fh]
	delete(fs.files, in.Fh)
	_ = f.Close()
}

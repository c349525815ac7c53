package mount

import (
	"context"
	"math"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/zoidfs"
)

var lockTypes = [...]uint32{zoidfs.Unlock: syscall.F_UNLCK, zoidfs.ReadLock: syscall.F_RDLCK, zoidfs.WriteLock: syscall.F_WRLCK}

func lockOf(in *fuse.LkIn) zoidfs.Lock {
	lock := zoidfs.Lock{
		Type:  zoidfs.LockType(slices.Index(lockTypes[:], in.Lk.Typ)),
		Owner: in.Owner, Offset: int64(in.Lk.Start), Flock: in.LkFlags&fuse.LK_FLOCK != 0,
	}
	if lock.Flock { // the kernel's name for an open file is an address, which the next may get
		lock.Owner = in.Fh
	}
	if in.Lk.End != math.MaxInt64 {
		lock.Length = int64(in.Lk.End-in.Lk.Start) + 1
	}
	return lock
}

// GetLk reports no process, since the holder may be on any node.
func (fs *fileSystem) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	other, err := fs.file(in.Fh).TestLock(context.Background(), lockOf(in))
	out.Lk = fuse.FileLock{Typ: lockTypes[min(other.Type, zoidfs.WriteLock)], Start: uint64(other.Offset), End: math.MaxInt64}
	if other.Length > 0 {
		out.Lk.End = uint64(other.Offset + other.Length - 1)
	}
	return fs.status("getlk", in.NodeId, err)
}

func (fs *fileSystem) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.status("lock", in.NodeId, fs.lock(context.Background(), in, false))
}

func (fs *fileSystem) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.status("lock", in.NodeId, fs.lock(interrupt(cancel), in, true))
}

func (fs *fileSystem) lock(ctx context.Context, in *fuse.LkIn, wait bool) error {
	f, lock := fs.file(in.Fh), lockOf(in)
	if lock.Type == zoidfs.Unlock {
		return fs.unlock(f, lock)
	}
	if f.Holds(lock.Owner, lock.Flock) { // it may be giving up the right to write
		fs.flushMapping(f.node)
	}
	if err := f.Lock(ctx, lock, wait); err != nil {
		return err
	}
	// The lock is held even if this fails, and reading will fail too.
	if attr, err := fs.fs.GetAttr(context.Background(), f.Handle(), zoidfs.Revalidate); err == nil {
		fs.renewPages(f.node, attr.Size)
	}
	return nil
}

func (fs *fileSystem) unlock(f *openFile, lock zoidfs.Lock) error {
	if !f.Holds(lock.Owner, lock.Flock) {
		return nil
	}
	fs.flushMapping(f.node)
	return f.Lock(context.Background(), lock, false)
}

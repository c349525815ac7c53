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
	f, lock := fs.file(in.Fh), lockOf(in)
	var other zoidfs.Lock
	if err := fs.await(in.Pid, task{do: func(ctx context.Context) (err error) {
		other, err = f.TestLock(context.WithoutCancel(ctx), lock)
		return err
	}}); err != nil {
		return fs.status("getlk", in.NodeId, err)
	}
	out.Lk = fuse.FileLock{Typ: lockTypes[min(other.Type, zoidfs.WriteLock)], Start: uint64(other.Offset), End: math.MaxInt64}
	if other.Length > 0 {
		out.Lk.End = uint64(other.Offset + other.Length - 1)
	}
	return fuse.OK
}

func (fs *fileSystem) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.status("lock", in.NodeId, fs.lock(context.Background(), in, false))
}

func (fs *fileSystem) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.status("lock", in.NodeId, fs.lock(interrupt(cancel), in, true))
}

// lock takes or releases a lock. The context ends only the wait for another holder.
func (fs *fileSystem) lock(waiting context.Context, in *fuse.LkIn, wait bool) error {
	f, lock := fs.file(in.Fh), lockOf(in)
	if lock.Type == zoidfs.Unlock {
		return fs.unlock(in.Pid, f, lock)
	}
	holder := f.Holds(lock.Owner, lock.Flock)
	return fs.await(in.Pid, task{
		files: []zoidfs.Handle{f.node.handle},
		do: func(ctx context.Context) error {
			// The kernel may have given this caller the owner's name of a dead one, whose unlock is still to come.
			if err := fs.orphans.wait(ctx, f.node.handle); err != nil {
				return err
			}
			if holder { // it may be giving up the right to write
				fs.flushMapping(f.node)
			}
			if err := f.Lock(waiting, lock, wait); err != nil {
				return err
			}
			// The lock is held even if this fails, and reading will fail too.
			if attr, err := fs.fs.GetAttr(context.Background(), f.Handle(), zoidfs.Revalidate); err == nil {
				fs.renewPages(f.node, attr.Size)
			}
			return nil
		},
		undo: func() {
			if !holder { // or else closing the file releases this lock with the others
				all := zoidfs.Lock{Owner: lock.Owner, Flock: lock.Flock}
				_ = f.Lock(context.Background(), all, false) // nobody is left to tell, and nothing was written under it
			}
		},
	})
}

// unlock releases a lock for a thread. It waits for no orphan, since one may be waiting for this lock.
func (fs *fileSystem) unlock(tid uint32, f *openFile, lock zoidfs.Lock) error {
	if !f.Holds(lock.Owner, lock.Flock) {
		return nil
	}
	return fs.await(tid, task{files: []zoidfs.Handle{f.node.handle}, do: func(context.Context) error {
		fs.flushMapping(f.node)
		return f.Lock(context.Background(), lock, false)
	}})
}

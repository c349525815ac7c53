package pvfs

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// With Options.Impersonate, a call runs on a thread that has taken its user's ids, so the file system
// itself decides what is allowed, whose a new file is and whose quota is charged.
//
// Descriptors are shared among users, though. So reads, writes and appends are not
// checked, and whoever lets users in must ask GetAttr first.

// keep is an id that setresuid leaves alone.
const keep = ^uintptr(0)

// become changes this thread alone, from root to u. The real and saved ids stay root's, so the user cannot
// signal it; with the effective one it loses every capability, that of passing quotas too.
func (b *Backend) become(u *zoidfs.User) error {
	errno := setGroups(b.self, u)
	if errno == 0 {
		_, _, errno = unix.RawSyscall(sysSetresuid, keep, uintptr(u.UID), keep)
	}
	if errno != 0 {
		return zoidfs.Errorf(unix.EPERM, "the I/O node cannot act as user %d in group %d: %v", u.UID, u.GID, errno)
	}
	return nil
}

// revert undoes become, or as much of it as has been done.
func (b *Backend) revert(u *zoidfs.User) {
	_, _, errno := unix.RawSyscall(sysSetresuid, keep, 0, keep)
	if errno == 0 {
		errno = setGroups(u, b.self)
	}
	if errno != 0 { // the thread would serve the next caller as this one
		panic(fmt.Errorf("cannot stop acting as user %d: %w", u.UID, errno))
	}
}

// setGroups changes this thread's groups from one user's to another's, which takes root.
func setGroups(from, to *zoidfs.User) (errno unix.Errno) {
	if !slices.Equal(from.Groups, to.Groups) {
		_, _, errno = unix.RawSyscall(sysSetgroups, uintptr(len(to.Groups)), uintptr(unsafe.Pointer(unsafe.SliceData(to.Groups))), 0)
	}
	if errno == 0 {
		_, _, errno = unix.RawSyscall(sysSetresgid, keep, uintptr(to.GID), keep)
	}
	return errno
}

func processUser() (*zoidfs.User, error) {
	if os.Geteuid() != 0 {
		return nil, fmt.Errorf("only root can act as other users: %w", unix.EPERM)
	}
	self := &zoidfs.User{GID: uint32(os.Getegid())}
	groups, err := os.Getgroups()
	for _, gid := range groups {
		self.Groups = append(self.Groups, uint32(gid))
	}
	return self, err
}

// as runs do as u, which may be nil.
func (b *Backend) as(u *zoidfs.User, do func() error) error {
	if b.self == nil || u == nil || u.UID == 0 && u.GID == b.self.GID {
		return do()
	}
	if u.UID == ^uint32(0) || u.GID == ^uint32(0) { // the kernel would take them for "stay root"
		return zoidfs.Errorf(unix.EPERM, "%d is not an id", ^uint32(0))
	}
	if os.Geteuid() != 0 { // this thread acts for somebody already, and must go on doing so afterwards
		done := make(chan error)
		go func() { done <- b.as(u, do) }()
		return <-done
	}
	runtime.LockOSThread()
	defer func() {
		b.revert(u)
		runtime.UnlockOSThread()
	}()
	if err := b.become(u); err != nil {
		return err
	}
	return do()
}

// asCaller runs do as the user in ctx. It reaches the handles first, as the daemon: an open file or a
// working directory stays usable whatever happens to the permissions above it.
func asCaller[V any](ctx context.Context, b *Backend, do func() (V, error), handles ...zoidfs.Handle) (v V, err error) {
	u := zoidfs.UserOf(ctx)
	if b.self == nil || u == nil {
		return do()
	}
	for _, h := range handles {
		d, err := b.acquire(h, forPath)
		if err != nil {
			return v, err
		}
		defer b.release(d)
	}
	err = b.as(u, func() (err error) {
		v, err = do()
		return err
	})
	return v, err
}

// GetAttr implements [zoidfs.FS].
func (b *Backend) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if check&zoidfs.Revalidate != 0 {
		if err := b.refresh(h); err != nil {
			return zoidfs.Attr{}, err
		}
	}
	if check&(zoidfs.MayRead|zoidfs.MayWrite) == 0 {
		return b.stat(ctx, h, check)
	}
	return asCaller(ctx, b, func() (zoidfs.Attr, error) { return b.stat(ctx, h, check) }, h)
}

// SetAttr implements [zoidfs.FS].
func (b *Backend) SetAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (zoidfs.Attr, error) {
	b.clearToken(h)
	if set.Fields&zoidfs.SetMode != 0 {
		defer b.letRun(h)
	}
	return asCaller(ctx, b, func() (zoidfs.Attr, error) { return b.setAttr(ctx, h, set) }, h)
}

// Lookup implements [zoidfs.FS].
func (b *Backend) Lookup(ctx context.Context, from zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	if err := zoidfs.CheckWalk(names); err != nil {
		return nil, err
	}
	return asCaller(ctx, b, func() ([]zoidfs.Attr, error) { return b.lookup(ctx, from, names) }, from)
}

// Create implements [zoidfs.FS].
func (b *Backend) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (attr zoidfs.Attr, created bool, err error) {
	created, err = asCaller(ctx, b, func() (created bool, err error) {
		attr, created, err = b.create(ctx, at, how)
		return created, err
	}, at.Dir)
	return attr, created, err
}

// Remove implements [zoidfs.FS].
func (b *Backend) Remove(ctx context.Context, at zoidfs.Name, isDir bool) (zoidfs.Unlinked, error) {
	return asCaller(ctx, b, func() (zoidfs.Unlinked, error) { return b.remove(ctx, at, isDir) }, at.Dir)
}

// Rename implements [zoidfs.FS].
func (b *Backend) Rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) (moved zoidfs.Handle, replaced zoidfs.Unlinked, err error) {
	replaced, err = asCaller(ctx, b, func() (replaced zoidfs.Unlinked, err error) {
		moved, replaced, err = b.rename(ctx, from, to, flags)
		return replaced, err
	}, from.Dir, to.Dir)
	return moved, replaced, err
}

// ReadDir implements [zoidfs.FS]. Cookies are the file system's own offsets.
func (b *Backend) ReadDir(ctx context.Context, h zoidfs.Handle, cookie uint64, limit int) (entries []zoidfs.DirEntry, end bool, err error) {
	end, err = asCaller(ctx, b, func() (end bool, err error) {
		entries, end, err = b.readDir(ctx, h, cookie, limit)
		return end, err
	}, h)
	return entries, end, err
}

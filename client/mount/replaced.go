package mount

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// A file can be replaced between the kernel's lookup and its use. ESTALE then makes the kernel start
// the system call again, but only once. So the second time, the lookup holds on to what it finds, which
// keeps the file if it is replaced again. Where the back end cannot keep it, a change goes to its successor.

// maxSuccessors bounds how often one call goes on to the next file at a name.
const maxSuccessors = 100

// hold keeps a file usable, even if it is replaced, until release is called or retryTime has
// passed. For a symbolic link it returns the target instead.
func (fs *fileSystem) hold(ctx context.Context, attr *zoidfs.Attr) (target string, release func(), err error) {
	switch {
	case attr.IsSymlink():
		target, err = fs.fs.Readlink(ctx, attr.Handle)
	case attr.IsRegular():
		f, _, err := fs.stack.Open(ctx, attr.Handle, unix.O_PATH)
		if err != nil {
			return "", nil, err
		}
		release = sync.OnceFunc(f.Release)
		time.AfterFunc(retryTime, release)
	}
	return target, release, err
}

// onFile runs a change of n. If that is the second try of a call by path, and n has been replaced again,
// it runs the change on the file that now has the name, as if the kernel had looked a moment later.
func (fs *fileSystem) onFile(ctx context.Context, in *fuse.InHeader, n *node, do func(zoidfs.Handle) error) error {
	second, isSecond := fs.retries.of(&in.Caller)
	err := fs.insist(n, func() error { return do(n.handle) })
	if !errors.Is(err, syscall.ESTALE) || !isSecond || second.found != n.id || fs.isOpenIn(in.Pid, n) {
		return err
	}
	for tries := 0; errors.Is(err, syscall.ESTALE) && tries < maxSuccessors; tries++ {
		attrs, lookupErr := fs.fs.Lookup(ctx, second.at.Dir, second.at.Name)
		if lookupErr != nil {
			return lookupErr
		}
		// The kernel has checked the caller's permissions on n only.
		next, checked := &attrs[0], n.lastTold()
		alike := next.Mode == checked.Mode && next.UID == checked.Uid && next.GID == checked.Gid
		if !alike && (!checked.IsRegular() || !isUsersOwn(in.Uid, next)) {
			break
		}
		err = do(next.Handle)
	}
	return err
}

// isOpenIn reports whether a thread's process has opened n. The kernel does not say whether a change
// comes through a descriptor, and one that does must never reach another file.
func (fs *fileSystem) isOpenIn(tid uint32, n *node) bool {
	var openers []uint32
	fs.mu.RLock()
	for _, f := range fs.files {
		if f.node == n {
			openers = append(openers, f.opener)
		}
	}
	fs.mu.RUnlock()
	return slices.ContainsFunc(openers, func(opener uint32) bool {
		return bytes.Equal(statusOf(opener).field("Tgid"), statusOf(tid).field("Tgid"))
	})
}

// isUsersOwn reports whether a user may read and write a file on which the kernel has checked nothing.
func isUsersOwn(uid uint32, attr *zoidfs.Attr) bool {
	return attr.IsRegular() && (uid == 0 || uid == attr.UID && attr.Mode&0o600 == 0o600)
}

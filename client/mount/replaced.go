package mount

import (
	"bytes"
	"context"
	"errors"
	"maps"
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

const (
	// retryTime is how long a second try is expected to take.
	retryTime = time.Second
	// maxSuccessors bounds how often one call goes on to the next file at a name.
	maxSuccessors = 100
)

// A retry is the second try of one thread's system call.
type retry struct {
	since time.Time

	// These describe the latest file, other than a directory, that it has looked up.
	found   uint64
	at      zoidfs.Name
	release func()

	last    zoidfs.Name // of its latest lookup, of any kind
	lookups bool        // it has made one
	failed  bool        // that has found nothing
	repeats bool        // and the kernel may make it once more
}

// retries holds the threads that have just got ESTALE.
type retries struct {
	mu      sync.Mutex
	threads map[uint32]retry
}

// expect follows a request that names a file, and returns its error. After ESTALE a second try begins,
// and after anything else it is over.
func (r *retries) expect(in *fuse.InHeader, err error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if last, ok := r.threads[in.Pid]; ok {
		if last.release != nil {
			go last.release()
		}
		delete(r.threads, in.Pid)
	}
	if errors.Is(err, syscall.ESTALE) {
		maps.DeleteFunc(r.threads, func(_ uint32, old retry) bool { return time.Since(old.since) > retryTime })
		r.threads[in.Pid] = retry{since: time.Now()}
	}
	return err
}

func (r *retries) of(caller *fuse.Caller) (retry, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	second, ok := r.threads[caller.Pid]
	return second, ok && time.Since(second.since) < retryTime
}

// beginLookup reports whether a lookup is part of a second try. A try whose lookup has failed is over, but for
// a create at that name. And if the kernel had the name, it drops it and repeats the lookup.
func (r *retries) beginLookup(caller *fuse.Caller, at zoidfs.Name) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	second, ok := r.threads[caller.Pid]
	if !ok {
		return false
	}
	if time.Since(second.since) > retryTime || second.failed && (second.last != at || !second.repeats) {
		delete(r.threads, caller.Pid)
		return false
	}
	second.last, second.lookups, second.failed = at, true, false
	r.threads[caller.Pid] = second
	return true
}

// lookupFailed follows a lookup of a second try that has found nothing.
func (r *retries) lookupFailed(caller *fuse.Caller, kernelHadName bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if second, ok := r.threads[caller.Pid]; ok {
		second.failed, second.repeats = true, kernelHadName
		r.threads[caller.Pid] = second
	}
}

// hasJustLookedUp reports whether a request on a name comes from a second try, in which the kernel trusts no name.
func (r *retries) hasJustLookedUp(caller *fuse.Caller, at zoidfs.Name) bool {
	second, ok := r.of(caller)
	return ok && (second.last == at || at.Name == "") // a file without a name is not looked up
}

// hasJustFound is hasJustLookedUp for a request on a file. A path through /proc leads there without a lookup.
func (r *retries) hasJustFound(caller *fuse.Caller, n *node) bool {
	second, ok := r.of(caller)
	return ok && !second.failed && (second.found == n.id || !second.lookups)
}

// note records what a second try has found at a name.
func (r *retries) note(caller *fuse.Caller, n *node, at zoidfs.Name, release func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if second, ok := r.threads[caller.Pid]; ok {
		second.found, second.at, second.release = n.id, at, release
		r.threads[caller.Pid] = second
	}
}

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
		if !alike && (!checked.IsRegular() || !isSurelyAllowed(in.Uid, next)) {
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

// isSurelyAllowed reports whether a user may read and write a file on which the kernel has checked nothing.
func isSurelyAllowed(uid uint32, attr *zoidfs.Attr) bool {
	return attr.IsRegular() && (uid == 0 || uid == attr.UID && attr.Mode&0o600 == 0o600)
}

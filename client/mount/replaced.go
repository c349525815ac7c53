package mount

import (
	"context"
	"errors"
	"maps"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// A file can be replaced between the kernel's lookup and its use. ESTALE then
// makes the kernel start the system call again, but only once. So the second
// time, the lookup holds on to what it finds.

// retryTime is how long a second try is expected to take.
const retryTime = time.Second

// retries holds when each thread last got ESTALE.
type retries struct {
	mu    sync.Mutex
	since map[uint32]time.Time
}

func (r *retries) expect(caller *fuse.Caller, err error) error {
	if errors.Is(err, syscall.ESTALE) {
		r.mu.Lock()
		defer r.mu.Unlock()
		maps.DeleteFunc(r.since, func(_ uint32, t time.Time) bool { return time.Since(t) > retryTime })
		r.since[caller.Pid] = time.Now()
	}
	return err
}

func (r *retries) includes(caller *fuse.Caller) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	t, ok := r.since[caller.Pid]
	return ok && time.Since(t) < retryTime
}

// hold keeps a file usable for a while, even if this node replaces it, and returns
// the target of a symbolic link.
func (fs *fileSystem) hold(ctx context.Context, attr *zoidfs.Attr) (target string, err error) {
	switch {
	case attr.IsSymlink():
		return fs.fs.Readlink(ctx, attr.Handle)
	case attr.IsRegular():
		f, _, err := fs.stack.Open(ctx, attr.Handle, unix.O_PATH)
		if err == nil {
			time.AfterFunc(retryTime, f.Release)
		}
		return "", err
	}
	return "", nil
}

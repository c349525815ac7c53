package ion

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/fskind"
	"github.com/iofwd/iofwd/zoidfs"
)

// The back end keeps the exported directory open. If a file system is mounted over that directory, or its
// own is unmounted or dies, the open directory is the wrong place for every byte. So the node makes sure
// that the path still leads to it: before and after a call if any mount has changed, after a call that has
// failed in a telling way, and once a second.
//
// If it does not, the node ends all sessions as if it had crashed. It starts afresh as soon as the path
// leads to a directory again, unless that is the one which the lost file system had covered.

const checkEvery, retryEvery = time.Second, 100 * time.Millisecond

// A place is what a path leads to.
type place struct {
	mount         uint64 // 0 before Linux 5.8
	device, inode uint64
}

// locate asks the file system itself, not the kernel's cache.
func locate(path string) (place, error) {
	var st unix.Statx_t
	for {
		// The dot mounts what an automounter has there, and demands a directory.
		err := unix.Statx(unix.AT_FDCWD, path+"/.", unix.AT_STATX_FORCE_SYNC, unix.STATX_INO|unix.STATX_MNT_ID, &st)
		if !errors.Is(err, unix.EINTR) {
			return place{st.Mnt_id, unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino}, err
		}
	}
}

// A mountWatch counts the changes to the table of mounts.
type mountWatch struct {
	mu      sync.Mutex
	fd      int
	changes uint64
}

func (w *mountWatch) open() (err error) {
	if w.fd, err = unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0); err != nil {
		return fmt.Errorf("/proc is not mounted: %w", err)
	}
	return nil
}

func (w *mountWatch) count() uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(w.fd), Events: unix.POLLPRI}}, 0); n != 0 { // an error counts too
		w.changes++
	}
	return w.changes
}

// signsOfLoss holds the errors that a dead or unmounted file system gives.
var signsOfLoss = []syscall.Errno{
	unix.EIO, unix.ESTALE, unix.ENOTCONN, unix.ECONNABORTED, unix.ECONNREFUSED, unix.ESHUTDOWN, unix.ENODEV, unix.ETIMEDOUT, unix.EHOSTDOWN,
}

// checkAroundCall is the server's Check.
func (n *Node) checkAroundCall(failure error) {
	<-n.ready
	l := n.layers.Load()
	if l != nil && (l.checkedAt.Load() != n.mounts.count() || slices.Contains(signsOfLoss, zoidfs.Errno(failure))) {
		n.checkRoot(l)
	}
}

// checkRoot suspends the node if the root no longer leads to the directory that l serves.
func (n *Node) checkRoot(l *layers) {
	changes := n.mounts.count()
	now, err := locate(n.root)
	switch {
	case errors.Is(err, unix.ENOMEM): // that says nothing
		return
	case err != nil:
		err = fmt.Errorf("%s: %w", n.root, err)
	case now != l.place:
		err = fmt.Errorf("%s is no longer the same directory: a file system was mounted or unmounted there", n.root)
	default:
		l.checkedAt.Store(changes)
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.layers.Load() == l {
		n.log.Error("lost the back end; clients will send again what is not stored, here or to another node", "cause", err)
		if l.homes != nil { // the sessions' claims and locks must outlast them
			l.homes.Stop()
		}
		l.awaitCalls, n.outage = n.server.Suspend(err), err
		n.layers.Store(nil)
		n.lost <- l
	}
}

// supervise checks the root and replaces layers that are lost, until the node stops.
func (n *Node) supervise() {
	for {
		var pointBefore string
		select {
		case <-n.stop:
			return
		case <-time.After(checkEvery):
			if l := n.layers.Load(); l != nil {
				n.checkRoot(l)
			}
			continue
		case l := <-n.lost:
			pointBefore = l.mountPoint
			n.discard(l)
		}
		for !n.resume(pointBefore) {
			select {
			case <-n.stop:
				return
			case <-time.After(retryEvery):
			}
		}
	}
}

// discard closes lost layers. If the old file system hangs, it leaves them behind after a lease.
func (n *Node) discard(l *layers) {
	if l.detachMirrors != nil { // now, since the rest may hang
		l.detachMirrors()
	}
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		l.closeRoster() // first, since calls may be waiting for other members
		l.awaitCalls()
		_ = l.close() // the clients have what could not be stored
	}()
	select {
	case <-closed:
	case <-time.After(n.cfg.Server.Lease):
	}
}

// resume tries to serve the root again, whose file system was mounted at pointBefore.
func (n *Node) resume(pointBefore string) bool {
	point, err := fskind.MountPoint(n.root)
	if err == nil && point != pointBefore && fskind.Within(pointBefore, point) {
		err = fmt.Errorf("the file system at %s is not mounted (to serve the disk beneath it, restart the daemon)", pointBefore)
	}
	var l *layers
	if err == nil {
		l, err = n.openLayers()
	}
	if err == nil && l.mountPoint != point { // it has changed again
		_ = l.close()
		return false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if err != nil {
		if err.Error() != n.outage.Error() {
			n.log.Warn("waiting for the back end", "cause", err)
			n.outage = err
			n.server.Suspend(err)
		}
		return false
	}
	n.outage = nil
	n.layers.Store(l)
	n.server.Resume(l.top)
	n.announce(l)
	n.log.Info("the back end is there again", "root", n.root)
	return true
}

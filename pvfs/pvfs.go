// Package pvfs is the back end: a [zoidfs.FS] over one directory of any mounted
// file system, be it OrangeFS, Lustre, GPFS, CephFS or a local disk. It also
// holds an [Emulator] of a slow, striped file system.
//
// A handle is a digest of a file's identity, not a way to reach it. The back end
// reaches a file by the name under which it last saw the handle, one element at
// a time from the exported directory, never through a symbolic link or "..",
// and then checks the identity again. So a made-up handle is merely stale.
//
// New files get the mode that the caller asks for, less the process's umask.
// The package needs Linux and a mounted /proc.
package pvfs

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/fskind"
	"github.com/iofwd/iofwd/internal/ledger"
	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/internal/nametab"
	"github.com/iofwd/iofwd/zoidfs"
)

// Options tune a Backend. The zero value selects the defaults.
type Options struct {
	// Direct moves data with O_DIRECT, past the I/O node's page cache.
	Direct bool
	// Stripe is the stripe size in bytes. By default the file system is asked.
	Stripe int64
	// MaxDescriptors bounds the descriptors that are kept open (1,024). Those
	// in use by a call, a pin or a hold are never closed, and locks may take as many
	// again.
	MaxDescriptors int
	// MaxHandles bounds the handles that are remembered (131,072).
	MaxHandles int

	// KeepModes stops it lending an owner the right to write to their own file, as suits a read-only export.
	KeepModes bool

	// Impersonate makes each call as the user in its context, which takes root.
	Impersonate bool
	// Secret goes into every handle, so that nobody without it can guess one. I/O nodes that stand in
	// for each other need the same.
	Secret []byte

	// State is the path of the I/O nodes' state directory, which no call can see or change. The same always
	// holds for the name .iofwd in the exported directory.
	State string

	// Logger hears of shortcomings of the file system that show only in use. It may be nil.
	Logger *slog.Logger
}

// A Backend exports a directory.
type Backend struct {
	opts      Options
	self      *zoidfs.User // if it impersonates
	root      *descriptor
	rootDev   uint64
	rootIno   uint64
	kind      *fskind.Kind // of the root's file system
	lacksACLs bool         // the root's file system keeps no access control lists
	reserved  []reservedName
	names     *nametab.Table
	locks     lockTable
	tokens    tokenTable

	issuer         localhandle.Issuer
	aliases        *lru.Cache[zoidfs.Handle, zoidfs.Handle] // see lastingHandle
	dirs           *lru.Cache[zoidfs.Name, zoidfs.Handle]   // see lookAtOpenDir
	linksUncounted atomic.Bool                              // see checkLinkCount

	turnTime time.Duration       // see takeTurn
	helpers  *semaphore.Weighted // see spread
	syncFD   func(fd int) error  // fsync, unless a test watches it

	keptAttr func(fd int, st *unix.Statx_t) error // what the kernel remembers of a file, unless a test alters it

	warnOfLocks, warnOfAppends, warnOfHolds sync.Once

	// modeMu keeps a chmod from being undone by openAsOwner, and a change of times by clearToken.
	modeMu sync.Mutex

	stop    chan struct{}
	stopped sync.WaitGroup

	// mu comes after descriptor.mu, and is never held across a system call.
	mu     sync.Mutex
	fds    descriptorCache
	pins   map[zoidfs.Handle]*pin
	holds  map[zoidfs.Handle]*hold
	ledger *ledger.Ledger
}

var (
	_ zoidfs.FS     = (*Backend)(nil)
	_ zoidfs.Pinner = (*Backend)(nil)
)

// Open exports the directory root.
func Open(root string, opts Options) (*Backend, error) {
	if opts.MaxDescriptors <= 0 {
		opts.MaxDescriptors = 1024
	}
	if opts.MaxHandles <= 0 {
		opts.MaxHandles = 1 << 17
	}
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	fd, err := openat(unix.AT_FDCWD, root, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot export %s: %w", root, err)
	}
	b := &Backend{
		opts:     opts,
		root:     &descriptor{fd: fd, format: unix.S_IFDIR, onRootFS: true},
		names:    nametab.New(opts.MaxHandles),
		locks:    lockTable{files: map[zoidfs.Handle]*lockedFile{}},
		tokens:   tokenTable{pending: map[zoidfs.Handle]pendingToken{}},
		pins:     map[zoidfs.Handle]*pin{},
		stop:     make(chan struct{}),
		fds:      descriptorCache{open: map[descriptorKey]*descriptor{}, byInode: map[uint64]zoidfs.Handle{}},
		ledger:   ledger.New(),
		holds:    map[zoidfs.Handle]*hold{},
		turnTime: turnTime,
		helpers:  semaphore.NewWeighted(int64(min(maxHelpers, opts.MaxDescriptors/maxHelpers))), // each uses a descriptor
		syncFD:   func(fd int) error { return retry(func() error { return unix.Fsync(fd) }) },
		keptAttr: func(fd int, st *unix.Statx_t) error { return statx(fd, unix.AT_STATX_DONT_SYNC, st) },
	}
	_, _ = rand.Read(b.issuer[:])                                         // never fails
	b.aliases, _ = lru.New[zoidfs.Handle, zoidfs.Handle](opts.MaxHandles) // fails only for a size below 1
	b.dirs, _ = lru.New[zoidfs.Name, zoidfs.Handle](opts.MaxDescriptors)  // likewise
	if err = b.probe(); err == nil && opts.Impersonate {
		b.self, err = processUser()
	}
	if err != nil {
		closeFD(fd)
		return nil, fmt.Errorf("cannot export %s: %w", root, err)
	}
	b.reserveNames()
	b.stopped.Go(b.keepHouse)
	return b, nil
}

// probe learns what kind of file system holds the root.
func (b *Backend) probe() (err error) {
	var st unix.Statx_t
	if err := statx(b.root.fd, 0, &st); err != nil {
		return err
	}
	b.rootDev, b.rootIno = deviceOf(&st), st.Ino
	if err := unix.Access(procPath(b.root.fd), unix.X_OK); errors.Is(err, unix.ENOENT) {
		return errors.New("/proc is not mounted")
	} else if err != nil {
		return err
	}
	if b.kind, err = fskind.Of(b.root.fd); err != nil {
		return err
	}
	b.lacksACLs = errors.Is(findACL(b.root.fd, zoidfs.AccessACL), unix.EOPNOTSUPP)
	if b.opts.Stripe <= 0 {
		b.opts.Stripe = b.kind.Stripe
	}
	if b.opts.Direct {
		// Other errors say only that this way of asking is closed.
		fd, err := openat(b.root.fd, ".", unix.O_TMPFILE|unix.O_WRONLY|unix.O_DIRECT, 0o600)
		if err == nil {
			closeFD(fd)
		} else if errors.Is(err, unix.EINVAL) {
			return errNoDirect
		}
	}
	return nil
}

// Close syncs what is unstable and closes every descriptor. It returns the
// failures that no writer has been told of. No call may be running.
func (b *Backend) Close() error {
	close(b.stop)
	b.stopped.Wait()
	b.clearTokens(time.Now())
	b.releaseAllLocks()
	err := b.Drain(context.Background())
	b.closeDescriptors()
	closeFD(b.root.fd)
	return err
}

// StatFS implements [zoidfs.FS].
func (b *Backend) StatFS(_ context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	d, err := b.acquire(h, forPath)
	if err != nil {
		return zoidfs.StatFS{}, err
	}
	defer b.release(d)
	var fs unix.Statfs_t
	if err := retry(func() error { return unix.Fstatfs(d.fd, &fs) }); err != nil {
		return zoidfs.StatFS{}, err
	}
	unit := uint64(fs.Frsize)
	return zoidfs.StatFS{
		Bytes: fs.Blocks * unit, FreeBytes: fs.Bfree * unit, AvailBytes: fs.Bavail * unit,
		Files: fs.Files, FreeFiles: fs.Ffree, Stripe: b.opts.Stripe,
	}, nil
}

// retry repeats a system call that a signal interrupted, as can happen on
// network and FUSE file systems whatever the signal's flags.
func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func openat(dir int, name string, flags int, mode uint32) (fd int, err error) {
	err = retry(func() error {
		fd, err = unix.Openat(dir, name, flags|unix.O_CLOEXEC, mode)
		return err
	})
	return fd, err
}

// closeFD closes a descriptor through which nothing unsynced was written.
func closeFD(fd int) { _ = unix.Close(fd) }

// procPath names the very file that fd is open on, wherever it is now, and even
// if it is a symbolic link.
func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

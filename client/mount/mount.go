// Package mount shows the forwarded tree to unchanged programs, through FUSE. All
// processes on the node share the cache of one [client.Client].
//
// By default the kernel keeps no names, so that every call finds what other nodes have
// done; walk.go and assume.go make that cost one request. With the options it keeps
// them, as attrcache.go and static.go describe. It keeps no dirty bytes other than those
// of shared mappings. Its page cache serves files that are open for reading only; see
// pagecache.go.
package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/internal/access"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	device = "/dev/fuse"
	fsName = "iofwd"

	readAheadKiB = "512" // more helps large reads a little, and costs small ones more
)

// Options tune a mount.
type Options struct {
	// AllowOther lets users other than the mounting one in, as far as the
	// files' permissions do. An ordinary user needs user_allow_other in
	// /etc/fuse.conf for that.
	AllowOther bool
	// Strict gives every process what MPI ranks get: it sees the writes of ranks on other nodes at once. It also commits
	// each write at once, and has each read of a file that is open for writing look for any other node's writes.
	Strict bool
	// AttrCache lets stat and listings be that old. An open still sees all that was closed before it.
	AttrCache time.Duration
	// Static makes the mount read-only, and has it and the I/O node keep all that they have seen until [Refresh].
	// AttrCache then has no effect.
	Static bool
	// Source is what mount(8) and df(1) show as the device.
	Source string
}

// maxAttrCache bounds Options.AttrCache.
const maxAttrCache = 24 * time.Hour

// Check returns what is wrong with the options, if anything.
func (o Options) Check() error {
	switch {
	case o.AttrCache < 0 || o.AttrCache > maxAttrCache:
		return fmt.Errorf("attributes can be cached for 0s to %v, not %v", maxAttrCache, o.AttrCache)
	case o.Static && o.Strict:
		return errors.New("a static mount is read-only and sees no changes, so it cannot be strict")
	}
	return nil
}

// A Mount is a mounted tree.
type Mount struct {
	dir  string
	fs   *fileSystem
	done chan struct{}
}

// New mounts the client's tree on dir, and serves it in the background. The
// process must not use the mount itself.
func New(ctx context.Context, c *client.Client, dir string, opts Options) (*Mount, error) {
	if err := opts.Check(); err != nil {
		return nil, err
	}
	path, err := checkMountPoint(dir)
	if err == nil {
		err = checkFUSE()
	}
	if err != nil {
		return nil, err
	}
	s := (*stack.Stack)(c)
	root, err := s.FS().GetAttr(ctx, zoidfs.Root(), 0)
	if err != nil {
		return nil, err
	}
	m := &Mount{dir: path, fs: newFileSystem(s, &root), done: make(chan struct{})}
	handler := m.fs.configure(ctx, path, opts)
	options := []string{"default_permissions"}
	if m.fs.readOnly { // so that access(2), statvfs(3) and the mount table say so
		options = append(options, "ro")
	}
	server, err := fuse.NewServer(handler, path, &fuse.MountOptions{
		Name: fsName, FsName: cmp.Or(opts.Source, fsName), AllowOther: opts.AllowOther, DirectMount: os.Geteuid() == 0,
		Options:  options,
		MaxWrite: zoidfs.MaxAppend, MaxBackground: 128,
		EnableLocks: !opts.Static, EnableSymlinkCaching: opts.Static, EnableAcl: m.fs.checksACLs, DisableSplice: true,
		DisableReadDirPlus: m.fs.keep.names == 0,
		// The back end clears set-id bits by itself. Saying so spares the kernel a question before each write.
		ExtraCapabilities: directMaps() | fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2,
		Logger:            slog.NewLogLogger(s.Logger().Handler(), slog.LevelDebug),
		PanicHandler:      func(cause any) fuse.Status { panic(cause) }, // the cache's state would be unknown
	})
	if err != nil {
		return nil, fmt.Errorf("cannot mount on %s: %w", dir, err)
	}
	go func() {
		defer close(m.done)
		server.Serve()
	}()
	// This opens a file in the root, which its permissions may forbid.
	if err := server.WaitMount(); err != nil && !errors.Is(err, fs.ErrPermission) {
		return nil, errors.Join(fmt.Errorf("cannot mount on %s: %w", dir, err), m.Unmount())
	}
	var st unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, 0, &st); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot find the mount on %s: %w", dir, err), m.Unmount())
	}
	m.fs.device.Store(unix.Mkdev(st.Dev_major, st.Dev_minor))
	// FUSE can only lower the kernel's read-ahead from its 128 KiB. Root can raise it.
	_ = os.WriteFile(fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", st.Dev_major, st.Dev_minor), []byte(readAheadKiB), 0)
	return m, nil
}

// configure applies the options, and returns what is to answer the kernel.
func (fs *fileSystem) configure(ctx context.Context, mountPoint string, opts Options) fuse.RawFileSystem {
	fs.mountPoint, fs.strict, fs.checksACLs = mountPoint, opts.Strict, hasACLs(ctx, fs.fs)
	if opts.Static {
		fs.keep, fs.readOnly, fs.fs = keeping{forever, forever, true}, true, access.ReadOnly(fs.stack.Uncached())
		return staticFS{fs}
	}
	if opts.AttrCache > 0 {
		fs.keep = keeping{names: opts.AttrCache, attrs: opts.AttrCache}
	}
	fs.readOnly = fs.stack.IsReadOnly(ctx)
	fs.stack.Reserve()
	return fs
}

// Device returns the number that the kernel has given the mount.
func (m *Mount) Device() uint64 { return m.fs.device.Load() }

// checkMountPoint returns the real path of dir.
func checkMountPoint(dir string) (string, error) {
	var st unix.Statfs_t // unlike stat, this is never answered from a cache
	if err := unix.Statfs(dir, &st); errors.Is(err, unix.ENOTCONN) {
		return "", deadMount(dir)
	} else if err != nil {
		return "", fmt.Errorf("mount point %s: %w", dir, err)
	}
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return "", fmt.Errorf("mount point %s: %w", dir, cmp.Or(err, error(unix.ENOTDIR)))
	}
	path, err := filepath.Abs(dir)
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if mounts, _ := List(); slices.Contains(mounts, path) {
		return "", fmt.Errorf("iofwd is already mounted on %s", dir)
	}
	return path, err
}

func deadMount(dir string) error {
	return fmt.Errorf("%s is a dead mount point, whose program has ended (%w): remove it with fusermount3 -uz %[1]s", dir, unix.ENOTCONN)
}

func checkFUSE() error {
	switch err := unix.Access(device, unix.R_OK|unix.W_OK); {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s is missing: load the kernel module (modprobe fuse), or give the container the device", device)
	case err != nil:
		return fmt.Errorf("%s: %w; it normally has mode 0666", device, err)
	case os.Geteuid() == 0:
		return nil
	}
	_, err := fusermount()
	return err
}

func fusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("an ordinary user mounts with fusermount3, which is not installed: it is in the package fuse3")
}

// Done is closed when the tree has been unmounted, by anyone, and is no longer in
// use.
func (m *Mount) Done() <-chan struct{} { return m.done }

// Unmount takes the tree away, even if it is in use. Programs that still have a
// file open can write no more, so closing the client afterwards stores every
// byte that was ever accepted.
func (m *Mount) Unmount() error {
	select {
	case <-m.done:
		return nil
	default:
	}
	m.fs.seal()
	if mounts, err := List(); err == nil && !slices.Contains(mounts, m.dir) {
		return nil // somebody has detached it
	}
	err := unix.Unmount(m.dir, unix.MNT_DETACH)
	if program, missing := fusermount(); errors.Is(err, unix.EPERM) && missing == nil {
		var out []byte
		if out, err = exec.Command(program, "-uz", m.dir).CombinedOutput(); err != nil {
			err = fmt.Errorf("%w: %s", err, strings.TrimSpace(string(out)))
		}
	}
	if err != nil {
		return fmt.Errorf("cannot unmount %s: %w", m.dir, err)
	}
	return nil
}

package mount

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// A drain or a refresh is an ioctl on a directory of the mount. Its result is 0, or an errno
// with its text in the buffer. The number has both direction bits, which every
// processor lays out alike.
const (
	drainText    = 1024
	drainIoctl   = 3<<30 | drainText<<16 | 0xd7<<8 | 1
	refreshIoctl = drainIoctl + 1
)

// List returns the iofwd mount points that this process can see.
func List() ([]string, error) {
	table, err := os.ReadFile("/proc/self/mounts")
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	var dirs []string
	for line := range strings.Lines(string(table)) {
		if fields := strings.Split(line, " "); len(fields) > 2 && fields[2] == "fuse."+fsName {
			dirs = append(dirs, unescape.Replace(fields[1]))
		}
	}
	return dirs, err
}

// Drain has the mount that dir lies in commit all that has been written to it. It
// returns, once, the errors of files that were closed behind.
func Drain(dir string) error {
	return control(dir, drainIoctl, "drain", "not everything could be stored")
}

// Refresh has the mount that dir lies in forget the names, attributes and pages that it keeps. A static one
// has its I/O node do the same.
func Refresh(dir string) error {
	return control(dir, refreshIoctl, "refresh", "it could not be refreshed")
}

func control(dir string, ioctl uintptr, op, failure string) error {
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	var text [drainText]byte
	var result uintptr
	if err == nil {
		defer func() { _ = unix.Close(fd) }()
		var errno unix.Errno
		result, _, errno = unix.Syscall(unix.SYS_IOCTL, uintptr(fd), ioctl, uintptr(unsafe.Pointer(&text)))
		if errno == unix.ENOTTY || errno == unix.ENOSYS || errno == unix.EINVAL {
			return fmt.Errorf("%s is not in an iofwd mount", dir)
		} else if errno != 0 {
			err = errno
		}
	}
	switch {
	case errors.Is(err, unix.ENOTCONN):
		return deadMount(dir)
	case err != nil:
		return &os.PathError{Op: op, Path: dir, Err: err}
	case result != 0:
		return zoidfs.Errorf(unix.Errno(result), "%s: %s: %s", dir, failure, bytes.TrimRight(text[:], "\x00"))
	}
	return nil
}

func (fs *fileSystem) drain(ctx context.Context) error {
	fs.flushMappings()
	if err := fs.orphans.wait(ctx); err != nil {
		return err
	}
	return fs.stack.Drain(ctx)
}

func (fs *fileSystem) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, _ []byte, out *fuse.IoctlOut, text []byte) fuse.Status {
	var err error
	switch caller := in.Caller; in.Cmd {
	case drainIoctl:
		err = fs.await(in.Pid, task{do: fs.drain})
	case refreshIoctl:
		err = fs.await(in.Pid, task{do: func(context.Context) error { return fs.refresh(fs.as(context.Background(), &caller)) }})
	default:
		return fuse.Status(unix.ENOTTY)
	}
	clear(text)
	if err != nil {
		out.Result = int32(zoidfs.Errno(err))
		copy(text, err.Error())
	}
	return fuse.OK
}

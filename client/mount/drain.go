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

// A drain is an ioctl on a directory of the mount. Its result is 0, or an errno
// with its text in the buffer. The number has both direction bits, which every
// processor lays out alike.
const (
	drainText  = 1024
	drainIoctl = 3<<30 | drainText<<16 | 0xd7<<8 | 1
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
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	var text [drainText]byte
	var result uintptr
	if err == nil {
		defer func() { _ = unix.Close(fd) }()
		var errno unix.Errno
		result, _, errno = unix.Syscall(unix.SYS_IOCTL, uintptr(fd), drainIoctl, uintptr(unsafe.Pointer(&text)))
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
		return &os.PathError{Op: "drain", Path: dir, Err: err}
	case result != 0:
		return zoidfs.Errorf(unix.Errno(result), "%s: not everything could be stored: %s", dir, bytes.TrimRight(text[:], "\x00"))
	}
	return nil
}

func (fs *fileSystem) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, _ []byte, out *fuse.IoctlOut, text []byte) fuse.Status {
	if in.Cmd != drainIoctl {
		return fuse.Status(unix.ENOTTY)
	}
	clear(text)
	err := fs.await(in.Pid, task{do: func(ctx context.Context) error {
		fs.flushMappings()
		if err := fs.orphans.wait(ctx); err != nil {
			return err
		}
		return fs.stack.Drain(ctx)
	}})
	if err != nil {
		out.Result = int32(zoidfs.Errno(err))
		copy(text, err.Error())
	}
	return fuse.OK
}

package member

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/fskind"
)

// An interceptor stands before each call on the back end, so that tests can count, hold or fail it.
type interceptor func(op, name string, call func() error) error

// A directory is an open directory on the back end. Its methods get past the caches of a network file system.
type directory struct {
	file      *os.File // keeps the descriptor from being closed under a call that hangs
	path      string
	kind      *fskind.Kind
	intercept interceptor // may be nil
}

func openDirectory(path string, intercept interceptor) (*directory, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot open %s: %w", path, err)
	}
	d := &directory{file: os.NewFile(uintptr(fd), path), path: path, intercept: intercept}
	if d.kind, err = fskind.Of(fd); err != nil {
		d.close()
		return nil, fmt.Errorf("cannot open %s: %w", path, err)
	}
	return d, nil
}

func (d *directory) subdirectory(fd int, name string) *directory {
	path := filepath.Join(d.path, name)
	return &directory{file: os.NewFile(uintptr(fd), path), path: path, intercept: d.intercept}
}

// close makes all later calls fail, those on files that are open too.
func (d *directory) close() { _ = d.file.Close() }

// call runs do with the directory's descriptor, again if a signal interrupts it.
func (d *directory) call(op, name string, do func(dir int) error) error {
	run := func() (err error) {
		conn, _ := d.file.SyscallConn() // fails only for a nil file
		closed := conn.Control(func(fd uintptr) {
			for err = do(int(fd)); errors.Is(err, unix.EINTR); {
				err = do(int(fd))
			}
		})
		return cmp.Or(closed, err)
	}
	var err error
	if d.intercept != nil {
		err = d.intercept(op, name, run)
	} else {
		err = run()
	}
	if err != nil {
		return fmt.Errorf("cannot %s %s: %w", op, filepath.Join(d.path, name), err)
	}
	return nil
}

// isMissing allows for a client that still knew the name of a removed file.
func isMissing(err error) bool { return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESTALE) }

// refresh keeps the next use of a name from being answered from the client's memory.
func (d *directory) refresh(name string) {
	if d.kind.CachesNames {
		_ = d.call("refresh", name, func(dir int) error {
			d.kind.CheckName(dir, name)
			return nil
		})
	}
}

// link is the exclusive create. A symbolic link gets its name and its content in one step, and unlike hard
// links every cluster file system has it.
func (d *directory) link(name, target string) error {
	return d.call("create", name, func(dir int) error { return unix.Symlinkat(target, dir, name) })
}

func (d *directory) readLink(name string) (target string, err error) {
	d.refresh(name)
	err = d.call("follow", name, func(dir int) error {
		var buf [64]byte
		n, err := unix.Readlinkat(dir, name, buf[:])
		target = string(buf[:max(n, 0)])
		return err
	})
	return target, err
}

// exists asks the file server.
func (d *directory) exists(name string) (bool, error) {
	err := d.call("stat", name, func(dir int) error {
		return unix.Statx(dir, name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_STATX_FORCE_SYNC, unix.STATX_NLINK, new(unix.Statx_t))
	})
	if isMissing(err) {
		return false, nil
	}
	return err == nil, err
}

func (d *directory) open(name string, flags int) (fd int, err error) {
	err = d.call("open", name, func(dir int) (err error) {
		fd, err = unix.Openat(dir, name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
		return err
	})
	return fd, err
}

func (d *directory) create(name string) (fd int, err error) {
	return d.open(name, unix.O_WRONLY|unix.O_CREAT) // no name is used twice
}

// overwrite writes at the start of a file. With sync, other nodes can read it on return, and it survives a crash.
func (d *directory) overwrite(fd int, name string, content []byte, sync bool) error {
	err := d.call("write", name, func(int) error {
		n, err := unix.Pwrite(fd, content, 0)
		if err == nil && n < len(content) {
			return io.ErrShortWrite
		}
		return err
	})
	if err != nil || !sync {
		return err
	}
	return d.call("sync", name, func(int) error { return unix.Fdatasync(fd) })
}

// store makes a file that never changes.
func (d *directory) store(name string, content []byte) error {
	fd, err := d.create(name)
	if err != nil {
		return err
	}
	return cmp.Or(d.overwrite(fd, name, content, true), unix.Close(fd))
}

// load reads a file that store has made.
func (d *directory) load(name string) ([]byte, error) {
	const limit = 16 << 20
	fd, err := d.open(name, unix.O_RDONLY|unix.O_NONBLOCK)
	if err != nil {
		return nil, err
	}
	defer closeFD(fd)
	var content []byte
	for buf := make([]byte, 32<<10); len(content) < limit; {
		n, err := d.readAt(fd, name, buf, len(content))
		if n == 0 {
			return content, err
		}
		content = append(content, buf[:n]...)
	}
	return content, nil
}

// peek reads the start of a file that another node keeps rewriting. Its size does not change and its times may
// be whole seconds, so a network file system's client could take its cached page for good: hence O_DIRECT.
func (d *directory) peek(name string) ([]byte, error) {
	if !d.kind.Local {
		if content, err := d.readPage(name, unix.O_DIRECT); !errors.Is(err, unix.EINVAL) {
			return content, err
		}
	}
	return d.readPage(name, 0)
}

func (d *directory) readPage(name string, flags int) ([]byte, error) {
	fd, err := d.open(name, unix.O_RDONLY|unix.O_NONBLOCK|flags)
	if err != nil {
		return nil, err
	}
	defer closeFD(fd)
	size := os.Getpagesize()
	buf := make([]byte, 2*size)
	page := buf[-uintptr(unsafe.Pointer(&buf[0]))%uintptr(size):][:size] // aligned, for O_DIRECT
	n, err := d.readAt(fd, name, page, 0)
	return page[:n], err
}

func (d *directory) readAt(fd int, name string, buf []byte, offset int) (n int, err error) {
	err = d.call("read", name, func(int) (err error) {
		n, err = unix.Pread(fd, buf, int64(offset))
		return err
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}

func (d *directory) list() (names []string, err error) {
	fd, err := d.open(".", unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	listing := os.NewFile(uintptr(fd), d.path)
	defer func() { _ = listing.Close() }()
	err = d.call("list", "", func(int) (err error) {
		names, err = listing.Readdirnames(0)
		return err
	})
	return names, err
}

// remove succeeds if the name is gone afterwards.
func (d *directory) remove(name string) error {
	if err := d.call("remove", name, func(dir int) error { return unix.Unlinkat(dir, name, 0) }); !isMissing(err) {
		return err
	}
	return nil
}

// syncNames does what the file system allows to keep the directory's names through a crash of its server.
func (d *directory) syncNames() { _ = d.call("sync", "", unix.Fsync) }

// closeFD closes a descriptor that holds no bytes which matter.
func closeFD(fd int) { _ = unix.Close(fd) }

package paths

import (
	"context"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/internal/umask"
	"github.com/iofwd/iofwd/zoidfs"
)

// Creation returns how to make a file with the permissions perm, less the umask.
func Creation(perm fs.FileMode) zoidfs.Create {
	return zoidfs.Create{Mode: zoidfs.Permissions(perm)}.WithUmask(umask.Get())
}

// Open opens a file or directory with the flags of open(2). How is for a new file.
func Open(ctx context.Context, s *stack.Stack, path string, flag int, how zoidfs.Create) (f *stack.File, isDir bool, err error) {
	err = Again(func() (err error) {
		f, isDir, err = open(ctx, s, path, flag, how)
		return err
	})
	return f, isDir, err
}

func open(ctx context.Context, s *stack.Stack, path string, flag int, how zoidfs.Create) (f *stack.File, isDir bool, err error) {
	var attr zoidfs.Attr
	switch {
	case flag&unix.O_TMPFILE == unix.O_TMPFILE:
		f, err = createTemp(ctx, s, path, flag, how)
	case flag&os.O_CREATE != 0:
		how.Exclusive = flag&os.O_EXCL != 0
		f, attr, err = create(ctx, s, path, how)
	default:
		attr, err = Walk(ctx, s, path, true)
	}
	if err != nil {
		return nil, false, err
	}
	if f != nil {
		return f, false, nil
	}
	if !attr.IsDir() || stack.Access(flag)&zoidfs.MayWrite != 0 {
		if err := attr.CheckRegular(); err != nil {
			return nil, false, err
		}
	}
	f, _, err = s.Open(ctx, attr.Handle, flag)
	return f, attr.IsDir(), err
}

func createTemp(ctx context.Context, s *stack.Stack, path string, flag int, how zoidfs.Create) (*stack.File, error) {
	if flag&os.O_CREATE != 0 || flag&syscall.O_ACCMODE == os.O_RDONLY {
		return nil, zoidfs.Errorf(syscall.EINVAL, "O_TMPFILE needs O_WRONLY or O_RDWR, and does not go with O_CREATE")
	}
	dir, err := Walk(ctx, s, path, true)
	if err != nil {
		return nil, err
	}
	f, _, err := s.CreateTemp(ctx, dir.Handle, how)
	return f, err
}

// create makes and opens a regular file, or finds one, through a symbolic link if there is one.
func create(ctx context.Context, s *stack.Stack, path string, how zoidfs.Create) (*stack.File, zoidfs.Attr, error) {
	isDir := syscall.EISDIR
	if how.Exclusive {
		isDir = syscall.EEXIST
	}
	for links := 0; ; {
		at, err := Place(ctx, s, path, isDir)
		if err == nil && strings.HasSuffix(path, "/") {
			err = syscall.EISDIR
		}
		if err != nil {
			return nil, zoidfs.Attr{}, err
		}
		f, attr, err := s.Create(ctx, at, how)
		if err != nil || !attr.IsSymlink() {
			return f, attr, err
		}
		target, err := readLink(ctx, s, &attr, &links)
		if err != nil {
			return nil, zoidfs.Attr{}, err
		}
		dir, _ := SplitLast(path)
		path = dir + target
	}
}

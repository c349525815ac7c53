package main

import (
	"context"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/zoidfs"
)

// A tree is the local files or the forwarded ones.
type tree interface {
	Stat(ctx context.Context, name string) (fs.FileInfo, error)
	Lstat(ctx context.Context, name string) (fs.FileInfo, error)
	ReadDir(ctx context.Context, name string) ([]fs.DirEntry, error)
	Readlink(ctx context.Context, name string) (string, error)
	Mkdir(ctx context.Context, name string, perm fs.FileMode) error
	Symlink(ctx context.Context, target, name string) error
	Remove(ctx context.Context, name string) error
	Chmod(ctx context.Context, name string, mode fs.FileMode) error
	Chtimes(ctx context.Context, name string, atime, mtime time.Time) error
	open(ctx context.Context, name string, flag int, perm fs.FileMode) (io.ReadWriteCloser, error)
}

// A location is a path in a tree.
type location struct {
	tree
	path string
}

func locate(c *client.Client, arg string) location {
	if strings.HasPrefix(arg, scheme) {
		return location{forwardedTree{c}, forwarded(arg)}
	}
	return location{localTree{}, arg}
}

func (l location) child(name string) location { return location{l.tree, join(l.path, name)} }

func (l location) isForwarded() bool { return l.tree != localTree{} }

func (l location) String() string {
	if l.isForwarded() {
		return scheme + l.path
	}
	return l.path
}

// sameFile also knows a file that is seen both ways, as it is where the back end
// is mounted. Inode numbers can be equal by chance, so a time must be too: cached
// writes move the change time, and reads the access time.
func sameFile(a, b fs.FileInfo) bool {
	x, xForwarded := a.Sys().(*zoidfs.Attr)
	y, yForwarded := b.Sys().(*zoidfs.Attr)
	switch {
	case xForwarded && yForwarded:
		return x.Handle == y.Handle
	case yForwarded:
		return sameFile(b, a)
	case !xForwarded:
		return os.SameFile(a, b)
	}
	local := b.Sys().(*syscall.Stat_t)
	return x.Ino == local.Ino && (x.Ctime.UnixNano() == local.Ctim.Nano() || x.Atime.UnixNano() == local.Atim.Nano())
}

type forwardedTree struct{ *client.Client }

func (t forwardedTree) open(ctx context.Context, name string, flag int, perm fs.FileMode) (io.ReadWriteCloser, error) {
	return t.OpenFile(ctx, name, flag, perm)
}

type localTree struct{}

func (localTree) Stat(_ context.Context, name string) (fs.FileInfo, error)  { return os.Stat(name) }
func (localTree) Lstat(_ context.Context, name string) (fs.FileInfo, error) { return os.Lstat(name) }
func (localTree) Readlink(_ context.Context, name string) (string, error)   { return os.Readlink(name) }
func (localTree) Symlink(_ context.Context, target, name string) error {
	return os.Symlink(target, name)
}
func (localTree) Remove(_ context.Context, name string) error { return os.Remove(name) }

func (localTree) ReadDir(_ context.Context, name string) ([]fs.DirEntry, error) {
	return os.ReadDir(name)
}

func (localTree) Mkdir(_ context.Context, name string, perm fs.FileMode) error {
	return os.Mkdir(name, perm)
}

func (localTree) Chmod(_ context.Context, name string, mode fs.FileMode) error {
	return os.Chmod(name, mode)
}

func (localTree) Chtimes(_ context.Context, name string, atime, mtime time.Time) error {
	return os.Chtimes(name, atime, mtime)
}

func (localTree) open(_ context.Context, name string, flag int, perm fs.FileMode) (io.ReadWriteCloser, error) {
	return os.OpenFile(name, flag, perm)
}

package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/client/internal/paths"
	"github.com/iofwd/iofwd/zoidfs"
)

// Stat describes the file at a path. The result's Sys is a *zoidfs.Attr.
func (c *Client) Stat(ctx context.Context, name string) (fs.FileInfo, error) {
	return c.stat(ctx, "stat", name, true)
}

// Lstat is Stat, but describes a symbolic link itself.
func (c *Client) Lstat(ctx context.Context, name string) (fs.FileInfo, error) {
	return c.stat(ctx, "lstat", name, false)
}

func (c *Client) stat(ctx context.Context, op, name string, follow bool) (info fs.FileInfo, err error) {
	err = c.onPath(ctx, op, name, follow, func(attr *zoidfs.Attr) error {
		info = c.info(name, attr)
		return nil
	})
	return info, err
}

// ReadDir lists a directory, sorted by name.
func (c *Client) ReadDir(ctx context.Context, name string) ([]fs.DirEntry, error) {
	dir, err := c.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	entries, err := dir.WithContext(ctx).ReadDir(-1)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, cmp.Or(err, dir.Close())
}

// Mkdir makes a directory with the permissions perm, less the umask.
func (c *Client) Mkdir(ctx context.Context, name string, perm fs.FileMode) error {
	return pathError("mkdir", name, c.onEntry(ctx, name, syscall.EEXIST, func(at zoidfs.Name) error {
		_, err := c.stack().FS().Mkdir(ctx, at, paths.Creation(perm))
		return err
	}))
}

// Mknod makes a FIFO or the name of a socket, as the type in mode says, with its permissions less the umask.
// Any other type gives EPERM, as does a back end or an I/O node that has no such files.
func (c *Client) Mknod(ctx context.Context, name string, mode fs.FileMode) error {
	how := paths.Creation(mode)
	switch mode.Type() {
	case fs.ModeNamedPipe:
		how.Mode |= syscall.S_IFIFO
	case fs.ModeSocket:
		how.Mode |= syscall.S_IFSOCK
	}
	return pathError("mknod", name, c.onEntry(ctx, name, syscall.EEXIST, func(at zoidfs.Name) error {
		_, err := zoidfs.Mknod(ctx, c.stack().FS(), at, how)
		return err
	}))
}

// MkdirAll makes a directory and those above it, as far as they are missing.
func (c *Client) MkdirAll(ctx context.Context, name string, perm fs.FileMode) error {
	err := c.Mkdir(ctx, name, perm)
	if parent, _ := paths.SplitLast(name); errors.Is(err, syscall.ENOENT) && parent != "" {
		if err = c.MkdirAll(ctx, parent, perm); err == nil {
			err = c.Mkdir(ctx, name, perm)
		}
	}
	if errors.Is(err, syscall.EEXIST) {
		if info, statErr := c.Stat(ctx, name); statErr == nil && info.IsDir() {
			return nil
		}
	}
	return err
}

// Remove removes a file or an empty directory. A file that this client has open
// stays usable until it is closed.
func (c *Client) Remove(ctx context.Context, name string) error {
	return pathError("remove", name, c.onEntry(ctx, name, syscall.EINVAL, func(at zoidfs.Name) error {
		isDir := strings.HasSuffix(name, "/")
		err := c.stack().Remove(ctx, at, isDir)
		if errors.Is(err, syscall.EISDIR) {
			err = c.stack().Remove(ctx, at, true)
		}
		return err
	}))
}

// RemoveAll removes a path and all below it, following no symbolic link there. It
// stops at the first error. A path that does not exist is none.
func (c *Client) RemoveAll(ctx context.Context, name string) error {
	err := c.Remove(ctx, name)
	if errors.Is(err, syscall.ENOTEMPTY) {
		var entries []fs.DirEntry
		if entries, err = c.ReadDir(ctx, name); err == nil {
			for _, e := range entries {
				if err := c.RemoveAll(ctx, strings.TrimRight(name, "/")+"/"+e.Name()); err != nil {
					return err
				}
			}
			err = c.Remove(ctx, name)
		}
	}
	if errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return err
}

func linkError(op, oldname, newname string, err error) error {
	if err == nil {
		return nil
	}
	return &os.LinkError{Op: op, Old: oldname, New: newname, Err: err}
}

// Rename moves oldname to newname in one step, replacing what is there.
func (c *Client) Rename(ctx context.Context, oldname, newname string) error {
	return linkError("rename", oldname, newname, c.onEntry(ctx, oldname, syscall.EBUSY, func(from zoidfs.Name) error {
		if strings.HasSuffix(oldname, "/") || strings.HasSuffix(newname, "/") {
			attrs, err := c.stack().FS().Lookup(ctx, from.Dir, from.Name)
			if err != nil || !attrs[0].IsDir() {
				return cmp.Or(err, error(syscall.ENOTDIR))
			}
		}
		to, err := paths.Place(ctx, c.stack(), newname, syscall.EBUSY)
		if err != nil {
			return err
		}
		return c.stack().Rename(ctx, from, to, 0)
	}))
}

// Exchange gives each of two files or directories the other's name, in one step. It fails with EINVAL where
// the back end or the I/O node cannot do that.
func (c *Client) Exchange(ctx context.Context, one, other string) error {
	return linkError("exchange", one, other, c.onEntry(ctx, one, syscall.EBUSY, func(a zoidfs.Name) error {
		b, err := paths.Place(ctx, c.stack(), other, syscall.EBUSY)
		if err != nil {
			return err
		}
		return zoidfs.Exchange(ctx, c.stack().FS(), a, b)
	}))
}

// Link makes newname a hard link to oldname.
func (c *Client) Link(ctx context.Context, oldname, newname string) error {
	return linkError("link", oldname, newname, c.onEntry(ctx, newname, syscall.EEXIST, func(at zoidfs.Name) error {
		attr, err := paths.Walk(ctx, c.stack(), oldname, false)
		if err == nil {
			_, err = c.stack().FS().Link(ctx, attr.Handle, at)
		}
		return err
	}))
}

// Link gives the open file a name, or one more. That is how a file that was opened with O_TMPFILE is kept.
func (f *File) Link(name string) error {
	return f.do("link", anyUse, func() error {
		return f.client.onEntry(f.ctx, name, syscall.EEXIST, func(at zoidfs.Name) error {
			_, err := f.client.stack().FS().Link(f.ctx, f.file.Handle(), at)
			return err
		})
	})
}

// Symlink makes name a symbolic link to target.
func (c *Client) Symlink(ctx context.Context, target, name string) error {
	return linkError("symlink", target, name, c.onEntry(ctx, name, syscall.EEXIST, func(at zoidfs.Name) error {
		_, err := c.stack().FS().Symlink(ctx, at, target)
		return err
	}))
}

// Readlink returns the target of a symbolic link.
func (c *Client) Readlink(ctx context.Context, name string) (target string, err error) {
	err = c.onPath(ctx, "readlink", name, false, func(attr *zoidfs.Attr) (err error) {
		target, err = c.stack().FS().Readlink(ctx, attr.Handle)
		return err
	})
	return target, err
}

func (c *Client) setAttr(ctx context.Context, op, name string, set zoidfs.SetAttr) error {
	return c.onPath(ctx, op, name, true, func(attr *zoidfs.Attr) error {
		_, err := c.stack().FS().SetAttr(ctx, attr.Handle, set)
		return err
	})
}

// Chmod sets a file's permission, set-id and sticky bits.
func (c *Client) Chmod(ctx context.Context, name string, mode fs.FileMode) error {
	return c.setAttr(ctx, "chmod", name, zoidfs.SetAttr{Fields: zoidfs.SetMode, Mode: zoidfs.Permissions(mode)})
}

// Chown sets a file's owner and group. -1 leaves one as it is.
func (c *Client) Chown(ctx context.Context, name string, uid, gid int) error {
	set := zoidfs.SetAttr{UID: uint32(uid), GID: uint32(gid)}
	if uid != -1 {
		set.Fields |= zoidfs.SetUID
	}
	if gid != -1 {
		set.Fields |= zoidfs.SetGID
	}
	return c.setAttr(ctx, "chown", name, set)
}

// Chtimes sets a file's access and modification times. The zero time leaves one
// as it is.
func (c *Client) Chtimes(ctx context.Context, name string, atime, mtime time.Time) error {
	set := zoidfs.SetAttr{Atime: atime, Mtime: mtime}
	if !atime.IsZero() {
		set.Fields |= zoidfs.SetAtime
	}
	if !mtime.IsZero() {
		set.Fields |= zoidfs.SetMtime
	}
	return c.setAttr(ctx, "chtimes", name, set)
}

type fileInfo struct {
	name string
	attr zoidfs.Attr
}

func (c *Client) info(path string, attr *zoidfs.Attr) fs.FileInfo {
	_, name := paths.SplitLast(path)
	info := &fileInfo{cmp.Or(name, "/"), *attr}
	info.attr.Nlink = c.stack().Links(attr)
	return info
}

func (i *fileInfo) Name() string       { return i.name }
func (i *fileInfo) Size() int64        { return i.attr.Size }
func (i *fileInfo) Mode() fs.FileMode  { return i.attr.FileMode() }
func (i *fileInfo) ModTime() time.Time { return i.attr.Mtime }
func (i *fileInfo) IsDir() bool        { return i.attr.IsDir() }
func (i *fileInfo) Sys() any           { return &i.attr }

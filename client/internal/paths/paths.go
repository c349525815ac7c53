package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// maxLinks bounds the symbolic links followed for one path, as Linux does.
const maxLinks = 40

var errEscapes = zoidfs.Errorf(syscall.EACCES, "the path leads out of the exported directory")

// split returns the elements of a path. A final "." stays, or stands for a final
// slash: what comes before it must be a directory.
func split(path string) []string {
	names := strings.Split(path, "/")
	last := names[len(names)-1]
	names = slices.DeleteFunc(names, func(name string) bool { return name == "" || name == "." })
	if last == "" || last == "." {
		names = append(names, ".")
	}
	return names
}

// walk returns the attributes at a path. Follow says whether to follow a symbolic
// link at its end.
func (c *Client) walk(ctx context.Context, path string, follow bool) (zoidfs.Attr, error) {
	if path == "" {
		return zoidfs.Attr{}, syscall.ENOENT
	}
	fsys := c.stack().FS()
	trail := []zoidfs.Attr{{Mode: syscall.S_IFDIR}} // the root, whose attributes are not known
	for names, links := split(path), 0; len(names) > 0; {
		here := &trail[len(trail)-1]
		switch {
		case !here.IsDir():
			return zoidfs.Attr{}, syscall.ENOTDIR
		case names[0] == ".." && len(trail) == 1:
			return zoidfs.Attr{}, errEscapes
		case names[0] == "..":
			trail = trail[:len(trail)-1]
			fallthrough
		case names[0] == ".":
			names = names[1:]
			continue
		}
		run := 1
		for run < min(len(names), zoidfs.MaxWalk) && names[run] != "." && names[run] != ".." {
			run++
		}
		attrs, err := fsys.Lookup(ctx, here.Handle, names[:run]...)
		if err != nil {
			return zoidfs.Attr{}, err
		}
		trail, names = append(trail, attrs...), names[len(attrs):]
		if last := &trail[len(trail)-1]; last.IsSymlink() && (follow || len(names) > 0) {
			target, err := c.follow(ctx, last, &links)
			if err != nil {
				return zoidfs.Attr{}, err
			}
			trail, names = trail[:len(trail)-1], append(split(target), names...)
		}
	}
	if len(trail) == 1 {
		return fsys.GetAttr(ctx, zoidfs.Root(), 0)
	}
	return trail[len(trail)-1], nil
}

// follow returns the target of a link, and counts it.
func (c *Client) follow(ctx context.Context, link *zoidfs.Attr, links *int) (string, error) {
	if *links++; *links > maxLinks {
		return "", syscall.ELOOP
	}
	target, err := c.stack().FS().Readlink(ctx, link.Handle)
	if strings.HasPrefix(target, "/") {
		return "", errEscapes
	}
	return target, err
}

// splitLast returns the directory of a path, with its final slash, and the last
// element.
func splitLast(path string) (dir, name string) {
	path = strings.TrimRight(path, "/")
	i := strings.LastIndexByte(path, '/') + 1
	return path[:i], path[i:]
}

// place returns the directory entry that a path names. If the path names a
// directory in another way, as "/" and "a/.." do, it fails with noEntry.
func (c *Client) place(ctx context.Context, path string, noEntry error) (zoidfs.Name, error) {
	dir, name := splitLast(path)
	if name == "" || name == "." || name == ".." {
		_, err := c.walk(ctx, path, true)
		return zoidfs.Name{}, cmp.Or(err, noEntry)
	}
	if strings.Trim(dir, "/") == "" {
		return zoidfs.Name{Name: name}, nil
	}
	attr, err := c.walk(ctx, dir, true)
	return zoidfs.Name{Dir: attr.Handle, Name: name}, err
}

// again runs do, which resolves paths, once more if a file was replaced between
// the lookup and its use.
func again(do func() error) (err error) {
	for range 8 {
		if err = do(); !errors.Is(err, syscall.ESTALE) {
			break
		}
	}
	return err
}

// onPath runs do on the file at a path.
func (c *Client) onPath(ctx context.Context, op, path string, follow bool, do func(*zoidfs.Attr) error) error {
	return pathError(op, path, again(func() error {
		attr, err := c.walk(ctx, path, follow)
		if err != nil {
			return err
		}
		return do(&attr)
	}))
}

// onEntry runs do on the directory entry that a path names.
func (c *Client) onEntry(ctx context.Context, path string, noEntry error, do func(zoidfs.Name) error) error {
	return again(func() error {
		at, err := c.place(ctx, path, noEntry)
		if err != nil {
			return err
		}
		return do(at)
	})
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}

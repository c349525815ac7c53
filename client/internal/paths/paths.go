// Package paths resolves slash-separated paths, symbolic links included, to the
// handles of a stack.
package paths

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/client/internal/stack"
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

// Walk returns the attributes at a path. Follow says whether to follow a symbolic
// link at its end.
func Walk(ctx context.Context, s *stack.Stack, path string, follow bool) (zoidfs.Attr, error) {
	if path == "" {
		return zoidfs.Attr{}, syscall.ENOENT
	}
	fsys := s.FS()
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
			target, err := readLink(ctx, s, last, &links)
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

// readLink returns the target of a link, and counts it.
func readLink(ctx context.Context, s *stack.Stack, link *zoidfs.Attr, links *int) (string, error) {
	if *links++; *links > maxLinks {
		return "", syscall.ELOOP
	}
	target, err := s.FS().Readlink(ctx, link.Handle)
	if strings.HasPrefix(target, "/") {
		return "", errEscapes
	}
	return target, err
}

// SplitLast returns the directory of a path, with its final slash, and the last
// element.
func SplitLast(path string) (dir, name string) {
	path = strings.TrimRight(path, "/")
	i := strings.LastIndexByte(path, '/') + 1
	return path[:i], path[i:]
}

// Place returns the directory entry that a path names. If the path names a
// directory in another way, as "/" and "a/.." do, it fails with noEntry.
func Place(ctx context.Context, s *stack.Stack, path string, noEntry error) (zoidfs.Name, error) {
	dir, name := SplitLast(path)
	if name == "" || name == "." || name == ".." {
		_, err := Walk(ctx, s, path, true)
		return zoidfs.Name{}, cmp.Or(err, noEntry)
	}
	if strings.Trim(dir, "/") == "" {
		return zoidfs.Name{Name: name}, nil
	}
	attr, err := Walk(ctx, s, dir, true)
	return zoidfs.Name{Dir: attr.Handle, Name: name}, err
}

// Again runs do, which resolves paths, once more if a file was replaced between the lookup and its use.
// A busy writer can win that race many times in a row. But a failure that takes long has another
// cause, so only the first few tries are made whatever they cost.
func Again(do func() error) (err error) {
	const fewTries, maxTries, patience = 8, 200, 2 * time.Second
	for tries, began := 0, time.Now(); tries < fewTries || tries < maxTries && time.Since(began) < patience; tries++ {
		if err = do(); !errors.Is(err, syscall.ESTALE) {
			break
		}
	}
	return err
}

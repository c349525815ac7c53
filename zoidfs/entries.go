package zoidfs

import (
	"context"
	"syscall"
)

// The calls in this file are optional, and change the entries of directories.

// TempCreator is implemented by an FS that can make files as O_TMPFILE does.
type TempCreator interface {
	// CreateTemp makes a regular file on a back end that has O_TMPFILE, and fails with EOPNOTSUPP on any other.
	// A file without a name would end with its I/O node, so this one gets a name at once. The caller chooses
	// one that nobody else uses, hides it, and removes it when the file is closed.
	CreateTemp(ctx context.Context, at Name, how Create) (Attr, error)
}

// CreateTemp uses fsys's own method, and fails with EOPNOTSUPP if it or its I/O node has none.
func CreateTemp(ctx context.Context, fsys FS, at Name, how Create) (attr Attr, err error) {
	err = optional(fsys, syscall.EOPNOTSUPP, func(c TempCreator) (err error) {
		attr, err = c.CreateTemp(ctx, at, how)
		return err
	})
	return attr, err
}

// NodeMaker is implemented by an FS that can make FIFOs and sockets.
type NodeMaker interface {
	// Mknod makes the name of a FIFO or a socket, as the type in how.Mode says. Any other type gives EPERM.
	// It is always exclusive, and stores no token. No bytes ever pass through the FS for such a file.
	Mknod(ctx context.Context, at Name, how Create) (Attr, error)
}

// Mknod uses fsys's own method, and fails with EPERM if it or its I/O node has none.
func Mknod(ctx context.Context, fsys FS, at Name, how Create) (attr Attr, err error) {
	err = optional(fsys, syscall.EPERM, func(m NodeMaker) (err error) {
		attr, err = m.Mknod(ctx, at, how)
		return err
	})
	return attr, err
}

// Exchanger is implemented by an FS that can swap two names.
type Exchanger interface {
	// Exchange gives each of two files the other's name, in one step. Both must exist. It fails with EINVAL if
	// the back end cannot do that.
	Exchange(ctx context.Context, a, b Name) error
}

// Exchange uses fsys's own method, and fails with EINVAL if it or its I/O node has none.
func Exchange(ctx context.Context, fsys FS, a, b Name) error {
	return optional(fsys, syscall.EINVAL, func(x Exchanger) error { return x.Exchange(ctx, a, b) })
}

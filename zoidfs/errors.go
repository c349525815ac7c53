package zoidfs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"
)

// The errors of an FS match a [syscall.Errno] under [errors.Is], and through it
// the errors of package io/fs. These have meanings that no errno has.
var (
	// ErrLost says that unstable writes are gone and must be made again. It
	// matches EIO.
	ErrLost = Errorf(syscall.EIO, "the I/O node restarted or gave up on this client, and writes that were not yet committed may be lost")

	// ErrUnknownOutcome says that a call was sent, but nobody is left who
	// knows whether it took effect. It matches EIO.
	ErrUnknownOutcome = Errorf(syscall.EIO, "the I/O node was lost during the call, and whether the call took effect is unknown")

	// ErrUnreachable says that no I/O node answered in time. It matches
	// ETIMEDOUT.
	ErrUnreachable = Errorf(syscall.ETIMEDOUT, "no I/O node answers")

	// ErrWouldBlock ends a request with NoWait set. It matches EAGAIN.
	ErrWouldBlock = Errorf(syscall.EAGAIN, "the request would have to wait")
)

type errnoError struct {
	errno syscall.Errno
	text  string
}

func (e *errnoError) Error() string { return e.text }
func (e *errnoError) Unwrap() error { return e.errno }

func (e *errnoError) Is(target error) bool {
	return target == fs.ErrInvalid && e.errno == syscall.EINVAL
}

// Errorf returns an error that has the given text and matches errno.
func Errorf(errno syscall.Errno, format string, args ...any) error {
	return &errnoError{errno, fmt.Sprintf(format, args...)}
}

// Errno returns the errno that stands for err: 0 for nil, and EIO when nothing
// better is known.
func Errno(err error) syscall.Errno {
	if err == nil {
		return 0
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	switch {
	case errors.Is(err, context.Canceled):
		return syscall.EINTR
	case errors.Is(err, context.DeadlineExceeded):
		return syscall.ETIMEDOUT
	case errors.Is(err, fs.ErrClosed):
		return syscall.EBADF
	}
	return syscall.EIO
}

package forward

import (
	"errors"
	"slices"
	"syscall"

	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// causes gives each error its code on the wire, which is its index. Errno values
// differ between processors, so they do not travel. Codes are only ever
// appended.
var causes = []error{
	nil, syscall.EIO, zoidfs.ErrLost, zoidfs.ErrUnknownOutcome, zoidfs.ErrUnreachable,
	syscall.EPERM, syscall.ENOENT, syscall.EINTR, syscall.ENXIO, syscall.E2BIG,
	syscall.EBADF, syscall.EAGAIN, syscall.ENOMEM, syscall.EACCES, syscall.EBUSY,
	syscall.EEXIST, syscall.EXDEV, syscall.ENODEV, syscall.ENOTDIR, syscall.EISDIR,
	syscall.EINVAL, syscall.ENFILE, syscall.EMFILE, syscall.ETXTBSY, syscall.EFBIG,
	syscall.ENOSPC, syscall.EROFS, syscall.EMLINK, syscall.ERANGE, syscall.EDEADLK,
	syscall.ENAMETOOLONG, syscall.ENOLCK, syscall.ENOSYS, syscall.ENOTEMPTY, syscall.ELOOP,
	syscall.EOVERFLOW, syscall.EOPNOTSUPP, syscall.ENOTCONN, syscall.ETIMEDOUT, syscall.ESTALE,
	syscall.EDQUOT, syscall.EPROTO, syscall.EILSEQ, syscall.ENODATA, rider.ErrChanged,
	syscall.EINPROGRESS,
}

const codeEIO = 1

// A fault is an error as it travels. It has a text if the error says more than
// its cause does.
type fault struct {
	code uint32
	text string
}

func faultOf(err error) fault {
	if err == nil {
		return fault{}
	}
	var cause error = zoidfs.Errno(err)
	for _, special := range [...]error{zoidfs.ErrLost, zoidfs.ErrUnknownOutcome, zoidfs.ErrUnreachable, rider.ErrChanged} {
		if errors.Is(err, special) {
			cause = special
		}
	}
	f := fault{code: uint32(max(slices.Index(causes, cause), codeEIO))}
	if text := err.Error(); text != causes[f.code].Error() {
		f.text = text[:min(len(text), maxText)]
	}
	return f
}

func (f fault) err() error {
	cause := causes[codeEIO]
	if int(f.code) < len(causes) {
		cause = causes[f.code]
	}
	if errno, ok := cause.(syscall.Errno); ok && f.text != "" { //nolint:errorlint // the special causes wrap one
		return zoidfs.Errorf(errno, "%s", f.text)
	}
	return cause
}

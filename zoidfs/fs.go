// Package zoidfs defines the stateless file interface that every layer of
// iofwd implements: the back end, the cache and the network client.
//
// There is no open and no close. A call names its file by a [Handle], which
// [FS.Lookup] and the creating calls return, and carries all else it needs.
//
// Writes are unstable, as in NFS: a write that has returned is visible through
// the same FS, but only [FS.Commit] makes it durable, and only Commit is
// certain to report that it failed. A writer collects the [Receipt] of each
// write in a [Span] and hands that to Commit.
package zoidfs

import (
	"context"
	"errors"
	"syscall"
	"time"
)

// FS is a tree of files.
//
// All methods may be called at once from many goroutines. Calls that overlap
// in time may take effect in any order, and a read that overlaps a write may
// see a part of it. Arguments stay the caller's: no method keeps or touches a
// buffer after it has returned, even when its context was cancelled. A call
// that changes something and ends with its context's error may or may not
// have taken effect.
//
// A name is one path element, as [CheckName] defines it. No call follows a
// symbolic link. A call on a handle that the FS cannot resolve fails with
// ESTALE; looking the file up again makes the handle usable again.
type FS interface {
	// Null changes nothing and waits for no storage. It returns, for each of
	// files, a receipt with an empty span that says how much is stable.
	Null(ctx context.Context, files ...Handle) ([]Receipt, error)

	// GetAttr returns the attributes of h. Size and Mtime include every
	// write that has returned from this FS, stable or not.
	GetAttr(ctx context.Context, h Handle, check Check) (Attr, error)

	// SetAttr changes the attributes that set selects and returns them all.
	// No earlier write will later move a time that it has set.
	SetAttr(ctx context.Context, h Handle, set SetAttr) (Attr, error)

	// Lookup walks from dir through names, of which there are 1 to MaxWalk,
	// and returns the attributes of each. It stops early, without an error,
	// after a symbolic link.
	Lookup(ctx context.Context, dir Handle, names ...string) ([]Attr, error)

	// Readlink returns the target of a symbolic link.
	Readlink(ctx context.Context, h Handle) (string, error)

	// Read fills req.Data from req.Extents and returns how many bytes it
	// read. That is fewer than asked only at the end of the file, which is no
	// error. Holes read as zeros.
	Read(ctx context.Context, h Handle, req *IO) (int64, error)

	// Write stores req.Data at req.Extents, growing the file as needed, from
	// front to back: no reader sees a hole where its bytes are yet to come.
	// After an error any part of it may have been written. The owner of a file
	// may write to it whatever its mode; see MayWrite.
	Write(ctx context.Context, h Handle, req *IO) (Receipt, error)

	// Append writes up to MaxAppend bytes at the end of the file in one step,
	// as every I/O node sees it, and returns their offset. They are stable on
	// return.
	Append(ctx context.Context, h Handle, data []byte) (int64, error)

	// Commit makes every write to h that has returned, and the file's size,
	// stable. It fails with the cause if a write in mine has failed since it
	// returned, and with ErrLost if the verifier has changed. With an empty
	// span it answers only for the writes that were unstable when it began.
	Commit(ctx context.Context, h Handle, mine Span) error

	// Resize cuts the file at size, or extends it with a hole.
	Resize(ctx context.Context, h Handle, size int64) error

	// Create makes a regular file, and reports whether it did: without
	// how.Exclusive it returns a regular file or symbolic link that is
	// already there, unchanged.
	Create(ctx context.Context, at Name, how Create) (attr Attr, created bool, err error)

	// Mkdir makes a directory. It is always exclusive.
	Mkdir(ctx context.Context, at Name, how Create) (Attr, error)

	// Symlink makes a symbolic link. The target is not interpreted.
	Symlink(ctx context.Context, at Name, target string) (Attr, error)

	// Link gives h one more name.
	Link(ctx context.Context, h Handle, at Name) (Attr, error)

	// Remove deletes a name, which must be an empty directory if dir is set,
	// and must not be a directory otherwise.
	Remove(ctx context.Context, at Name, dir bool) (Unlinked, error)

	// Rename moves a name in one step, replacing what is at to. It returns the
	// handle of the file it moved, and what it replaced.
	Rename(ctx context.Context, from, to Name, flags RenameFlags) (Handle, Unlinked, error)

	// ReadDir lists at most limit entries, and never more than MaxDirEntries,
	// leaving out "." and "..". It begins after the entry whose cookie is
	// given, or with the first if that is 0. A page may be short before the
	// end. An entry that exists throughout a listing appears exactly once.
	ReadDir(ctx context.Context, dir Handle, cookie uint64, limit int) (entries []DirEntry, end bool, err error)

	// StatFS describes the file system that holds h.
	StatFS(ctx context.Context, h Handle) (StatFS, error)

	// Lock takes, tests or releases an advisory lock. It never waits: it
	// returns a lock that is in the way, or one of type Unlock if none is.
	// Taking a lock drops cached bytes, and changing or releasing one commits
	// first. Locks end with the Lease in ctx, if there is one.
	Lock(ctx context.Context, h Handle, lock Lock) (conflict Lock, err error)
}

// optional makes a call of the optional interface I. It fails with lacking if fsys does not implement that, or
// if it leads to an I/O node that does not know the call.
func optional[I any](fsys FS, lacking syscall.Errno, call func(I) error) error {
	if with, ok := fsys.(I); ok {
		if err := call(with); !errors.Is(err, syscall.ENOSYS) {
			return err
		}
	}
	return lacking
}

// Pinner is implemented by an FS whose handles can go stale through no fault of
// the file, as when a table overflows. A cache pins the files for which it
// holds unstable bytes.
type Pinner interface {
	// Pin keeps h writable, wherever it is moved, until release is called. It
	// fails as a write to h would. Release does not block.
	Pin(ctx context.Context, h Handle) (release func(), err error)
}

// Pin pins h if fsys is a [Pinner], and does nothing otherwise.
func Pin(ctx context.Context, fsys FS, h Handle) (release func(), err error) {
	if p, ok := fsys.(Pinner); ok {
		return p.Pin(ctx, h)
	}
	return func() {}, nil
}

// Clock is implemented by an FS whose files take their times from another machine.
// A cache dates writes by it, so that this machine's clock may be wrong.
type Clock interface {
	// Now returns the time of day on that machine. It does not block.
	Now() time.Time
}

// Evicter is implemented by an FS that has a cache, or leads to one. Nodes that hand a
// part of a file to each other use it to leave no copy behind.
type Evicter interface {
	// Evict makes the writes to e that have returned stable, and later reads of e see all
	// that was stable before the call, by any route. It takes at most MaxEvict bytes.
	// A write that has failed is left for Commit to report.
	Evict(ctx context.Context, h Handle, e Extent) error
}

// Evict uses fsys's own method if it is an [Evicter], and otherwise does the same for the
// whole file.
func Evict(ctx context.Context, fsys FS, h Handle, e Extent) error {
	if evicter, ok := fsys.(Evicter); ok {
		return evicter.Evict(ctx, h, e)
	}
	if err := fsys.Commit(ctx, h, Span{}); err != nil {
		return err
	}
	_, err := fsys.GetAttr(ctx, h, Revalidate)
	return err
}

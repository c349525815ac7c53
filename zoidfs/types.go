package zoidfs

import (
	"encoding/hex"
	"io/fs"
	"math"
	"strings"
	"syscall"
	"time"
)

// Limits that hold in every FS.
const (
	MaxName       = 255     // bytes in a name
	MaxTarget     = 4095    // bytes in the target of a symbolic link
	MaxWalk       = 64      // names in one Lookup
	MaxDirEntries = 256     // entries from one ReadDir
	MaxAppend     = 1 << 20 // bytes in one Append
	MaxEvict      = 1 << 20 // bytes in one Evict

	// MaxSize bounds a file's size. It leaves room to round any offset up to
	// a block.
	MaxSize = math.MaxInt64 - 1<<40
)

// A Handle names one file for as long as it exists: after a rename, after a
// restart and on another I/O node. It never names another.
type Handle [32]byte

// Root returns the handle of the exported directory, which is all zeros.
func Root() Handle { return Handle{} }

// String abbreviates the handle for a log.
func (h Handle) String() string { return hex.EncodeToString(h[:12]) }

// A Name is an entry of a directory, present or not.
type Name struct {
	Dir  Handle
	Name string
}

// CheckName accepts 1 to MaxName bytes in any encoding, other than "." and
// "..", that hold no slash and no NUL.
func CheckName(name string) error {
	switch {
	case len(name) > MaxName:
		return Errorf(syscall.ENAMETOOLONG, "name of %d bytes is longer than the limit of %d", len(name), MaxName)
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return Errorf(syscall.EINVAL, "%q is not a file name", name)
	}
	return nil
}

// CheckWalk accepts the names that [FS.Lookup] does.
func CheckWalk(names []string) error {
	if len(names) == 0 || len(names) > MaxWalk {
		return Errorf(syscall.EINVAL, "a lookup takes 1 to %d names, not %d", MaxWalk, len(names))
	}
	for _, name := range names {
		if err := CheckName(name); err != nil {
			return err
		}
	}
	return nil
}

// CheckTarget accepts the targets that [FS.Symlink] does.
func CheckTarget(target string) error {
	if len(target) > MaxTarget {
		return Errorf(syscall.ENAMETOOLONG, "link target of %d bytes is longer than the limit of %d", len(target), MaxTarget)
	}
	return nil
}

// Attr holds a file's attributes.
type Attr struct {
	Handle   Handle
	Ino      uint64 // the back end's inode number
	Mode     uint32 // type and permissions, as in st_mode
	Nlink    uint32
	UID, GID uint32
	Size     int64
	Blocks   int64 // space used, in units of 512 bytes

	Atime, Mtime, Ctime time.Time

	// Version is 0 while the file has changed too recently for its times to
	// show a further change. Two equal versions other than 0 prove that the
	// bytes stayed the same.
	Version uint64

	// NoACL says that the file is known to have no [AccessACL], which saves asking for it. An FS need not know.
	NoACL bool
}

// IsDir reports whether the file is a directory.
func (a *Attr) IsDir() bool { return a.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// IsRegular reports whether the file is a regular file.
func (a *Attr) IsRegular() bool { return a.Mode&syscall.S_IFMT == syscall.S_IFREG }

// IsSymlink reports whether the file is a symbolic link.
func (a *Attr) IsSymlink() bool { return a.Mode&syscall.S_IFMT == syscall.S_IFLNK }

// CheckRegular returns the error with which reads and writes refuse a file
// that is not regular.
func (a *Attr) CheckRegular() error {
	switch {
	case a.IsRegular():
		return nil
	case a.IsDir():
		return syscall.EISDIR
	}
	return Errorf(syscall.EINVAL, "not a regular file")
}

var specialBits = [...]struct {
	posix uint32
	mode  fs.FileMode
}{{syscall.S_ISUID, fs.ModeSetuid}, {syscall.S_ISGID, fs.ModeSetgid}, {syscall.S_ISVTX, fs.ModeSticky}}

var fileTypes = map[uint32]fs.FileMode{
	syscall.S_IFDIR:  fs.ModeDir,
	syscall.S_IFLNK:  fs.ModeSymlink,
	syscall.S_IFIFO:  fs.ModeNamedPipe,
	syscall.S_IFSOCK: fs.ModeSocket,
	syscall.S_IFBLK:  fs.ModeDevice,
	syscall.S_IFCHR:  fs.ModeDevice | fs.ModeCharDevice,
}

// FileMode returns Mode in the form of package io/fs.
func (a *Attr) FileMode() fs.FileMode {
	mode := fs.FileMode(a.Mode).Perm() | fileTypes[a.Mode&syscall.S_IFMT]
	for _, bit := range specialBits {
		if a.Mode&bit.posix != 0 {
			mode |= bit.mode
		}
	}
	return mode
}

// Permissions returns the permission, set-id and sticky bits of mode as in
// st_mode.
func Permissions(mode fs.FileMode) uint32 {
	perm := uint32(mode.Perm())
	for _, bit := range specialBits {
		if mode&bit.mode != 0 {
			perm |= bit.posix
		}
	}
	return perm
}

// Check is what [FS.GetAttr] does besides. Opening a file is a GetAttr with
// Revalidate and the access that the opener wants.
type Check uint8

const (
	// Revalidate makes later reads see all that was committed before the
	// call, by any route to the back end.
	Revalidate Check = 1 << iota
	// MayRead fails unless the file's permissions allow reading.
	MayRead
	// MayWrite fails unless they allow writing.
	MayWrite
)

// SetAttr holds new attributes. Only those named in Fields are used.
type SetAttr struct {
	Fields       Fields
	Mode         uint32 // see Permissions
	UID, GID     uint32
	Atime, Mtime time.Time // the zero time stands for the back end's present
}

// Fields is a set of attributes.
type Fields uint8

// The attributes that can be set.
const (
	SetMode Fields = 1 << iota
	SetUID
	SetGID
	SetAtime
	SetMtime
)

// Create says how to make a file or directory.
type Create struct {
	Mode      uint32 // see Permissions
	Exclusive bool   // fail with EEXIST if the name is taken

	// Token, from 1 to 999,999,999, is stored as the nanoseconds of the new
	// file's access time. A caller that never got the reply can tell by it
	// whether the file is its own. Where times are too coarse, it is stored as the
	// seconds, until the reply has surely been sent. 0 stores nothing.
	Token uint32

	// Masked holds the permissions that the caller's umask has taken out of Mode. In a directory with a
	// [DefaultACL] the umask does not count, so there the new file is made with them.
	Masked uint32
}

// WithUmask returns how with the permissions in umask moved from Mode to Masked.
func (how Create) WithUmask(umask uint32) Create {
	how.Masked |= how.Mode & umask & 0o777
	how.Mode &^= how.Masked
	return how
}

// Unlinked describes a file that lost a name. It is zero if none did.
type Unlinked struct {
	Handle Handle
	Gone   bool // that name was its last, and no client is known to have it open
}

// RenameFlags modify [FS.Rename].
type RenameFlags uint8

// NoReplace makes a rename fail with EEXIST if the new name is taken. A back
// end that cannot promise that fails with EINVAL.
const NoReplace RenameFlags = 1

// A DirEntry is one entry of a listing.
type DirEntry struct {
	Name   string
	Cookie uint64 // resumes the listing after this entry

	// Attr has an Nlink of 0 if the attributes could not be had. Then it holds at most the type and the
	// inode number, with a handle that is stale, and a Lookup tells the cause.
	Attr Attr
}

// StatFS describes a file system.
type StatFS struct {
	Bytes, FreeBytes, AvailBytes uint64 // all, free, and free to ordinary users
	Files, FreeFiles             uint64
	Stripe                       int64 // the unit in which files are spread over servers
}

// LockType is the strength of a lock.
type LockType uint8

// The lock types.
const (
	Unlock LockType = iota
	ReadLock
	WriteLock
)

// A Lock is an advisory lock on a range of bytes, with the rules of fcntl(2):
// an owner's locks merge, split and replace each other.
type Lock struct {
	Type   LockType
	Owner  uint64 // distinguishes the holders under one lease
	Offset int64
	Length int64 // 0 reaches past every offset
	Test   bool  // report a conflict, but take nothing

	// Flock selects the whole-file locks of flock(2), which ignore the range
	// and cannot be tested.
	Flock bool
}

package pvfs

import (
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// The I/O nodes' state directory is not part of the export. Its name cannot be looked up, so no handle leads
// into it, and it cannot be made, removed or moved, nor moved along with a directory above it.

// A reservedName is an element of the path to a state directory.
type reservedName struct {
	device, inode uint64 // of the directory that holds it
	name          string
	protection    protection
}

type protection uint8

const (
	unprotected protection = iota
	immovable              // a directory above the state directory
	hidden
)

// reserveNames protects the default state directory, which other daemons may be using, and that of the options.
func (b *Backend) reserveNames() {
	b.reserved = []reservedName{{b.rootDev, b.rootIno, member.DefaultDir, hidden}}
	if b.opts.State == "" {
		return
	}
	path, _ := filepath.Abs(b.opts.State)
	if parent, err := filepath.EvalSymlinks(filepath.Dir(path)); err == nil {
		path = filepath.Join(parent, filepath.Base(path))
	}
	for how := hidden; path != filepath.Dir(path); path, how = filepath.Dir(path), immovable {
		var st unix.Statx_t
		if retry(func() error { return unix.Statx(unix.AT_FDCWD, filepath.Dir(path), 0, unix.STATX_INO, &st) }) != nil {
			continue
		}
		b.reserved = append(b.reserved, reservedName{deviceOf(&st), st.Ino, filepath.Base(path), how})
		if deviceOf(&st) == b.rootDev && st.Ino == b.rootIno {
			return
		}
	}
}

func (b *Backend) protectionOf(dir *descriptor, name string) protection {
	// This holds in every directory, since a daemon does not know where the others keep their state.
	if strings.HasPrefix(name, member.KeyDirPrefix) {
		return hidden
	}
	for _, r := range b.reserved {
		if r.name != name {
			continue
		}
		var st unix.Statx_t
		if statx(dir.fd, unix.AT_STATX_DONT_SYNC, &st) != nil || deviceOf(&st) == r.device && st.Ino == r.inode {
			return r.protection
		}
	}
	return unprotected
}

// enter checks a name that is to be made or replaced, and acquires its directory.
func (b *Backend) enter(at zoidfs.Name) (*descriptor, error) {
	return b.enterUnless(at, map[protection]error{hidden: errReserved})
}

// enterToUnlink checks a name that is to be removed or moved, and acquires its directory.
func (b *Backend) enterToUnlink(at zoidfs.Name) (*descriptor, error) {
	return b.enterUnless(at, map[protection]error{hidden: unix.ENOENT, immovable: errHoldsState})
}

var (
	errReserved   = zoidfs.Errorf(unix.EACCES, "the name is reserved for the I/O nodes' state directory")
	errHoldsState = zoidfs.Errorf(unix.EBUSY, "the directory holds the I/O nodes' state directory")
)

func (b *Backend) enterUnless(at zoidfs.Name, refusals map[protection]error) (*descriptor, error) {
	if err := zoidfs.CheckName(at.Name); err != nil {
		return nil, err
	}
	dir, err := b.acquire(at.Dir, forPath)
	if err != nil {
		return nil, err
	}
	if err := refusals[b.protectionOf(dir, at.Name)]; err != nil {
		b.release(dir)
		return nil, err
	}
	return dir, nil
}

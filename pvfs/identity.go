package pvfs

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/fskind"
	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/zoidfs"
)

// settleTime is how old a file's last change must be before its times are sure
// to show the next. It allows for times kept in whole seconds, and for a file
// server whose clock is up to two seconds behind.
const settleTime = 3 * time.Second

// atHandleFID asks name_to_handle_at for an identity only, which more file
// systems can give (Linux 6.5).
const atHandleFID = 0x200

func statx(fd int, flags int, st *unix.Statx_t) error {
	flags |= unix.AT_EMPTY_PATH | unix.AT_SYMLINK_NOFOLLOW
	return retry(func() error { return unix.Statx(fd, "", flags, unix.STATX_BASIC_STATS|unix.STATX_BTIME, st) })
}

// identify returns the attributes of a name in the directory fd, or of fd itself
// if the name is empty, and works out the handle.
func (b *Backend) identify(fd int, name string, flags int) (zoidfs.Attr, error) {
	if name != "" { // it takes several calls, which must all meet one file
		var err error
		if fd, err = openat(fd, name, unix.O_PATH|unix.O_NOFOLLOW, 0); err != nil {
			return zoidfs.Attr{}, err
		}
		defer closeFD(fd)
	}
	var st unix.Statx_t
	h, err := b.handleOf(fd, flags, &st)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	return b.attrOf(b.lastingHandle(h), &st), nil
}

// handleOf fills st, and returns the digest of the file's present identity.
func (b *Backend) handleOf(fd, flags int, st *unix.Statx_t) (h zoidfs.Handle, err error) {
	if err := b.statFile(fd, flags, st); err != nil {
		return h, err
	}
	id := make([]byte, 0, 256)
	id = binary.BigEndian.AppendUint16(id, st.Mode&unix.S_IFMT)
	// The root's device number differs from node to node, so it is left out.
	identity := b.kind.Identity
	if dev := deviceOf(st); dev != b.rootDev {
		id, identity = binary.BigEndian.AppendUint64(id, dev), fskind.IdentityOf(fd)
	}
	// What tells this file from an earlier one with its inode number is the
	// generation in the kernel's own handle, or failing that the birth time.
	var generation []byte
	if identity == fskind.KernelHandle {
		if generation, err = kernelHandle(fd); err != nil {
			return h, err
		}
	}
	id = append(id, generation...)
	switch {
	case identity == fskind.None:
		id = append(id, b.issuer[:]...)
	case generation == nil && identity != fskind.InodeNumber && st.Mask&unix.STATX_BTIME != 0:
		id = binary.BigEndian.AppendUint64(id, uint64(timeOf(st.Btime).UnixNano()))
	}
	digest := sha256.Sum256(append(binary.BigEndian.AppendUint64(id, st.Ino), b.opts.Secret...))
	if identity == fskind.None {
		return localhandle.Make(digest, b.issuer, uint32(st.Mode)), nil
	}
	binary.BigEndian.PutUint64(h[:], st.Ino)
	copy(h[8:], digest[:])
	return h, nil
}

// inodeOf returns the inode number that clients are shown.
func inodeOf(h zoidfs.Handle) uint64 { return binary.BigEndian.Uint64(h[:]) }

// lastingHandle returns the handle that a file had first, given its present one. On some file systems the
// identity changes when a file moves, as on NFS with subtree checks.
// That shows if the file is open here: the old descriptor then gives the new identity too.
func (b *Backend) lastingHandle(now zoidfs.Handle) zoidfs.Handle {
	if b.kind.Local {
		return now
	}
	if first, ok := b.aliases.Get(now); ok {
		return first
	}
	b.mu.Lock()
	first, ok := b.fds.byInode[inodeOf(now)]
	b.mu.Unlock()
	if !ok || first == now {
		return now
	}
	d := b.cached(first, forPath)
	if d == nil {
		return now
	}
	defer b.release(d)
	if h, err := b.handleOf(d.fd, 0, new(unix.Statx_t)); err != nil || h != now {
		return now
	}
	b.aliases.Add(now, first)
	return first
}

// checkLinkCount notices a file system that gives files a link count of 0 although they have a name. From
// then on they are shown with 1, since 0 means "removed" to clients and to programs.
func (b *Backend) checkLinkCount(dir *descriptor, name string, attr *zoidfs.Attr) {
	if attr.Nlink > 0 || b.kind.Local {
		return
	}
	b.kind.CheckName(dir.fd, name) // the file may have been removed just now
	if again, err := b.identify(dir.fd, name, unix.AT_STATX_FORCE_SYNC); err == nil && again.Handle == attr.Handle {
		attr.Nlink = 1
		b.linksUncounted.Store(true)
	}
}

// kernelHandle returns nil if the file system or a sandbox gives none.
func kernelHandle(fd int) ([]byte, error) {
	for _, flags := range [...]int{unix.AT_EMPTY_PATH, unix.AT_EMPTY_PATH | atHandleFID} {
		var h unix.FileHandle
		err := retry(func() (err error) {
			h, _, err = unix.NameToHandleAt(fd, "", flags)
			return err
		})
		switch {
		case err == nil:
			return h.Bytes(), nil
		case errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.EINVAL), errors.Is(err, unix.EOVERFLOW),
			errors.Is(err, unix.ENOSYS), errors.Is(err, unix.EPERM):
		default:
			return nil, err
		}
	}
	return nil, nil
}

// isBeneathRoot follows ".." from a directory.
func (b *Backend) isBeneathRoot(dir int) bool {
	var at, above unix.Statx_t
	if statx(dir, unix.AT_STATX_DONT_SYNC, &at) != nil {
		return false
	}
	for path := ".."; at.Ino != b.rootIno || deviceOf(&at) != b.rootDev; path, at = path+"/..", above {
		err := retry(func() error { return unix.Statx(dir, path, unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &above) })
		if err != nil || above.Ino == at.Ino && deviceOf(&above) == deviceOf(&at) {
			return false
		}
	}
	return true
}

func deviceOf(st *unix.Statx_t) uint64 { return unix.Mkdev(st.Dev_major, st.Dev_minor) }

func timeOf(t unix.StatxTimestamp) time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }

func (b *Backend) attrOf(h zoidfs.Handle, st *unix.Statx_t) zoidfs.Attr {
	attr := zoidfs.Attr{
		Handle: h, Ino: inodeOf(h), Mode: uint32(st.Mode), Nlink: st.Nlink, UID: st.Uid, GID: st.Gid,
		Size: int64(st.Size), Blocks: int64(st.Blocks),
		Atime: timeOf(st.Atime), Mtime: timeOf(st.Mtime), Ctime: timeOf(st.Ctime),
	}
	if attr.Nlink == 0 && b.linksUncounted.Load() {
		attr.Nlink = 1
	}
	b.hideToken(&attr)
	// A FUSE file system can answer from a cache of its own, which no flag gets past. MooseFS then gives
	// the old times of a file that another node has just rewritten.
	if !b.kind.FUSE && time.Since(attr.Ctime) > settleTime && time.Since(attr.Mtime).Abs() > settleTime {
		const odd = 0x9e3779b97f4a7c15
		attr.Version = ((uint64(attr.Ctime.UnixNano())*odd+uint64(attr.Mtime.UnixNano()))*odd+st.Size)<<1 | 1
	}
	return attr
}

package pvfs

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"

	"golang.org/x/sys/unix"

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
	if err := statx(fd, flags, &st); err != nil {
		return zoidfs.Attr{}, err
	}
	id := make([]byte, 0, 256)
	id = binary.BigEndian.AppendUint16(id, st.Mode&unix.S_IFMT)
	// The root's device number differs from node to node, so it is left out.
	dev := deviceOf(&st)
	if dev != b.rootDev {
		id = binary.BigEndian.AppendUint64(id, dev)
	}
	// What tells this file from an earlier one with its inode number is the
	// generation in the kernel's own handle, or failing that the birth time.
	// On FUSE the kernel's handle lasts only while the inode is cached.
	var generation []byte
	if b.magic(fd, dev) != unix.FUSE_SUPER_MAGIC {
		var err error
		if generation, err = kernelHandle(fd); err != nil {
			return zoidfs.Attr{}, err
		}
	}
	id = append(id, generation...)
	if generation == nil && st.Mask&unix.STATX_BTIME != 0 {
		id = binary.BigEndian.AppendUint64(id, uint64(timeOf(st.Btime).UnixNano()))
	}

	var h zoidfs.Handle
	digest := sha256.Sum256(append(binary.BigEndian.AppendUint64(id, st.Ino), b.opts.Secret...))
	binary.BigEndian.PutUint64(h[:], st.Ino)
	copy(h[8:], digest[:])
	return b.attrOf(h, &st), nil
}

// magic returns the type of the file system that holds fd, on device dev.
func (b *Backend) magic(fd int, dev uint64) int64 {
	if dev == b.rootDev {
		return b.rootFS
	}
	var fs unix.Statfs_t
	if retry(func() error { return unix.Fstatfs(fd, &fs) }) != nil {
		return 0
	}
	return int64(fs.Type) //nolint:unconvert // narrower on some processors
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
		Handle: h, Ino: st.Ino, Mode: uint32(st.Mode), Nlink: st.Nlink, UID: st.Uid, GID: st.Gid,
		Size: int64(st.Size), Blocks: int64(st.Blocks),
		Atime: timeOf(st.Atime), Mtime: timeOf(st.Mtime), Ctime: timeOf(st.Ctime),
	}
	// A FUSE file system can answer from a cache of its own, which no flag gets past. MooseFS then gives
	// the old times of a file that another node has just rewritten.
	if b.rootFS != unix.FUSE_SUPER_MAGIC && time.Since(attr.Ctime) > settleTime && time.Since(attr.Mtime).Abs() > settleTime {
		const odd = 0x9e3779b97f4a7c15
		attr.Version = ((uint64(attr.Ctime.UnixNano())*odd+uint64(attr.Mtime.UnixNano()))*odd+st.Size)<<1 | 1
	}
	return attr
}

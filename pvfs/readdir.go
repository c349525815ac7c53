package pvfs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/zoidfs"
)

func (b *Backend) readDir(ctx context.Context, h zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	if limit < 1 {
		return nil, false, zoidfs.Errorf(unix.EINVAL, "a listing needs room for at least one entry")
	}
	if err := ctx.Err(); err != nil {
		return nil, false, err
	}
	at, err := b.acquire(h, forPath)
	if err != nil {
		return nil, false, err
	}
	defer b.release(at)
	if at.format != unix.S_IFDIR {
		return nil, false, unix.ENOTDIR
	}
	if cookie == 0 { // some file systems list a directory as it was when opened
		b.evict(h, func(d *descriptor) bool { return d.purpose == forRead })
	}
	dir, err := b.acquire(h, forRead)
	if err != nil {
		return nil, false, err
	}
	defer b.release(dir)
	listed, end, err := dir.list(cookie, min(limit, zoidfs.MaxDirEntries))
	if err != nil {
		return nil, false, err
	}
	entries := listed[:0]
	for _, e := range listed {
		if h == zoidfs.Root() && strings.HasPrefix(e.Name, turnPrefix) {
			continue
		}
		attr, err := b.look(dir, e.Name, 0)
		if errors.Is(err, unix.ENOENT) {
			b.refreshName(dir, e.Name)
			attr, err = b.look(dir, e.Name, 0)
		}
		switch {
		case err == nil:
			e.Attr = attr
		case errors.Is(err, unix.ENOENT):
			continue // removed meanwhile
		default:
			// As on any file system, the name is listed, and a stat of it tells what is wrong.
			e.Attr.Handle = sha256.Sum256(append(h[:], e.Name...))
		}
		entries = append(entries, e)
	}
	if len(entries) == 0 && !end { // all were removed meanwhile, and the caller needs a cookie
		return b.readDir(ctx, h, listed[len(listed)-1].Cookie, limit)
	}
	return entries, end, nil
}

// list returns names and cookies, and of the attributes the inode number and type.
func (d *descriptor) list(cookie uint64, limit int) (entries []zoidfs.DirEntry, end bool, err error) {
	// The layout of struct linux_dirent64.
	const offsetAt, lengthAt, typeAt, nameAt = 8, 16, 18, 19

	d.mu.Lock()
	defer d.mu.Unlock()
	if _, err := unix.Seek(d.fd, int64(cookie), io.SeekStart); err != nil {
		return nil, false, err
	}
	buf := bufpool.Get(512 + 40*limit)
	defer bufpool.Put(buf)
	for {
		var n int
		err := retry(func() (err error) {
			n, err = unix.Getdents(d.fd, buf.Bytes)
			return err
		})
		if err != nil || n == 0 {
			return entries, true, err
		}
		for rest := buf.Bytes[:n]; len(rest) > 0; {
			if len(entries) == limit {
				return entries, false, nil
			}
			record := rest[:binary.NativeEndian.Uint16(rest[lengthAt:])]
			rest = rest[len(record):]
			name, _, _ := bytes.Cut(record[nameAt:], []byte{0})
			if s := string(name); s != "." && s != ".." {
				entries = append(entries, zoidfs.DirEntry{
					Name: s, Cookie: binary.NativeEndian.Uint64(record[offsetAt:]),
					Attr: zoidfs.Attr{Ino: binary.NativeEndian.Uint64(record), Mode: uint32(record[typeAt]) << 12},
				})
			}
		}
	}
}

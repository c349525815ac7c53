package pvfs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// entriesPerHelper is how many entries of a listing make another thread worth starting.
const entriesPerHelper = 4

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
	// The client keeps the attributes that came with the first page. By a later page they could be old.
	fromListing := b.kind.ListsAttributes && dir.onRootFS && cookie == 0
	if fromListing {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
	}
	listed, end, err := dir.list(cookie, min(limit, zoidfs.MaxDirEntries))
	if err != nil {
		return nil, false, err
	}
	if end { // for as long as it is open, MooseFS answers lookups from this listing
		b.evict(h, func(d *descriptor) bool { return d == dir })
	}
	if len(listed) > 0 {
		cookie = listed[len(listed)-1].Cookie
	}
	if h == zoidfs.Root() {
		listed = slices.DeleteFunc(listed, func(e zoidfs.DirEntry) bool { return strings.HasPrefix(e.Name, turnPrefix) })
	}
	entries := b.gather(ctx, dir, listed, !fromListing && !b.isLocal(dir))
	if len(entries) == 0 && !end { // all were removed meanwhile, and the caller needs a cookie
		return b.readDir(ctx, h, cookie, limit)
	}
	return entries, end, nil
}

// gather fills in the attributes of entries, and returns those that have not been removed meanwhile. If each
// waits for a file server, several threads share the work.
func (b *Backend) gather(ctx context.Context, dir *descriptor, entries []zoidfs.DirEntry, waits bool) []zoidfs.DirEntry {
	how := scrutiny{
		fresh: rider.IsStatic(ctx),                     // these are kept until a refresh
		acl:   func(*zoidfs.Attr) bool { return true }, // ls -l asks for the list of every file
	}
	helpers := 0
	if waits {
		helpers = len(entries) / entriesPerHelper
	}
	b.spread(zoidfs.UserOf(ctx), len(entries), helpers, func(i int) {
		e := &entries[i]
		attr, err := b.look(dir, e.Name, how)
		if errors.Is(err, unix.ENOENT) {
			b.refreshName(dir, e.Name)
			attr, err = b.look(dir, e.Name, how)
		}
		switch {
		case err == nil:
			e.Attr = attr
		case errors.Is(err, unix.ENOENT):
			e.Name = ""
		default:
			// As on any file system, the name is listed, and a stat of it tells what is wrong.
			e.Attr.Handle = sha256.Sum256(slices.Concat(dir.handle[:], []byte(e.Name)))
		}
	})
	return slices.DeleteFunc(entries, func(e zoidfs.DirEntry) bool { return e.Name == "" })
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

package stack

import (
	"context"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// Walked is what one request has found along a path.
type Walked struct {
	Attrs []zoidfs.Attr // of the first names; it stops after any file that is no directory
	Stop  error         // why the next name has failed, if it has
	File  *File         // the last file, if it has been opened
}

// Walk looks names up one after the other. It fails if the first does, and with rider.ErrChanged if the I/O
// node takes no riders.
func (s *Stack) Walk(ctx context.Context, dir zoidfs.Handle, names []string) (Walked, error) {
	var w rider.Walk
	attrs, err := s.fs.Lookup(rider.WithWalk(ctx, &w), dir, names...)
	return Walked{Attrs: attrs, Stop: w.Stop}, err
}

// WalkAndOpen is Walk, and then Open if the last name is a regular file's, in one request. The bytes of a small
// file come along, into the cache. It truncates nothing. If the file cannot be opened, Open tells why.
func (s *Stack) WalkAndOpen(ctx context.Context, dir zoidfs.Handle, names []string, flags int) (Walked, error) {
	w := rider.Walk{Open: Access(flags) | zoidfs.Revalidate}
	if s.cache != nil && w.Open&zoidfs.MayRead != 0 && flags&syscall.O_TRUNC == 0 {
		room := bufpool.Get(rider.MaxHead)
		defer bufpool.Put(room)
		w.Room = room.Bytes
	}
	f, asked, session := s.newFile(zoidfs.Handle{}), time.Now(), s.recovery.Session()
	attrs, err := s.fs.Lookup(rider.WithWalk(f.withHold(ctx), &w), dir, names...)
	if err != nil || !w.Opened || attrs[len(attrs)-1].Nlink == 0 {
		f.letGo()
		return Walked{Attrs: attrs, Stop: w.Stop}, err
	}
	attr := &attrs[len(attrs)-1]
	f.handle = attr.Handle
	if _, err := s.register(ctx, f, true); err != nil {
		f.letGo()
		return Walked{}, err
	}
	if s.recovery.Session() != session { // the new session may have taken the others' holds before f was among them
		f.Release()
		return Walked{Attrs: attrs}, nil
	}
	s.notice(attr, asked, true, 0)
	f.entrust(ctx, Access(flags), &attr.UID)
	return Walked{Attrs: attrs, File: f}, nil
}

package shield

import (
	"context"
	"errors"
	"syscall"

	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// anonymous is a context that ends with its parent but has none of its values, so it has no user and no lease.
type anonymous struct{ context.Context }

func (anonymous) Value(any) any { return nil }

// Read implements [zoidfs.FS]. A user's first read of a file since the refresh does what an open would: it
// checks the permission and revalidates. The read itself is anonymous. With a user, the guard would check again
// every second, and with a lease, the block cache would revalidate for every new client.
func (s *Static) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	if !rider.IsStatic(ctx) {
		return s.FS.Read(ctx, h, req)
	}
	if _, err := req.Size(); err != nil {
		return 0, err
	}
	attr, err := s.open(ctx, h, req.NoWait)
	if err != nil {
		return 0, err
	}
	req = clip(req, attr.Size)
	read := func() (int64, error) { return s.FS.Read(anonymous{ctx}, h, req) }
	if !req.NoWait {
		return withHandle(ctx, s, h, read)
	}
	n, err := read()
	if errors.Is(err, syscall.ESTALE) {
		err = zoidfs.ErrWouldBlock // for the lookups that withHandle makes
	}
	return n, err
}

// open returns the attributes of a file, if the user in ctx may read it.
func (s *Static) open(ctx context.Context, h zoidfs.Handle, noWait bool) (zoidfs.Attr, error) {
	m := s.memory.Load()
	if !noWait {
		return s.getAttr(ctx, m, h, zoidfs.MayRead)
	}
	a, known := m.get(question{op: opGetAttr, user: userOf(ctx), handle: h, check: zoidfs.MayRead})
	if !known {
		return zoidfs.Attr{}, zoidfs.ErrWouldBlock
	}
	attr, _ := a.value.(zoidfs.Attr)
	return attr, a.err
}

// clip returns the part of a valid request that lies before size. A read that met the end of the file would
// make the block cache ask the back end whether the file has grown.
func clip(req *zoidfs.IO, size int64) *zoidfs.IO {
	if n := len(req.Extents); n == 0 || req.Extents[n-1].End() <= size {
		return req
	}
	clipped, data := *req, iovec.Over(req.Data)
	clipped.Extents, clipped.Data, clipped.Taker = nil, nil, nil // a taker expects all that was asked for
	for _, e := range req.Extents {
		if e.Offset >= size {
			break
		}
		e.Length = min(e.Length, size-e.Offset)
		clipped.Extents, clipped.Data = append(clipped.Extents, e), data.Take(clipped.Data, int(e.Length))
	}
	return &clipped
}

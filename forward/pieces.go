package forward

import (
	"context"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// A write that does not fit a frame travels as a pipeline of requests, its pieces. If
// one overtook another, a growing file would show a hole. So each piece names the one
// before it, and the server holds it back until that is done. Pieces that have waited
// are then written in one call, which keeps all servers of a striped back end busy.
//
// Apart from writeJoined, all of this runs on the connection's event loop.

// A piece is what a connection remembers of the latest write request in a slot.
type piece struct {
	id    uint64
	done  bool
	fault fault
	next  *job // the piece that waits for it
}

// startWrite submits a write request, unless it has to wait for an earlier piece.
func (c *conn) startWrite(j *job, refusal error) {
	if c.pieces == nil {
		c.pieces = new([slots]piece)
	}
	before := &c.pieces[j.req.after%slots]
	follows := j.req.after != 0 && before.id == j.req.after && j.req.after%slots != j.slot()
	c.pieces[j.slot()] = piece{id: j.id}
	switch {
	case refusal != nil || !follows:
		c.start(j, refusal)
	case before.done:
		c.start(j, before.fault.err())
	case before.next != nil:
		c.start(j, zoidfs.Errorf(syscall.EPROTO, "two writes follow request %d", before.id))
	default:
		before.next = j
	}
}

// endWrite follows the answer to j and to the pieces that are joined to it, and starts
// those that have arrived since.
func (c *conn) endWrite(j *job) {
	last := &c.pieces[j.slot()]
	last.done, last.fault = true, j.rep.fault
	for j.joined != nil {
		next := j.joined
		j.joined, j = nil, next
		c.ready = append(c.ready, j)
		last = &c.pieces[j.slot()]
		last.done, last.fault = true, j.rep.fault
	}
	first := last.next
	if first == nil {
		return
	}
	last.next = nil
	for j := first; ; j = j.joined {
		p := &c.pieces[j.slot()]
		if p.next == nil || p.next.ctx != j.ctx || p.next.req.handle != j.req.handle {
			break
		}
		j.joined, p.next = p.next, nil
	}
	c.start(first, last.fault.err())
}

// dropPieces frees the pieces that still wait when the connection ends.
func (c *conn) dropPieces() {
	if c.pieces != nil {
		for i := range c.pieces {
			c.pieces[i].next.free()
		}
	}
}

// writeJoined writes j and the pieces that are joined to it in one call.
func (j *job) writeJoined(ctx context.Context, fsys zoidfs.FS) (zoidfs.Receipt, error) {
	if j.joined == nil {
		return fsys.Write(ctx, j.req.handle, j.io(j.payload()))
	}
	if j.req.io.NoWait {
		return zoidfs.Receipt{}, zoidfs.ErrWouldBlock
	}
	all := zoidfs.IO{Time: j.req.io.Time}
	for p := j; p != nil; p = p.joined {
		if _, err := p.io(p.payload()).Size(); err != nil {
			return zoidfs.Receipt{}, err
		}
		all.Extents, all.Data = append(all.Extents, p.req.io.Extents...), append(all.Data, p.payload())
	}
	return fsys.Write(ctx, j.req.handle, &all)
}

package sharing

import (
	"context"
	"errors"
	"syscall"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// The methods in this file make one call on a file, under a grant if a rank has it open. Where a
// method accepts nil, that stands for a file that is not open.

// look makes a call that changes nothing, and makes it again if its grant has not lasted through it.
func (f *File) look(ctx context.Context, call func(grant) error) error {
	for {
		g, err := f.enter(ctx, claim.Reading)
		if err != nil {
			return err
		}
		err = call(g)
		lasted := g.Mode == claim.Idle || f.hasLasted(g)
		if f.leave(); lasted || err != nil {
			return err
		}
	}
}

func (f *File) hasLasted(g grant) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	g.gone = f.grant.gone
	return f.timeLeft(&g) > 0
}

// Read is [zoidfs.FS.Read]. Unless the file is cached, it passes the cache by.
func (f *File) Read(ctx context.Context, req *zoidfs.IO) (n int64, err error) {
	c := f.claims
	err = f.look(ctx, func(g grant) (err error) {
		switch {
		case g.Mode == claim.Idle || g.Mode == claim.Cached:
			n, err = c.top().Read(ctx, f.handle, req)
			return err
		case g.Epoch == 0: // an I/O node that gets a ticket does this by itself
			if _, err := c.node.GetAttr(ctx, f.handle, zoidfs.Revalidate); err != nil {
				return err
			}
		}
		return f.route(ctx, func(ctx context.Context) (err error) {
			n, err = c.node.Read(ctx, f.handle, req)
			return err
		})
	})
	return n, err
}

// GetAttr is [zoidfs.FS.GetAttr].
func (f *File) GetAttr(ctx context.Context, check zoidfs.Check) (attr zoidfs.Attr, err error) {
	err = f.look(ctx, func(grant) (err error) {
		attr, err = f.getAttr(ctx, check)
		return err
	})
	return attr, err
}

func (f *File) getAttr(ctx context.Context, check zoidfs.Check) (attr zoidfs.Attr, err error) {
	c := f.claims
	if c.cache != nil {
		return c.cache.GetAttr(ctx, f.handle, check)
	}
	return c.Router(c.node).GetAttr(ctx, f.handle, check)
}

// IsRanked reports whether a rank has the file open.
func (f *File) IsRanked() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.ranks > 0
}

// Write is [zoidfs.FS.Write]. Unless the file is cached, other ranks can read the bytes when it returns.
func (f *File) Write(ctx context.Context, req *zoidfs.IO) (receipt zoidfs.Receipt, err error) {
	err = f.claims.persist(ctx, func() error {
		g, err := f.enter(ctx, claim.Writing)
		if err != nil {
			return err
		}
		defer f.leave()
		if g.Mode == claim.Shared {
			if err := f.reserve(ctx, g, req.Extents); err != nil {
				return err // and this node's own recall can be answered meanwhile
			}
		}
		receipt, err = f.write(ctx, g, req)
		return err
	})
	return receipt, err
}

func (f *File) reserve(ctx context.Context, g grant, extents []zoidfs.Extent) error {
	if len(extents) == 0 {
		return nil
	}
	all := zoidfs.Extent{Offset: extents[0].Offset, Length: extents[len(extents)-1].End() - extents[0].Offset}
	if err := zoidfs.CheckExtent(all); err != nil {
		return err
	}
	answer, err := f.claims.node.Claim(ctx, f.handle, claim.Request{Ticket: g.Ticket, Verb: claim.Reserve, Extent: all})
	if err == nil && answer.Mode != claim.Shared || errors.Is(err, syscall.ENOSYS) {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.recall()
		return claim.Later("the file's home has forgotten the grant")
	}
	return err
}

func (f *File) write(ctx context.Context, g grant, req *zoidfs.IO) (zoidfs.Receipt, error) {
	c := f.claims
	if g.Mode == claim.Idle || g.Mode == claim.Cached {
		f.uncommitted.Store(true)
		if c.cache == nil {
			return c.Router(c.node).Write(ctx, f.handle, req)
		}
		return c.cache.Write(ctx, f.handle, req)
	}
	// A caller repeats a write that it has given up, which would undo another rank's write in between. So once the bytes
	// may show, the write goes on to its end.
	toTheEnd := context.WithoutCancel(ctx)
	if c.cache == nil {
		err := f.writeAndCommit(toTheEnd, *req)
		if err != nil {
			f.uncommitted.Store(true)
		}
		return zoidfs.Receipt{}, err
	}
	receipt, err := c.cache.Write(ctx, f.handle, req)
	if err == nil && g.Mode == claim.Shared {
		var now []zoidfs.Receipt
		if err = c.cache.WriteBack(toTheEnd, f.handle); err == nil {
			now, err = c.cache.Null(toTheEnd, f.handle)
		}
		if err == nil && !now[0].Doubts(receipt.Span) { // or else the commit tells why the write-back has failed
			return receipt, nil
		}
	}
	if err != nil {
		return receipt, err
	}
	return receipt, c.cache.Commit(toTheEnd, f.handle, receipt.Span)
}

// writeAndCommit serves a node without a cache, where only the caller has the bytes to send them again.
func (f *File) writeAndCommit(ctx context.Context, req zoidfs.IO) error {
	below := f.claims.Router(f.claims.node)
	for req.Verifier = 0; ; {
		receipt, err := below.Write(ctx, f.handle, &req)
		if err == nil {
			err = below.Commit(ctx, f.handle, receipt.Span)
		}
		if !errors.Is(err, zoidfs.ErrLost) {
			return err
		}
	}
}

// Commit is [zoidfs.FS.Commit], except that it leaves mirrored bytes in the I/O nodes' memory.
func (f *File) Commit(ctx context.Context, mine zoidfs.Span) error {
	if c := f.claims; c.cache != nil {
		return c.cache.Commit(ctx, f.handle, mine)
	}
	return f.claims.node.Commit(f.mirrored(ctx), f.handle, mine) // the writes in mine have gone the ordinary way
}

// Alone makes a call that changes the file on the back end, while no other node uses it.
func (f *File) Alone(ctx context.Context, call func() error) error {
	if f == nil {
		return call()
	}
	if _, err := f.enter(ctx, claim.Alone); err != nil {
		return err
	}
	defer f.leave()
	return call()
}

// StoreAll comes before a call that looks at the file on the back end. It has the other holders' bytes stored.
func (f *File) StoreAll(ctx context.Context) error {
	if f == nil {
		return nil
	}
	return f.look(ctx, func(g grant) error {
		if g.Mode != claim.Shared {
			return nil
		}
		return f.claims.Router(f.claims.node).Commit(ctx, f.handle, zoidfs.Span{})
	})
}

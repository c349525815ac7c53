package forward

import (
	"cmp"
	"context"
	"slices"
	"syscall"

	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

var errBadReply = zoidfs.Errorf(syscall.EPROTO, "the I/O node's reply does not fit the request")

// Null implements [zoidfs.FS]. Without files it is a plain round trip.
func (c *Client) Null(ctx context.Context, files ...zoidfs.Handle) (receipts []zoidfs.Receipt, err error) {
	for {
		part := files[len(receipts):min(len(files), len(receipts)+maxPolled)]
		want := len(receipts) + len(part)
		err := c.do(ctx, opNull, func(k *call) { k.req.files = part }, func(r *reply) { receipts = append(receipts, r.receipts...) })
		switch {
		case err != nil:
			return nil, err
		case len(receipts) != want:
			return nil, errBadReply
		case want == len(files):
			return receipts, nil
		}
	}
}

// doAttr makes a call whose result is one file's attributes.
func (c *Client) doAttr(ctx context.Context, o op, prepare func(*call)) (attr zoidfs.Attr, err error) {
	err = c.do(ctx, o, prepare, func(r *reply) { attr = r.attr })
	return attr, err
}

// GetAttr implements [zoidfs.FS].
func (c *Client) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	return c.doAttr(ctx, opGetAttr, func(k *call) { k.req.handle, k.req.check = h, check })
}

// SetAttr implements [zoidfs.FS].
func (c *Client) SetAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (zoidfs.Attr, error) {
	return c.doAttr(ctx, opSetAttr, func(k *call) { k.req.handle, k.req.set = h, set })
}

// Lookup implements [zoidfs.FS].
func (c *Client) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) (attrs []zoidfs.Attr, err error) {
	if err := zoidfs.CheckWalk(names); err != nil {
		return nil, err
	}
	if w := rider.WalkOf(ctx); w != nil {
		attrs, err = c.walk(ctx, w, dir, names)
	} else {
		err = c.do(ctx, opLookup, func(k *call) { k.req.handle, k.req.names = dir, names }, func(r *reply) { attrs = r.attrs })
	}
	if err == nil && (len(attrs) == 0 || len(attrs) > len(names)) {
		return nil, errBadReply
	}
	return attrs, err
}

// Readlink implements [zoidfs.FS].
func (c *Client) Readlink(ctx context.Context, h zoidfs.Handle) (target string, err error) {
	err = c.do(ctx, opReadlink, func(k *call) { k.req.handle = h }, func(r *reply) { target = r.text })
	return target, err
}

// Append implements [zoidfs.FS].
func (c *Client) Append(ctx context.Context, h zoidfs.Handle, data []byte) (offset int64, err error) {
	if err := zoidfs.CheckAppend(data); err != nil {
		return 0, err
	}
	err = c.do(ctx, opAppend, func(k *call) { k.req.handle, k.data = h, append(k.data, data) }, func(r *reply) { offset = r.offset })
	return offset, err
}

// Commit implements [zoidfs.FS].
func (c *Client) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	return c.do(ctx, opCommit, func(k *call) { k.req.handle, k.req.span = h, mine }, nil)
}

// Resize implements [zoidfs.FS].
func (c *Client) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	return c.do(ctx, opResize, func(k *call) { k.req.handle, k.req.size = h, size }, nil)
}

// Create implements [zoidfs.FS].
func (c *Client) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (attr zoidfs.Attr, created bool, err error) {
	if err := zoidfs.CheckName(at.Name); err != nil {
		return attr, false, err
	}
	err = c.do(ctx, opCreate, func(k *call) { k.req.at, k.req.how = at, how }, func(r *reply) { attr, created = r.attr, r.flag })
	return attr, created, err
}

// Mkdir implements [zoidfs.FS].
func (c *Client) Mkdir(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	return c.makeName(ctx, opMkdir, at, how)
}

// makeName makes a call that has the arguments of a mkdir.
func (c *Client) makeName(ctx context.Context, o op, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	if err := zoidfs.CheckName(at.Name); err != nil {
		return zoidfs.Attr{}, err
	}
	return c.doAttr(ctx, o, func(k *call) { k.req.at, k.req.how = at, how })
}

// Symlink implements [zoidfs.FS].
func (c *Client) Symlink(ctx context.Context, at zoidfs.Name, target string) (zoidfs.Attr, error) {
	if err := cmp.Or(zoidfs.CheckName(at.Name), zoidfs.CheckTarget(target)); err != nil {
		return zoidfs.Attr{}, err
	}
	return c.doAttr(ctx, opSymlink, func(k *call) { k.req.at, k.req.target = at, target })
}

// Link implements [zoidfs.FS].
func (c *Client) Link(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	if err := zoidfs.CheckName(at.Name); err != nil {
		return zoidfs.Attr{}, err
	}
	return c.doAttr(ctx, opLink, func(k *call) { k.req.handle, k.req.at = h, at })
}

// Remove implements [zoidfs.FS].
func (c *Client) Remove(ctx context.Context, at zoidfs.Name, dir bool) (u zoidfs.Unlinked, err error) {
	if err := zoidfs.CheckName(at.Name); err != nil {
		return u, err
	}
	err = c.do(ctx, opRemove, func(k *call) { k.req.at, k.req.isDir = at, dir }, func(r *reply) { u = r.unlinked })
	return u, err
}

// Rename implements [zoidfs.FS].
func (c *Client) Rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) (moved zoidfs.Handle, u zoidfs.Unlinked, err error) {
	if err := cmp.Or(zoidfs.CheckName(from.Name), zoidfs.CheckName(to.Name)); err != nil {
		return moved, u, err
	}
	err = c.do(ctx, opRename, func(k *call) { k.req.at, k.req.to, k.req.flags = from, to, flags },
		func(r *reply) { moved, u = r.moved, r.unlinked })
	return moved, u, err
}

// ReadDir implements [zoidfs.FS].
func (c *Client) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) (entries []zoidfs.DirEntry, end bool, err error) {
	err = c.do(ctx, opReadDir, func(k *call) {
		k.req.handle, k.req.cookie, k.req.limit = dir, cookie, uint32(min(max(limit, 0), zoidfs.MaxDirEntries))
	}, func(r *reply) { entries, end = r.entries, r.flag })
	// A name such as "../x" would lead whoever copies the tree out of it.
	badName := func(e zoidfs.DirEntry) bool { return zoidfs.CheckName(e.Name) != nil }
	if err == nil && (len(entries) > limit || len(entries) == 0 && !end || slices.ContainsFunc(entries, badName)) {
		return nil, false, errBadReply
	}
	return entries, end, err
}

// StatFS implements [zoidfs.FS].
func (c *Client) StatFS(ctx context.Context, h zoidfs.Handle) (st zoidfs.StatFS, err error) {
	err = c.do(ctx, opStatFS, func(k *call) { k.req.handle = h }, func(r *reply) { st = r.statFS })
	return st, err
}

// Lock implements [zoidfs.FS]. Locks belong to the session.
func (c *Client) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (conflict zoidfs.Lock, err error) {
	err = c.do(ctx, opLock, func(k *call) { k.req.handle, k.req.lock = h, lock }, func(r *reply) { conflict = r.lock })
	return conflict, err
}

// Evict implements [zoidfs.Evicter].
func (c *Client) Evict(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent) error {
	return c.do(ctx, opEvict, func(k *call) { k.req.handle, k.req.extent = h, e }, nil)
}

// Status returns the node's description of itself, in JSON.
func (c *Client) Status(ctx context.Context) (status []byte, err error) {
	err = c.do(ctx, opStatus, func(*call) {}, func(r *reply) { status = []byte(r.text) })
	return status, err
}

// Drain has the node store all that it has cached, for every client.
func (c *Client) Drain(ctx context.Context) error {
	return c.do(ctx, opDrain, func(*call) {}, nil)
}

package forward

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// This file carries what package rider describes, and the commit that rides on a write.

// riders holds the arguments that featureRiders adds to a request.
type riders struct {
	path    []step
	wantDir bool // the reply is to describe the directories
	static  bool

	walk bool
	open zoidfs.Check
	head uint32 // the most bytes of an opened file in the reply
}

// A step of a path expects the root's handle for a name that is free, since no name leads to the root.
type step struct {
	at   zoidfs.Name
	want zoidfs.Handle
}

func (c *codec) step(s *step) {
	c.record(func() {
		c.name(&s.at)
		c.handle(&s.want)
	})
}

func (c *codec) riders(r *request) {
	d := r.op.definition()
	if d.class == reads && d.subject == files {
		c.flag(&r.static)
	}
	if d.checksPath {
		list(c, &r.path, rider.MaxSteps, "steps", (*codec).step)
		c.flag(&r.wantDir)
	}
	if d.addedArguments != nil {
		d.addedArguments(c, r, featureRiders)
	}
}

// needsRiders reports whether the request would mean something else without its riders.
func (r *riders) needsRiders() bool { return len(r.path) > 0 || r.walk }

// cost returns the credit that the riders take, beyond their bytes in the header and the payload.
func (r *riders) cost() int {
	if !r.wantDir && len(r.path) == 0 {
		return 0
	}
	return attrSize * (len(r.path) + 2)
}

// TakesRiders reports whether the latest I/O node can join several calls in one request.
func (c *Client) TakesRiders() bool { return featureSet(c.features.Load()).has(featureRiders) }

// addRiders puts into a request what its context asks for.
func addRiders(ctx context.Context, req *request) error {
	req.static = rider.IsStatic(ctx)
	if !req.op.definition().checksPath {
		return nil
	}
	p := rider.PathOf(ctx)
	if p == nil {
		return nil
	}
	if len(p.Steps) > rider.MaxSteps {
		return rider.ErrChanged
	}
	req.path, req.wantDir = make([]step, len(p.Steps)), req.op.mutates()
	for i, s := range p.Steps {
		if req.path[i].at = s.At; s.Attr != nil {
			req.path[i].want = s.Attr.Handle
		}
	}
	return nil
}

// walk is Lookup with a rider.
func (c *Client) walk(ctx context.Context, w *rider.Walk, dir zoidfs.Handle, names []string) (attrs []zoidfs.Attr, err error) {
	room := w.Room[:min(len(w.Room), rider.MaxHead)]
	err = c.do(ctx, opLookup, func(k *call) {
		k.req.handle, k.req.names, k.data = dir, names, append(k.data, room)
		k.req.walk, k.req.open, k.req.head = true, w.Open, uint32(len(room))
	}, func(r *reply) {
		attrs, w.Stop, w.Head = r.attrs, r.stop.err(), room[:r.payload]
		w.Opened = r.opened && w.Open != 0 && len(attrs) == len(names)
	})
	return attrs, err
}

// serveWithRiders makes the request's call on the server.
func (j *job) serveWithRiders(fsys zoidfs.FS) error {
	ctx, err := j.withTicket(j.ctx)
	if err != nil {
		return err
	}
	if j.req.static {
		ctx = rider.WithStatic(ctx)
	}
	dirs, err := j.checkPath(ctx, fsys)
	if err == nil {
		err = j.req.op.definition().serve(ctx, fsys, j)
	}
	if err != nil || !j.req.wantDir || !j.req.op.mutates() {
		return err
	}
	changed := []zoidfs.Handle{j.req.at.Dir}
	if j.req.to.Name != "" && j.req.to.Dir != j.req.at.Dir {
		changed = append(changed, j.req.to.Dir)
	}
	dirs = slices.DeleteFunc(dirs, func(attr zoidfs.Attr) bool { return slices.Contains(changed, attr.Handle) })
	for _, h := range changed {
		if attr, err := fsys.GetAttr(ctx, h, 0); err == nil { // the client can do without
			dirs = append(dirs, attr)
		}
	}
	j.rep.dirs = dirs
	return nil
}

// checkPath returns the directories on the request's path. Whatever is wrong with the path, the client will
// find when it looks for itself.
func (j *job) checkPath(ctx context.Context, fsys zoidfs.FS) (dirs []zoidfs.Attr, err error) {
	for _, s := range j.req.path {
		attrs, err := fsys.Lookup(ctx, s.at.Dir, s.at.Name)
		switch {
		case s.want == zoidfs.Root() && errors.Is(err, syscall.ENOENT):
		case err != nil || attrs[0].Handle != s.want:
			j.checkBackEnd(err)
			return nil, rider.ErrChanged
		case attrs[0].IsDir() && s.at != j.req.at && s.at != j.req.to:
			dirs = append(dirs, attrs[0])
		}
	}
	return dirs, nil
}

// walk serves a lookup with a rider. It takes one name at a time, so that clients with different paths can
// share the lookups of the directories that those have in common.
func (j *job) walk(ctx context.Context, fsys zoidfs.FS) error {
	if err := zoidfs.CheckWalk(j.req.names); err != nil {
		return err
	}
	last := zoidfs.Attr{Handle: j.req.handle}
	for i, name := range j.req.names {
		if i > 0 && !last.IsDir() {
			return nil
		}
		attrs, err := fsys.Lookup(ctx, last.Handle, name)
		if err != nil && i == 0 {
			return err
		}
		if err != nil {
			j.checkBackEnd(err)
			j.rep.stop = faultOf(err)
			return nil
		}
		last = attrs[0]
		j.rep.attrs = append(j.rep.attrs, last)
	}
	if j.req.open != 0 && last.IsRegular() {
		j.open(ctx, fsys, &j.rep.attrs[len(j.rep.attrs)-1])
	}
	return nil
}

// open opens the file at the end of a walk. If that fails, the client's own try will tell it why.
func (j *job) open(ctx context.Context, fsys zoidfs.FS, found *zoidfs.Attr) {
	var err error
	h := found.Handle
	if j.rep.attr, err = fsys.GetAttr(ctx, h, j.req.open); err != nil || j.hold(h) != nil {
		return
	}
	j.rep.attr.NoACL = found.NoACL
	*found, j.rep.opened = j.rep.attr, true
	if size := j.rep.attr.Size; size > 0 && size <= int64(j.req.room()) {
		if n, err := fsys.Read(ctx, h, zoidfs.At(j.room()[:size], 0)); err == nil {
			j.rep.payload = int(n)
		}
	}
}

// write serves a write and the pieces that are joined to it, and commits them if one asks for that.
func (j *job) write(ctx context.Context, fsys zoidfs.FS) (zoidfs.Receipt, error) {
	commit := false
	for p := j; p != nil; p = p.joined {
		commit = commit || p.req.io.Commit
	}
	if commit && j.req.io.NoWait {
		return zoidfs.Receipt{}, zoidfs.ErrWouldBlock
	}
	receipt, err := j.writeJoined(ctx, fsys)
	if err != nil || !commit {
		return receipt, err
	}
	if err := fsys.Commit(ctx, j.req.handle, receipt.Span); err != nil {
		return zoidfs.Receipt{}, err
	}
	if now, err := fsys.Null(ctx, j.req.handle); err == nil && now[0].Verifier == receipt.Verifier {
		receipt.Stable, receipt.Failed = now[0].Stable, now[0].Failed
	}
	return receipt, nil
}

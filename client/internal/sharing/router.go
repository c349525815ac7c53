package sharing

import (
	"cmp"
	"context"
	"time"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/zoidfs"
)

// A router stands below the cache, and adds tickets to its calls on files that are shared, synced or mirrored.
type router struct {
	layer.Passthrough
	claims *Claims
	clock  zoidfs.Clock
}

// Router returns the layer on which the cache must stand.
func (c *Claims) Router(node Node) zoidfs.FS { return router{layer.Pass(node), c, node} }

// Now implements [zoidfs.Clock].
func (r router) Now() time.Time { return r.clock.Now() }

// find returns a file whose calls may need tickets, or nil.
func (r router) find(h zoidfs.Handle) *File {
	if r.claims.ticketed.Load() == 0 {
		return nil
	}
	return r.claims.Find(h)
}

// ticket returns a new ticket for a call, if it needs one.
func (f *File) ticket() (t claim.Ticket, needed bool) {
	if f == nil {
		return t, false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if t = f.grant.Ticket; f.grant.needsTickets() {
		t.Serial = f.claims.serial.Add(1)
		return t, true
	}
	return t, false
}

// route makes a call with a ticket for as long as the grant lasts, and without one after that.
func (f *File) route(ctx context.Context, call func(context.Context) error) error {
	if f == nil {
		return call(ctx)
	}
	return f.claims.persist(ctx, func() error {
		ticket, needed := f.ticket()
		if !needed {
			return call(ctx)
		}
		err := call(claim.WithTicket(ctx, ticket))
		if claim.IsLater(err) {
			err = cmp.Or(f.confirm(ctx), err)
		}
		return err
	})
}

// Null implements [zoidfs.FS]. It waits for no home: the cache asks again.
func (r router) Null(ctx context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	receipts, err := r.FS.Null(ctx, files...)
	for i := 0; i < len(receipts) && err == nil; i++ {
		if ticket, needed := r.find(files[i]).ticket(); needed && ticket.Mode == claim.Shared {
			var own []zoidfs.Receipt
			own, err = r.FS.Null(claim.WithTicket(ctx, ticket), files[i])
			copy(receipts[i:], own)
		}
	}
	if err != nil {
		return nil, err
	}
	return receipts, nil
}

// GetAttr implements [zoidfs.FS].
func (r router) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (attr zoidfs.Attr, err error) {
	err = r.find(h).route(ctx, func(ctx context.Context) (err error) {
		attr, err = r.FS.GetAttr(ctx, h, check)
		return err
	})
	return attr, err
}

// Read implements [zoidfs.FS].
func (r router) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (n int64, err error) {
	err = r.find(h).route(ctx, func(ctx context.Context) (err error) {
		n, err = r.FS.Read(ctx, h, req)
		return err
	})
	return n, err
}

// Write implements [zoidfs.FS].
func (r router) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (receipt zoidfs.Receipt, err error) {
	f := r.find(h)
	if _, needed := f.ticket(); needed {
		f.sending.Lock()
		defer f.sending.Unlock()
	}
	ctx = f.mirrored(ctx)
	err = f.route(ctx, func(ctx context.Context) (err error) {
		receipt, err = r.FS.Write(ctx, h, req)
		return err
	})
	if claim.TicketOf(ctx).Mode == claim.Mirrored && err == nil && !receipt.Empty() {
		r.claims.unmirrored.Do(func() {
			r.claims.log.Warn("the I/O node has no partner to mirror a file on, so its close waits for the back end; this is logged once")
		})
	}
	return receipt, err
}

// Commit implements [zoidfs.FS].
func (r router) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	f := r.find(h)
	return f.route(f.mirrored(ctx), func(ctx context.Context) error { return r.FS.Commit(ctx, h, mine) })
}

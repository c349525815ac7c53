package home

import (
	"context"
	"errors"
	"sync"
	"syscall"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// atHome makes a call of a shared holder on the file's home, which may be this node.
func (l *Layer) atHome(ctx context.Context, h zoidfs.Handle, writing bool, call func(context.Context, zoidfs.FS) error) error {
	ticket := claim.TicketOf(ctx)
	t, err := l.termOf(ctx, ticket.Epoch)
	if err != nil {
		return err
	}
	home := t.homeOf(h)
	switch {
	case home.ID == t.self:
		return t.table.serve(ctx, h, writing, call)
	case ticket.Relayed:
		return errNotHome
	}
	ticket.Relayed = true
	return t.relay(claim.WithTicket(ctx, ticket), home, func(ctx context.Context, peer *forward.Client) error {
		err := call(ctx, peer)
		if path, known := l.cfg.Backend.Path(h); known && errors.Is(err, syscall.ESTALE) {
			if _, err := peer.Claim(ctx, h, claim.Request{Ticket: ticket, Verb: claim.Locate, Path: path}); err != nil {
				return err
			}
			return call(ctx, peer)
		}
		return err
	})
}

// salt sets the verifiers of an epoch's shared writes apart from all others, so that their writers send them again
// when the epoch is over. The client's own node mixes it in.
func salt(ticket claim.Ticket) uint64 {
	if ticket.Relayed {
		return 0
	}
	return scramble(ticket.Epoch)
}

// turn returns the lock that keeps a synced write from being read before it is stored. Another node's write could
// otherwise come after that read, and before the write lands.
func (l *Layer) turn(h zoidfs.Handle) *sync.RWMutex { return &l.turns[h[len(h)-1]] }

// Null implements [zoidfs.FS].
func (l *Layer) Null(ctx context.Context, files ...zoidfs.Handle) (receipts []zoidfs.Receipt, err error) {
	ticket := claim.TicketOf(ctx)
	if ticket.Mode != claim.Shared || len(files) != 1 {
		return l.FS.Null(ctx, files...)
	}
	err = l.atHome(ctx, files[0], false, func(ctx context.Context, home zoidfs.FS) (err error) {
		receipts, err = home.Null(ctx, files...)
		return err
	})
	if err != nil {
		return nil, err
	}
	receipts[0].Verifier ^= salt(ticket)
	return receipts, nil
}

// GetAttr implements [zoidfs.FS].
func (l *Layer) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (attr zoidfs.Attr, err error) {
	switch claim.TicketOf(ctx).Mode {
	case claim.Shared:
		err = l.atHome(ctx, h, false, func(ctx context.Context, home zoidfs.FS) (err error) {
			attr, err = home.GetAttr(ctx, h, check)
			return err
		})
		return attr, err
	case claim.Synced:
		l.turn(h).RLock()
		defer l.turn(h).RUnlock()
		return l.FS.GetAttr(ctx, h, check|zoidfs.Revalidate)
	}
	if check&zoidfs.Revalidate != 0 { // it opens the file, or looks for other nodes' writes
		if err := l.admitUnaware(ctx, false); err != nil {
			return attr, err
		}
	}
	return l.FS.GetAttr(ctx, h, check)
}

// Read implements [zoidfs.FS].
func (l *Layer) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (n int64, err error) {
	switch mode := claim.TicketOf(ctx).Mode; {
	case mode != claim.Shared && mode != claim.Synced:
		if err := l.admitUnaware(ctx, req.NoWait); err != nil {
			return 0, err
		}
		return l.FS.Read(ctx, h, req)
	case req.NoWait:
		return 0, zoidfs.ErrWouldBlock
	case mode == claim.Synced:
		l.turn(h).RLock()
		defer l.turn(h).RUnlock()
		if _, err := l.FS.GetAttr(ctx, h, zoidfs.Revalidate); err != nil {
			return 0, err
		}
		return l.FS.Read(ctx, h, req)
	}
	err = l.atHome(ctx, h, false, func(ctx context.Context, home zoidfs.FS) (err error) {
		n, err = home.Read(ctx, h, req)
		return err
	})
	return n, err
}

// Write implements [zoidfs.FS].
func (l *Layer) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (receipt zoidfs.Receipt, err error) {
	ticket := claim.TicketOf(ctx)
	switch {
	case ticket.Mode != claim.Shared && ticket.Mode != claim.Synced:
		if err := l.admitUnaware(ctx, req.NoWait); err != nil {
			return receipt, err
		}
		return l.FS.Write(ctx, h, req)
	case req.NoWait:
		return receipt, zoidfs.ErrWouldBlock
	case ticket.Mode == claim.Synced:
		l.turn(h).Lock()
		defer l.turn(h).Unlock()
		if receipt, err = l.FS.Write(ctx, h, req); err != nil {
			return receipt, err
		}
		return receipt, l.FS.Commit(ctx, h, receipt.Span)
	}
	plain := *req
	plain.Commit = false // the server commits after this call
	err = l.atHome(ctx, h, true, func(ctx context.Context, home zoidfs.FS) (err error) {
		receipt, err = home.Write(ctx, h, &plain)
		return err
	})
	receipt.Verifier ^= salt(ticket)
	return receipt, err
}

// Commit implements [zoidfs.FS].
func (l *Layer) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	ticket := claim.TicketOf(ctx)
	if ticket.Mode != claim.Shared {
		return l.FS.Commit(ctx, h, mine)
	}
	mine.Verifier ^= salt(ticket)
	return l.atHome(ctx, h, false, func(ctx context.Context, home zoidfs.FS) error { return home.Commit(ctx, h, mine) })
}

// Append implements [zoidfs.FS].
func (l *Layer) Append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	if err := l.admitUnaware(ctx, false); err != nil {
		return 0, err
	}
	return l.FS.Append(ctx, h, data)
}

// Resize implements [zoidfs.FS].
func (l *Layer) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	if err := l.admitUnaware(ctx, false); err != nil {
		return err
	}
	return l.FS.Resize(ctx, h, size)
}

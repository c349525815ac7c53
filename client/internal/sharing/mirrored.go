package sharing

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// mirroring is what a file's write-backs and commits say when they ask for a second I/O node in place of the back end.
type mirroring struct {
	on             bool
	group, session uint64 // see claim.Ticket.Group
}

// Mirror has the file's writes mirrored from now until its last close, unless it is shared or synced. Group is 0, or
// names the collective open whose members write different bytes of it.
func (f *File) Mirror(group uint64) {
	session, _ := f.claims.node.Assured()
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.mirroring.on {
		f.claims.ticketed.Add(1)
	} else if f.mirroring.group != group { // its openings share the cached bytes
		group = 0
	}
	f.mirroring = mirroring{true, group, session}
}

// IsMirrored reports whether a commit may leave bytes in the I/O nodes' memory.
func (f *File) IsMirrored() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mirroring.on
}

// mirrored returns the context for a write or a commit. The file may be nil. A grant's ticket replaces this one.
func (f *File) mirrored(ctx context.Context) context.Context {
	if f == nil {
		return ctx
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if m := f.mirroring; m.on && (f.grant.Mode == claim.Idle || f.grant.Mode == claim.Cached) {
		return claim.WithTicket(ctx, claim.Ticket{Holder: f.claims.holder, Serial: m.session, Mode: claim.Mirrored, Group: m.group})
	}
	return ctx
}

// AwaitStored returns when the back end has all that has been mirrored of a file, which need not be open. It fails with
// ErrDropped if bytes may have been dropped since a time by the node's clock.
func (c *Claims) AwaitStored(ctx context.Context, h zoidfs.Handle, since time.Time) error {
	switch _, err := c.node.Claim(ctx, h, claim.Request{Verb: claim.AwaitStored, Since: since.UnixNano()}); {
	case errors.Is(err, syscall.ENOSYS): // the node mirrors nothing
		return nil
	case errors.Is(err, syscall.ENODATA):
		return fmt.Errorf("%w: %s", ErrDropped, err.Error())
	default:
		return err
	}
}

// ErrDropped says that mirrored bytes will never reach the back end. It matches EIO.
var ErrDropped = zoidfs.Errorf(syscall.EIO, "bytes that were written may be lost")

package mirror

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Layer stands above an I/O node's cache. It mirrors the writes that ask for that, and keeps every other call from
// missing mirrored bytes or overtaking them.
type Layer struct {
	layer.Passthrough
	store  *Store
	direct zoidfs.FS
}

// NewLayer returns the layer for a node.
func NewLayer(s *Store, n *Node) *Layer {
	l := &Layer{layer.Pass(n.Cached), s, n.Direct}
	l.Relay = func(ctx context.Context, call layer.Call) error {
		for _, h := range [...]*zoidfs.Handle{call.Source, call.Target} {
			if h != nil {
				if err := l.await(ctx, *h); err != nil {
					return err
				}
			}
		}
		if call.Altered != nil { // like SetAttr, it passes the cache by
			if entries, err := s.entriesOf(ctx, *call.Altered, false); err != nil {
				return err
			} else if len(entries) > 0 {
				return call.Make(ctx, n.Direct)
			}
		}
		return call.Make(ctx, n.Cached)
	}
	return l
}

func (l *Layer) await(ctx context.Context, h zoidfs.Handle) error {
	return l.store.awaitFile(ctx, h, false, nil)
}

// Claim implements [claim.Claimer], for the one verb that concerns mirrors.
func (l *Layer) Claim(ctx context.Context, h zoidfs.Handle, req claim.Request) (claim.Answer, error) {
	if req.Verb != claim.AwaitStored {
		return claim.Answer{}, syscall.ENOSYS
	}
	if err := l.await(ctx, h); err != nil {
		return claim.Answer{}, err
	}
	return claim.Answer{}, l.store.checkLosses(h, req.Since)
}

// Write implements [zoidfs.FS]. The receipt of a write that has been mirrored has an empty span.
func (l *Layer) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	s, ticket := l.store, claim.TicketOf(ctx)
	if ticket.Mode == claim.Mirrored {
		if _, err := req.Size(); err != nil {
			return zoidfs.Receipt{}, err
		}
		if req.NoWait {
			return zoidfs.Receipt{}, zoidfs.ErrWouldBlock
		}
		switch err := s.mirror(ctx, h, ticket.Group, req); {
		case err == nil:
			receipts, err := l.Null(ctx, h)
			if err != nil {
				return zoidfs.Receipt{}, err
			}
			return receipts[0], nil
		case !errors.Is(err, errUnmirrored):
			return zoidfs.Receipt{}, err
		}
	}
	if err := s.awaitFile(ctx, h, req.NoWait, func(e entry) bool { return s.isFellows(e, ticket.Group) }); err != nil {
		return zoidfs.Receipt{}, err
	}
	defer s.noteOrdinary(h)
	return l.FS.Write(ctx, h, req)
}

// Commit implements [zoidfs.FS]. A mirrored one answers only for the writes that have gone the ordinary way.
func (l *Layer) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	if claim.TicketOf(ctx).Mode != claim.Mirrored {
		if err := l.await(ctx, h); err != nil {
			return err
		}
	} else if entries, err := l.store.entriesOf(ctx, h, false); err != nil || len(entries) > 0 && mine.Empty() {
		return err // storing the log will sync a change of size too
	}
	return l.FS.Commit(ctx, h, mine)
}

// Read implements [zoidfs.FS].
func (l *Layer) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	if err := l.store.awaitFile(ctx, h, req.NoWait, nil); err != nil {
		return 0, err
	}
	return l.FS.Read(ctx, h, req)
}

// Append implements [zoidfs.FS].
func (l *Layer) Append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	if err := l.await(ctx, h); err != nil {
		return 0, err
	}
	return l.FS.Append(ctx, h, data)
}

// Resize implements [zoidfs.FS].
func (l *Layer) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	if err := l.await(ctx, h); err != nil {
		return err
	}
	return l.FS.Resize(ctx, h, size)
}

// Lock implements [zoidfs.FS]. A lock is released even if the file cannot be stored, and the call says so.
func (l *Layer) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (conflict zoidfs.Lock, err error) {
	var unstored error
	if !lock.Test && !claim.IsRetake(ctx) {
		if unstored = l.await(ctx, h); unstored != nil && lock.Type != zoidfs.Unlock {
			return conflict, unstored
		}
	}
	conflict, err = l.FS.Lock(ctx, h, lock)
	return conflict, cmp.Or(err, unstored)
}

// Evict implements [zoidfs.Evicter].
func (l *Layer) Evict(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent) error {
	if err := l.await(ctx, h); err != nil {
		return err
	}
	return zoidfs.Evict(ctx, l.FS, h, e)
}

// GetAttr implements [zoidfs.FS]. An open waits until the file is stored, so it can be read even if it is then removed.
func (l *Layer) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if h == zoidfs.Root() || check&zoidfs.Revalidate == 0 && l.store.isShutOut() {
		return l.FS.GetAttr(ctx, h, check)
	}
	if check&zoidfs.Revalidate != 0 {
		if err := l.await(ctx, h); err != nil {
			return zoidfs.Attr{}, err
		}
	}
	entries, err := l.store.entriesOf(ctx, h, false)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	return l.store.describe(ctx, entries, func() (zoidfs.Attr, error) { return l.FS.GetAttr(ctx, h, check) })
}

// correct makes attributes from a call that began at asked show the file's logs. One may have ended since.
func (l *Layer) correct(ctx context.Context, attr *zoidfs.Attr, asked time.Time) error {
	s, h := l.store, attr.Handle
	if !attr.IsRegular() || s.isShutOut() {
		return nil
	}
	entries, err := s.entriesOf(ctx, h, false)
	if err != nil || len(entries) == 0 && s.closedAt[h[len(h)-1]].Load() < int64(asked.Sub(s.born)) {
		return err
	}
	now, err := s.describe(ctx, entries, func() (zoidfs.Attr, error) { return l.FS.GetAttr(ctx, h, 0) })
	if err == nil {
		attr.Size, attr.Blocks, attr.Mtime, attr.Version = now.Size, now.Blocks, now.Mtime, now.Version
	}
	if errors.Is(err, syscall.ESTALE) { // it has been removed since
		return nil
	}
	return err
}

// Lookup implements [zoidfs.FS].
func (l *Layer) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	asked := time.Now()
	attrs, err := l.FS.Lookup(ctx, dir, names...)
	if err == nil {
		err = l.correct(ctx, &attrs[len(attrs)-1], asked)
	}
	if err != nil {
		return nil, err
	}
	return attrs, nil
}

// ReadDir implements [zoidfs.FS].
func (l *Layer) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	asked := time.Now()
	entries, end, err := l.FS.ReadDir(ctx, dir, cookie, limit)
	for i := 0; i < len(entries) && err == nil; i++ {
		err = l.correct(ctx, &entries[i].Attr, asked)
	}
	if err != nil {
		return nil, false, err
	}
	return entries, end, nil
}

// Create implements [zoidfs.FS].
func (l *Layer) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, bool, error) {
	asked := time.Now()
	attr, created, err := l.FS.Create(ctx, at, how)
	if err == nil && !created {
		err = l.correct(ctx, &attr, asked)
	}
	return attr, created, err
}

// Link implements [zoidfs.FS].
func (l *Layer) Link(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	asked := time.Now()
	attr, err := l.FS.Link(ctx, h, at)
	if err == nil {
		_ = l.correct(ctx, &attr, asked) // the link has been made
	}
	return attr, err
}

// SetAttr implements [zoidfs.FS]. For a file with logs it passes the cache by, which would wait for the back end. A
// new mtime also goes into each log, or storing that would move it.
func (l *Layer) SetAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (attr zoidfs.Attr, err error) {
	s, asked := l.store, time.Now()
	if set.Fields&zoidfs.SetMode != 0 && set.Mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 { // a later write would clear the bit
		if err := l.await(ctx, h); err != nil {
			return attr, err
		}
	}
	entries, err := s.entriesOf(ctx, h, false)
	if err != nil {
		return attr, err
	}
	if len(entries) == 0 {
		return l.FS.SetAttr(ctx, h, set)
	}
	if attr, err = l.direct.SetAttr(ctx, h, set); err != nil {
		return attr, err
	}
	if set.Fields&zoidfs.SetMtime != 0 {
		if err := l.keepTime(ctx, entries, set, attr.Mtime); err != nil {
			return attr, err
		}
	}
	return attr, l.correct(ctx, &attr, asked)
}

// keepTime follows a change of mtime on the back end, which a write-back that is under way may undo.
func (l *Layer) keepTime(ctx context.Context, entries []entry, set zoidfs.SetAttr, shown time.Time) error {
	mtime, queued := cmp.Or(set.Mtime, shown), false
	for _, e := range entries {
		m := &forward.Message{Verb: verbSetTime, Args: e.args(mtime.Unix(), int64(mtime.Nanosecond()))}
		open, err := l.store.toWriter(ctx, e, m)
		if err == nil && open && slices.Equal(m.Results, []int64{1}) {
			queued = true
		} else if err = cmp.Or(err, l.store.awaitStored(ctx, e)); err != nil {
			return err
		}
	}
	if queued && len(entries) == 1 {
		return nil
	}
	set.Fields &= zoidfs.SetAtime | zoidfs.SetMtime
	_, err := l.direct.SetAttr(ctx, entries[0].file, set)
	return err
}

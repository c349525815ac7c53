package pvfs

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// Null implements [zoidfs.FS].
func (b *Backend) Null(_ context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	receipts := make([]zoidfs.Receipt, len(files))
	for i, h := range files {
		stable := b.ledger.Last()
		if d := b.fds.open[descriptorKey{h, forWrite}]; d != nil && d.unsynced() {
			stable = d.stable
		}
		receipts[i] = b.ledger.Receipt(h, 0, 0, stable)
	}
	return receipts, nil
}

// Commit implements [zoidfs.FS].
func (b *Backend) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	b.mu.Lock()
	if d := b.fds.open[descriptorKey{h, forWrite}]; mine.Empty() && d != nil && d.unsynced() {
		mine = b.ledger.Span(d.stable+1, d.written)
	}
	b.mu.Unlock()

	var err error
	d := b.cached(h, forWrite)
	if d == nil {
		if d, err = b.acquire(h, forRead); errors.Is(err, unix.EACCES) {
			d, err = b.acquire(h, forWrite)
		}
	}
	if err == nil {
		err = b.sync(d)
		b.release(d)
		b.letRun(h)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if failure := b.ledger.Check(h, mine); failure != nil {
		return failure
	}
	return err
}

// A sharedSync is one sync of a file, for all who asked for one before it began.
type sharedSync struct {
	once sync.Once
	err  error
}

// sync makes d's file stable, or records that its unsynced writes failed. Callers who arrive while a sync is
// running share the next one.
func (b *Backend) sync(d *descriptor) error {
	b.mu.Lock()
	if d.nextSync == nil {
		d.nextSync = new(sharedSync)
	}
	next := d.nextSync
	b.mu.Unlock()
	next.once.Do(func() { next.err = b.runNextSync(d) })
	return next.err
}

func (b *Backend) runNextSync(d *descriptor) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	b.mu.Lock()
	d.nextSync = nil
	upTo := b.ledger.Last()
	b.mu.Unlock()

	err := errors.Join(b.syncOthers(d), b.fsync(d))
	if err != nil {
		err = fmt.Errorf("syncing %s on the back end: %w", b.names.Path(d.handle), err)
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	if err != nil && d.purpose == forWrite {
		upTo = b.ledger.Last()
		b.ledger.Fail(d.handle, d.stable+1, upTo, err)
	}
	d.stable = upTo
	return err
}

// syncWrites syncs h if it has unsynced writes. The ledger keeps a failure for
// the writers.
func (b *Backend) syncWrites(h zoidfs.Handle) {
	if d := b.cached(h, forWrite); d != nil {
		b.mu.Lock()
		unsynced := d.unsynced()
		b.mu.Unlock()
		if unsynced {
			_ = b.sync(d)
		}
		b.release(d)
	}
}

// drainSyncs bounds the syncs that Drain runs at once.
const drainSyncs = 16

// Drain syncs every file that has unstable bytes. It returns the failures that
// no writer has been told of.
func (b *Backend) Drain(ctx context.Context) error {
	var group errgroup.Group
	group.SetLimit(drainSyncs)
	for _, d := range b.holdAll() {
		if d.purpose != forWrite {
			b.release(d)
			continue
		}
		group.Go(func() error {
			defer b.release(d)
			if ctx.Err() == nil {
				b.syncWrites(d.handle)
			}
			return nil
		})
	}
	_ = group.Wait() // failures are in the ledger
	if err := ctx.Err(); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ledger.Untold()
}

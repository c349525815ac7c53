package pvfs

import (
	"context"
	"errors"
	"fmt"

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

// sync makes d's file stable, or records that its unsynced writes failed.
func (b *Backend) sync(d *descriptor) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	b.mu.Lock()
	upTo := b.ledger.Last()
	b.mu.Unlock()

	err := errors.Join(d.syncOthers(), b.fsync(d))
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

// Drain syncs every file that has unstable bytes. It returns the failures that
// no writer has been told of.
func (b *Backend) Drain(ctx context.Context) error {
	for _, d := range b.holdAll() {
		if d.purpose == forWrite && ctx.Err() == nil {
			b.syncWrites(d.handle)
		}
		b.release(d)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ledger.Untold()
}

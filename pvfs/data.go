package pvfs

import (
	"context"
	"io"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/extent"
	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

// iovMax is the most buffers that one vectored system call takes.
const iovMax = 1024

var vectors = sync.Pool{New: func() any { return new([][]byte) }}

// eachRun calls do for each run of adjoining extents, with its buffers, until
// do returns false.
func eachRun(req *zoidfs.IO, do func(run zoidfs.Extent, bufs [][]byte) bool) {
	vector := vectors.Get().(*[][]byte)
	defer vectors.Put(vector)
	data := iovec.Over(req.Data)
	for run := range extent.Runs(req.Extents) {
		*vector = data.Take((*vector)[:0], int(run.Length))
		more := run.Length == 0 || do(run, *vector)
		clear(*vector)
		if !more {
			return
		}
	}
}

// transfer moves all of bufs with preadv or pwritev, stopping early only when
// the call moves nothing. It uses bufs up.
func transfer(call func(int, [][]byte, int64) (int, error), fd int, bufs [][]byte, offset int64) (total int64, err error) {
	for len(bufs) > 0 {
		var n int
		err = retry(func() (err error) {
			n, err = call(fd, bufs[:min(len(bufs), iovMax)], offset+total)
			return err
		})
		if err != nil || n == 0 {
			return total, err
		}
		total += int64(n)
		for len(bufs) > 0 && n >= len(bufs[0]) {
			n, bufs = n-len(bufs[0]), bufs[1:]
		}
		if n > 0 {
			bufs[0] = bufs[0][n:]
		}
	}
	return total, nil
}

// writeRun writes all of bufs, unless ctx has ended. It looks at the last
// moment, since ctx may be the lease of a client that has gone elsewhere.
func writeRun(ctx context.Context, fd int, run zoidfs.Extent, bufs [][]byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	n, err := transfer(unix.Pwritev, fd, bufs, run.Offset)
	if err == nil && n < run.Length {
		return io.ErrShortWrite
	}
	return err
}

func (b *Backend) begin(ctx context.Context, writer *zoidfs.User, h zoidfs.Handle, req *zoidfs.IO, p purpose) (*descriptor, error) {
	if _, err := req.Size(); err != nil {
		return nil, err
	}
	if req.NoWait {
		return nil, zoidfs.ErrWouldBlock
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return b.acquireFor(writer, h, p)
}

// Read implements [zoidfs.FS].
func (b *Backend) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (total int64, err error) {
	d, err := b.begin(ctx, nil, h, req, b.forReading())
	if err != nil {
		return 0, err
	}
	defer b.release(d)
	if err := d.checkRegular(); err != nil {
		return 0, err
	}
	eachRun(req, func(run zoidfs.Extent, bufs [][]byte) bool {
		var n int64
		if d.purpose == forDirectRead {
			n, err = readDirect(d.fd, run, bufs)
		} else {
			n, err = transfer(unix.Preadv, d.fd, bufs, run.Offset)
		}
		total += n
		return err == nil && n == run.Length
	})
	if err != nil {
		return 0, err
	}
	return total, nil
}

// Write implements [zoidfs.FS].
func (b *Backend) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	writer := b.writerOf(ctx, h)
	d, err := b.begin(ctx, writer, h, req, forWrite)
	if err != nil {
		return zoidfs.Receipt{}, err
	}
	defer b.release(d)
	fd, err := b.writingFD(writer, d)
	if err != nil {
		return zoidfs.Receipt{}, err
	}
	var direct *descriptor
	if b.opts.Direct {
		if direct, err = b.acquireFor(writer, h, forDirectWrite); err != nil {
			return zoidfs.Receipt{}, err
		}
		defer b.release(direct)
	}
	if n := len(req.Extents); n > 0 && b.beginWrite(d, req.Time, req.Extents[n-1].End()) {
		defer b.endWrite(d)
	}
	// A sync that fails while this write runs may be reporting its bytes, so
	// the write's span opens before it starts.
	b.mu.Lock()
	first := b.ledger.Next()
	b.mu.Unlock()
	err = b.as(writer, func() (err error) {
		eachRun(req, func(run zoidfs.Extent, bufs [][]byte) bool {
			if direct != nil && direct.opener == uidOf(b.openerOf(writer, d)) {
				err = writeDirect(ctx, direct.fd, fd, run, bufs)
			} else {
				err = writeRun(ctx, fd, run, bufs)
			}
			return err == nil
		})
		return err
	})
	b.mu.Lock()
	defer b.mu.Unlock()
	d.written = b.ledger.Next()
	if err != nil {
		return zoidfs.Receipt{}, err
	}
	return b.ledger.Receipt(h, first, d.written, d.stable), nil
}

// Resize implements [zoidfs.FS].
func (b *Backend) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	if err := zoidfs.CheckSize(size); err != nil {
		return err
	}
	u := zoidfs.UserOf(ctx)
	d, err := b.acquireFor(u, h, forWrite)
	if err != nil {
		return err
	}
	defer b.release(d)
	fd, err := b.writingFD(u, d)
	if err != nil {
		return err
	}
	if b.beginWrite(d, time.Time{}, size) {
		defer b.endWrite(d)
	}
	// Nobody would do it again if this machine crashed, and a local file system
	// would forget it: the old tail would be back behind newly committed bytes.
	before, _ := b.attr(d, unix.AT_STATX_DONT_SYNC)
	err = b.as(u, func() error { return mutate(ctx, func() error { return unix.Ftruncate(fd, size) }) })
	if err != nil || before.Size == size || !b.isLocal(d) {
		return err
	}
	return b.sync(d)
}

// mutate makes a system call that changes something, unless ctx has ended.
func mutate(ctx context.Context, call func() error) error {
	return retry(func() error {
		if err := ctx.Err(); err != nil {
			return err
		}
		return call()
	})
}

package ion

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/zoidfs"
)

// BackendStats counts the calls that reached the back end and succeeded.
type BackendStats struct {
	Reads        uint64 `json:"reads"`
	Writes       uint64 `json:"writes"`
	BytesRead    uint64 `json:"read_bytes"`
	BytesWritten uint64 `json:"written_bytes"`

	// PartialWrites counts the writes that were not of whole, aligned blocks.
	PartialWrites uint64 `json:"partial_writes"`
}

// A meter counts the data that passes to and from the back end.
type meter struct {
	observe                                         forward.Observer // or nil
	block                                           int64
	reads, writes, bytesRead, bytesWritten, partial atomic.Uint64
}

func (m *meter) stats() BackendStats {
	return BackendStats{m.reads.Load(), m.writes.Load(), m.bytesRead.Load(), m.bytesWritten.Load(), m.partial.Load()}
}

func (m *meter) count(calls, total *atomic.Uint64, call string, bytes int64, began time.Time) {
	calls.Add(1)
	total.Add(uint64(bytes))
	if m.observe != nil {
		m.observe(call, int(bytes), time.Since(began))
	}
}

// metered is an FS whose data a meter counts.
type metered struct {
	layer.Passthrough
	*meter
}

func (m metered) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	began := time.Now()
	n, err := m.FS.Read(ctx, h, req)
	if err == nil {
		m.count(&m.reads, &m.bytesRead, "read", n, began)
	}
	return n, err
}

func (m metered) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	began := time.Now()
	receipt, err := m.FS.Write(ctx, h, req)
	if err == nil {
		n, _ := req.Size() // the write has checked it
		m.count(&m.writes, &m.bytesWritten, "write", n, began)
		if slices.ContainsFunc(req.Extents, func(e zoidfs.Extent) bool { return e.Offset%m.block != 0 || e.Length%m.block != 0 }) {
			m.partial.Add(1)
		}
	}
	return receipt, err
}

func (m metered) Append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	began := time.Now()
	offset, err := m.FS.Append(ctx, h, data)
	if err == nil {
		m.count(&m.writes, &m.bytesWritten, "append", int64(len(data)), began)
		m.partial.Add(1)
	}
	return offset, err
}

func (m metered) Copy(ctx context.Context, from zoidfs.Handle, e zoidfs.Extent, to zoidfs.Handle, offset int64) (int64, error) {
	began := time.Now()
	n, err := m.Passthrough.Copy(ctx, from, e, to, offset)
	if n > 0 {
		m.count(&m.reads, &m.bytesRead, "read", n, began)
		m.count(&m.writes, &m.bytesWritten, "write", n, began)
	}
	return n, err
}

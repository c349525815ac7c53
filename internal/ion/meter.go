package ion

import (
	"context"
	"slices"
	"sync/atomic"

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

// A meter counts the data that passes to and from an FS.
type meter struct {
	zoidfs.FS
	block                                           int64
	reads, writes, bytesRead, bytesWritten, partial atomic.Uint64
}

func (m *meter) stats() BackendStats {
	return BackendStats{m.reads.Load(), m.writes.Load(), m.bytesRead.Load(), m.bytesWritten.Load(), m.partial.Load()}
}

func (m *meter) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	n, err := m.FS.Read(ctx, h, req)
	if err == nil {
		m.reads.Add(1)
		m.bytesRead.Add(uint64(n))
	}
	return n, err
}

func (m *meter) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	receipt, err := m.FS.Write(ctx, h, req)
	if err == nil {
		n, _ := req.Size() // the write has checked it
		m.writes.Add(1)
		m.bytesWritten.Add(uint64(n))
		if slices.ContainsFunc(req.Extents, func(e zoidfs.Extent) bool { return e.Offset%m.block != 0 || e.Length%m.block != 0 }) {
			m.partial.Add(1)
		}
	}
	return receipt, err
}

func (m *meter) Append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	offset, err := m.FS.Append(ctx, h, data)
	if err == nil {
		m.writes.Add(1)
		m.partial.Add(1)
		m.bytesWritten.Add(uint64(len(data)))
	}
	return offset, err
}

func (m *meter) Pin(ctx context.Context, h zoidfs.Handle) (func(), error) {
	return zoidfs.Pin(ctx, m.FS, h)
}

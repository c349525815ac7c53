package pvfs

import (
	"context"
	"sync"
	"time"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/costs"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Model describes a striped file system whose servers each work on one
// request at a time. A request is a contiguous range within one stripe.
type Model struct {
	Servers   int
	Stripe    int64         // bytes
	Latency   time.Duration // of each request
	Bandwidth int64         // bytes a second, of each server

	// Revocation, unless 0, gives each stripe a lock, which an I/O node keeps until
	// another needs it. This is what taking it away costs. Readers share it.
	Revocation time.Duration

	// Call is the cost of a sync, or of a call on names, attributes or locks. Each server
	// works on one such call at a time, beside its requests.
	Call time.Duration
}

// Preset returns the model with the given name.
func Preset(name string) (Model, error) {
	m, err := costs.Preset(name)
	return Model(m), err
}

// ParseModel reads a preset's name and the parameters that differ from it, as in
// "bgp,servers=4,stripe=4M,rate=25M,latency=2ms,call=1ms,revocation=0".
func ParseModel(text string) (Model, error) {
	m, err := costs.Parse(text)
	return Model(m), err
}

// An Emulator is the servers of one Model. The I/O nodes that it wraps compete
// for them.
type Emulator struct {
	model Model
	epoch time.Time // the servers' times are counted from it

	mu      sync.Mutex
	servers *costs.Servers
	nodes   uint
}

// NewEmulator returns idle servers. Servers, Stripe and Bandwidth must be
// positive.
func NewEmulator(m Model) *Emulator {
	return &Emulator{model: m, epoch: time.Now(), servers: costs.NewServers(costs.Model(m))}
}

// Wrap returns an FS that does the real I/O of fsys, and returns from it no
// sooner than the servers would have. Each such FS is one node to the locks.
func (e *Emulator) Wrap(fsys zoidfs.FS) zoidfs.FS {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.nodes++
	wrapped := &emulated{Passthrough: layer.Pass(fsys), emulator: e, node: e.nodes}
	wrapped.Relay = wrapped.relay
	return wrapped
}

// emulated is one I/O node's view of the servers. Its methods for syncs and name calls are in emulator_calls.go.
type emulated struct {
	layer.Passthrough
	emulator *Emulator
	node     uint
}

// chargeTransfer waits until the servers have moved the first n bytes of extents, for a call that began then.
func (e *emulated) chargeTransfer(ctx context.Context, began time.Time, write bool, h zoidfs.Handle, extents []zoidfs.Extent, n int64) error {
	em := e.emulator
	em.mu.Lock()
	done := em.servers.Transfer(began.Sub(em.epoch), costs.Transfer{Node: e.node, Write: write, File: h, Extents: extents, Bytes: n})
	em.mu.Unlock()
	return await.Sleep(ctx, done-time.Since(em.epoch))
}

// chargeCalls waits until the servers have answered n calls in a row. The end of ctx only cuts the wait short:
// the real call has taken effect, so the caller must get its result.
func (e *emulated) chargeCalls(ctx context.Context, began time.Time, n int) {
	em := e.emulator
	if em.model.Call == 0 {
		return
	}
	em.mu.Lock()
	done := em.servers.Calls(began.Sub(em.epoch), n)
	em.mu.Unlock()
	_ = await.Sleep(ctx, done-time.Since(em.epoch))
}

func (e *emulated) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	began := time.Now()
	n, err := e.FS.Read(ctx, h, req)
	if err != nil {
		return 0, err
	}
	return n, e.chargeTransfer(ctx, began, false, h, req.Extents, n)
}

func (e *emulated) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	began := time.Now()
	receipt, err := e.FS.Write(ctx, h, req)
	if err != nil {
		return zoidfs.Receipt{}, err
	}
	return receipt, e.chargeTransfer(ctx, began, true, h, req.Extents, zoidfs.MaxSize)
}

// Append costs a write and then a sync.
func (e *emulated) Append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	began := time.Now()
	offset, err := e.FS.Append(ctx, h, data)
	if err != nil {
		return 0, err
	}
	err = e.chargeTransfer(ctx, began, true, h, []zoidfs.Extent{{Offset: offset, Length: int64(len(data))}}, zoidfs.MaxSize)
	e.chargeCalls(ctx, time.Now(), 1)
	return offset, err
}

// Copy costs a call and a read at the same time, and then a write.
func (e *emulated) Copy(ctx context.Context, from zoidfs.Handle, x zoidfs.Extent, to zoidfs.Handle, offset int64) (int64, error) {
	began := time.Now()
	n, err := e.Passthrough.Copy(ctx, from, x, to, offset)
	if err == nil {
		err = e.chargeTransfer(ctx, began, false, from, []zoidfs.Extent{x}, n)
	}
	if err != nil {
		return 0, err
	}
	return n, e.chargeTransfer(ctx, time.Now(), true, to, []zoidfs.Extent{{Offset: offset, Length: n}}, n)
}

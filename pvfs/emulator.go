package pvfs

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Model describes a striped file system whose servers each work on one
// request at a time. A request is a contiguous range within one stripe. Only
// reads and writes cost time.
type Model struct {
	Servers   int
	Stripe    int64         // bytes
	Latency   time.Duration // of each request
	Bandwidth int64         // bytes a second, of each server

	// Revocation, unless 0, gives each stripe a lock, which an I/O node keeps until
	// another needs it. This is what taking it away costs. Readers share it.
	Revocation time.Duration
}

var presets = map[string]Model{
	// The PVFS of Argonne's Blue Gene/P had these servers and stripes.
	"bgp": {Servers: 4, Stripe: 4 << 20, Latency: 2 * time.Millisecond, Bandwidth: 100 << 20},
	// So had the Lustre of NCSA's Tungsten. The costs in both are only plausible.
	"lustre": {Servers: 16, Stripe: 512 << 10, Latency: time.Millisecond, Bandwidth: 25 << 20, Revocation: 10 * time.Millisecond},
}

// Preset returns the model with the given name.
func Preset(name string) (Model, error) {
	m, ok := presets[name]
	if !ok {
		return Model{}, fmt.Errorf("no emulator preset is named %q (there are: %s)", name, strings.Join(slices.Sorted(maps.Keys(presets)), ", "))
	}
	return m, nil
}

// An Emulator is the servers of one Model. The I/O nodes that it wraps compete
// for them.
type Emulator struct {
	model Model

	mu        sync.Mutex
	busyUntil []time.Time // by server
	nodes     int
	locks     *simplelru.LRU[stripe, stripeLock]
}

// maxLocks bounds the locks that the servers remember.
const maxLocks = 1 << 16

type stripe struct {
	file  zoidfs.Handle
	index int64
}

type stripeLock struct {
	holders   uint64 // a bit for each I/O node
	exclusive bool
}

// A claim is who asks, and for which kind of lock.
type claim = stripeLock

// revokes takes a stripe's lock, and reports whether another node had to give it up.
func (e *Emulator) revokes(s stripe, c claim) bool {
	held, _ := e.locks.Get(s)
	conflict := held.holders&^c.holders != 0 && (held.exclusive || c.exclusive)
	if !conflict {
		c = claim{held.holders | c.holders, held.exclusive || c.exclusive}
	}
	e.locks.Add(s, c)
	return conflict
}

// NewEmulator returns idle servers. Servers, Stripe and Bandwidth must be
// positive.
func NewEmulator(m Model) *Emulator {
	locks, _ := simplelru.NewLRU[stripe, stripeLock](maxLocks, nil) // fails only for a size below 1
	return &Emulator{model: m, busyUntil: make([]time.Time, m.Servers), locks: locks}
}

// Wrap returns an FS that does the real I/O of fsys, and returns from it no
// sooner than the servers would have. Each such FS is one node to the locks.
func (e *Emulator) Wrap(fsys zoidfs.FS) zoidfs.FS {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.nodes++
	return &emulated{layer.Pass(fsys), e, 1 << (e.nodes % 64)}
}

// book queues the first n bytes of extents at their servers, as of now, and
// returns when the last will be done.
func (e *Emulator) book(now time.Time, c claim, h zoidfs.Handle, extents []zoidfs.Extent, n int64) time.Time {
	m := e.model
	firstServer := binary.BigEndian.Uint64(h[:])
	e.mu.Lock()
	defer e.mu.Unlock()
	done, end := now, int64(-1)
	for _, x := range extents {
		x.Length = min(x.Length, n)
		n -= x.Length
		for pos := x.Offset; pos < x.End(); pos = end {
			var cost time.Duration
			if pos != end || pos%m.Stripe == 0 {
				cost = m.Latency
			}
			if m.Revocation > 0 && e.revokes(stripe{h, pos / m.Stripe}, c) {
				cost += m.Revocation
			}
			end = pos + min(x.End()-pos, m.Stripe-pos%m.Stripe)
			cost += time.Duration(float64(end-pos) / float64(m.Bandwidth) * float64(time.Second))
			busy := &e.busyUntil[(firstServer+uint64(pos/m.Stripe))%uint64(m.Servers)]
			*busy = later(*busy, now).Add(cost)
			done = later(done, *busy)
		}
	}
	return done
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

type emulated struct {
	layer.Passthrough
	servers *Emulator
	node    uint64 // its bit
}

func (e *emulated) charge(ctx context.Context, began time.Time, writing bool, h zoidfs.Handle, extents []zoidfs.Extent, n int64) error {
	return sleep(ctx, time.Until(e.servers.book(began, claim{e.node, writing}, h, extents, n)))
}

func (e *emulated) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	began := time.Now()
	n, err := e.FS.Read(ctx, h, req)
	if err != nil {
		return 0, err
	}
	return n, e.charge(ctx, began, false, h, req.Extents, n)
}

func (e *emulated) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	began := time.Now()
	receipt, err := e.FS.Write(ctx, h, req)
	if err != nil {
		return zoidfs.Receipt{}, err
	}
	return receipt, e.charge(ctx, began, true, h, req.Extents, zoidfs.MaxSize)
}

func (e *emulated) Append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	began := time.Now()
	offset, err := e.FS.Append(ctx, h, data)
	if err != nil {
		return 0, err
	}
	return offset, e.charge(ctx, began, true, h, []zoidfs.Extent{{Offset: offset, Length: int64(len(data))}}, zoidfs.MaxSize)
}

func (e *emulated) Copy(ctx context.Context, from zoidfs.Handle, x zoidfs.Extent, to zoidfs.Handle, offset int64) (int64, error) {
	began := time.Now()
	n, err := e.Passthrough.Copy(ctx, from, x, to, offset)
	if err == nil {
		err = e.charge(ctx, began, false, from, []zoidfs.Extent{x}, n)
	}
	if err != nil {
		return 0, err
	}
	return n, e.charge(ctx, time.Now(), true, to, []zoidfs.Extent{{Offset: offset, Length: n}}, n)
}

func (e *emulated) StatFS(ctx context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	st, err := e.FS.StatFS(ctx, h)
	st.Stripe = e.servers.model.Stripe
	return st, err
}

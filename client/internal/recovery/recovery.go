// Package recovery hides from its callers that an I/O node has restarted or been
// replaced. It teaches handles to a node that does not know them, works out what
// became of calls that were in flight, and takes locks again. Lost writes are the
// business of the cache above it.
package recovery

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/nametab"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxHandles bounds the handles whose names are remembered without being in use.
const maxHandles = 1 << 15

// A connection is the part of a [forward.Client] that takes no handles, and so needs no recovery.
type connection interface {
	zoidfs.Clock
	Session() uint64
	AwaitSession(old uint64) (uint64, error)
	Grace() time.Duration
	Assured() (session uint64, left time.Duration)
	Node() (name string, session uint64)
	LocalHost() string
	LetGo(id uint64)
	TakesRiders() bool
	Refresh(context.Context) error
	Status(context.Context) ([]byte, error)
	Close() error
}

// FS is an I/O node's FS, with calls that outlast the node.
type FS struct {
	connection
	layer.Relay

	// Client makes calls without recovery. It is not embedded, so that no call goes there by default.
	Client *Client

	// Names holds where handles were seen. Pinning one there keeps it usable
	// after a restart unless another client moves the file; FS.Pin covers that.
	Names *nametab.Table

	entrusted atomic.Bool // some file has been

	mu     sync.Mutex
	pins   map[zoidfs.Handle]*pin
	moving map[*zoidfs.Name]zoidfs.Handle // the targets of renames in flight
	locked map[zoidfs.Handle]*lockedFile
}

type pin struct {
	openers []*opener
	refs    int
	size    int64 // the file was at least this long, or -1

	reader, writer *zoidfs.User

	searching chan struct{} // closed when the search ends
	missing   vainSearch    // the latest
}

var (
	_ layer.Full   = (*FS)(nil)
	_ zoidfs.Clock = (*FS)(nil)
)

// Dial connects to an I/O node.
func Dial(ctx context.Context, opts forward.ClientOptions) (_ *FS, err error) {
	r := &FS{
		Names: nametab.New(maxHandles),
		pins:  map[zoidfs.Handle]*pin{}, moving: map[*zoidfs.Name]zoidfs.Handle{},
		locked: map[zoidfs.Handle]*lockedFile{},
	}
	r.Client, r.Relay = newClient(r.Names), r.relay
	opts.UserOf = func(h zoidfs.Handle, writing bool) *zoidfs.User { return r.userOf(r.Client.ours(h), writing) }
	if r.Client.node, err = forward.Dial(ctx, opts); err != nil {
		return nil, err
	}
	r.connection = r.Client.node
	go r.reclaimAfterEachLoss(r.Session())
	return r, nil
}

// Pin implements [zoidfs.Pinner]. A pinned file that is no longer at its name is
// searched for.
func (r *FS) Pin(_ context.Context, h zoidfs.Handle) (func(), error) {
	r.Names.Pin(h)
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.pins[h]
	if p == nil {
		p = &pin{size: -1}
		r.pins[h] = p
	}
	p.refs++
	return func() {
		r.Names.Unpin(h)
		r.mu.Lock()
		defer r.mu.Unlock()
		if p.refs--; p.refs == 0 {
			delete(r.pins, h)
		}
	}, nil
}

// retry repeats call while it fails because the node does not know one of the
// handles, and they can be found again.
func (r *FS) retry(ctx context.Context, call func() error, handles ...zoidfs.Handle) error {
	return r.retrySearching(ctx, ifPinned, call, handles...)
}

func (r *FS) retrySearching(ctx context.Context, search effort, call func() error, handles ...zoidfs.Handle) error {
	// A handle that is stale right after it was found is so for another reason,
	// unless the node has changed again.
	for tries, session := 0, uint64(0); ; tries++ {
		err := call()
		if !errors.Is(err, syscall.ESTALE) {
			return err
		}
		if now := r.Session(); now != session {
			tries, session = 0, now
		}
		if tries == 4 {
			return err
		}
		for _, h := range handles {
			if err := r.relocate(ctx, h, search); err != nil {
				return err
			}
		}
	}
}

// Null implements [zoidfs.FS]. It resolves no handle, so there is nothing to recover from.
func (r *FS) Null(ctx context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	return r.Client.Null(ctx, files...)
}

// GetAttr implements [zoidfs.FS].
func (r *FS) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (attr zoidfs.Attr, err error) {
	err = r.retry(ctx, func() (err error) {
		attr, err = r.Client.GetAttr(ctx, h, check)
		return err
	}, h)
	if err == nil {
		r.noteSize(h, attr.Size)
	}
	return attr, err
}

// SetAttr implements [zoidfs.FS].
func (r *FS) SetAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (attr zoidfs.Attr, err error) {
	err = r.change(ctx, h, func(ctx context.Context) (err error) {
		attr, err = r.Client.SetAttr(ctx, h, set)
		return err
	})
	return attr, err
}

// Lookup implements [zoidfs.FS].
func (r *FS) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	return r.lookup(ctx, nearby, dir, names...)
}

func (r *FS) lookup(ctx context.Context, search effort, dir zoidfs.Handle, names ...string) (attrs []zoidfs.Attr, err error) {
	err = r.retrySearching(ctx, search, func() (err error) {
		attrs, err = r.Client.Lookup(ctx, dir, names...)
		return err
	}, dir)
	for i, parent := 0, dir; i < len(attrs); i++ {
		r.Names.Learn(zoidfs.Name{Dir: parent, Name: names[i]}, &attrs[i])
		parent = attrs[i].Handle
	}
	return attrs, err
}

// ReadDir implements [zoidfs.FS].
func (r *FS) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) (entries []zoidfs.DirEntry, end bool, err error) {
	err = r.retrySearching(ctx, nearby, func() (err error) {
		entries, end, err = r.Client.ReadDir(ctx, dir, cookie, limit)
		return err
	}, dir)
	for i := range entries {
		r.Names.Learn(zoidfs.Name{Dir: dir, Name: entries[i].Name}, &entries[i].Attr)
	}
	return entries, end, err
}

// Readlink implements [zoidfs.FS].
func (r *FS) Readlink(ctx context.Context, h zoidfs.Handle) (target string, err error) {
	err = r.retry(ctx, func() (err error) {
		target, err = r.Client.Readlink(ctx, h)
		return err
	}, h)
	return target, err
}

// Read implements [zoidfs.FS].
func (r *FS) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (n int64, err error) {
	err = r.retry(ctx, func() (err error) {
		n, err = r.Client.Read(ctx, h, req)
		return err
	}, h)
	return n, err
}

// Write implements [zoidfs.FS].
func (r *FS) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (receipt zoidfs.Receipt, err error) {
	err = r.change(ctx, h, func(ctx context.Context) (err error) {
		receipt, err = r.Client.Write(ctx, h, req)
		return err
	})
	return receipt, err
}

// Commit implements [zoidfs.FS].
func (r *FS) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	return r.retry(ctx, func() error { return r.Client.Commit(ctx, h, mine) }, h)
}

// Resize implements [zoidfs.FS].
func (r *FS) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	r.noteSize(h, -1)
	err := r.change(ctx, h, func(ctx context.Context) error { return r.Client.Resize(ctx, h, size) })
	if err == nil {
		r.noteSize(h, size)
	}
	return err
}

// StatFS implements [zoidfs.FS].
func (r *FS) StatFS(ctx context.Context, h zoidfs.Handle) (st zoidfs.StatFS, err error) {
	err = r.retry(ctx, func() (err error) {
		st, err = r.Client.StatFS(ctx, h)
		return err
	}, h)
	return st, err
}

// Claim implements [claim.Claimer]. It changes no byte, so it does not wait for the file's locks as Relay would.
func (r *FS) Claim(ctx context.Context, h zoidfs.Handle, req claim.Request) (answer claim.Answer, err error) {
	err = r.retry(ctx, func() (err error) {
		answer, err = r.Client.Claim(ctx, h, req)
		return err
	}, h)
	return answer, err
}

// Evict implements [zoidfs.Evicter].
func (r *FS) Evict(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent) error {
	return r.retry(ctx, func() error { return r.Client.Evict(ctx, h, e) }, h)
}

package recovery

import (
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/internal/nametab"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Client is a connection whose handles outlast the I/O node that issued them.
//
// Nearly all handles do that by themselves. But in front of a file system that gives files no lasting
// identity, each node has handles of its own; see package localhandle. When a new node shows a file at a
// name where the old one showed one, the two are taken for the same. The layers above keep the old handle,
// and this one translates it in both directions.
type Client struct {
	layer.Relay
	node  *forward.Client // not embedded, so that no handle passes untranslated
	names *nametab.Table

	translates atomic.Bool // there has been a translation

	mu       sync.RWMutex
	toNode   map[zoidfs.Handle]zoidfs.Handle
	fromNode map[zoidfs.Handle]zoidfs.Handle
	pruneAt  int
}

func newClient(names *nametab.Table) *Client {
	c := &Client{names: names, toNode: map[zoidfs.Handle]zoidfs.Handle{}, fromNode: map[zoidfs.Handle]zoidfs.Handle{}, pruneAt: maxHandles}
	c.Relay = c.relay
	return c
}

// relay translates an optional call.
func (c *Client) relay(ctx context.Context, call layer.Call) error {
	for _, h := range call.Arguments() {
		*h = c.theirs(*h)
	}
	return call.Make(c.theirPath(ctx), c.node)
}

func (c *Client) translate(table map[zoidfs.Handle]zoidfs.Handle, h zoidfs.Handle) zoidfs.Handle {
	if c.translates.Load() {
		c.mu.RLock()
		defer c.mu.RUnlock()
		if other, ok := table[h]; ok {
			return other
		}
	}
	return h
}

// theirs returns the node's handle for one of ours.
func (c *Client) theirs(h zoidfs.Handle) zoidfs.Handle { return c.translate(c.toNode, h) }

// ours undoes theirs.
func (c *Client) ours(h zoidfs.Handle) zoidfs.Handle { return c.translate(c.fromNode, h) }

func (c *Client) theirName(at zoidfs.Name) zoidfs.Name {
	return zoidfs.Name{Dir: c.theirs(at.Dir), Name: at.Name}
}

// theirPath translates the path that rides in a context. The caller then hears nothing of its directories.
func (c *Client) theirPath(ctx context.Context) context.Context {
	if !c.translates.Load() || rider.PathOf(ctx) == nil {
		return ctx
	}
	steps := slices.Clone(rider.PathOf(ctx).Steps)
	for i, s := range steps {
		if steps[i].At = c.theirName(s.At); s.Attr != nil {
			steps[i].Attr = &zoidfs.Attr{Handle: c.theirs(s.Attr.Handle)}
		}
	}
	return rider.WithPath(ctx, &rider.Path{Steps: steps})
}

func (c *Client) ourAttr(attr zoidfs.Attr, err error) (zoidfs.Attr, error) {
	setHandle(&attr, c.ours(attr.Handle))
	return attr, err
}

// setHandle also keeps the inode number that programs have seen.
func setHandle(attr *zoidfs.Attr, h zoidfs.Handle) {
	if h != attr.Handle {
		attr.Handle, attr.Ino = h, binary.BigEndian.Uint64(h[:])
	}
}

// recogniseHandle translates the handle of a file that was found at a name. If an earlier node showed
// another there, it pairs the two first.
func (c *Client) recogniseHandle(at zoidfs.Name, found zoidfs.Handle) zoidfs.Handle {
	if !localhandle.Is(found) {
		return found
	}
	if old, ok := c.names.At(at); ok {
		c.pair(old, found)
	}
	return c.ours(found)
}

// recognise is recogniseHandle for a file's attributes.
func (c *Client) recognise(at zoidfs.Name, attr *zoidfs.Attr) {
	setHandle(attr, c.recogniseHandle(at, attr.Handle))
}

func (c *Client) pair(old, found zoidfs.Handle) {
	c.mu.Lock()
	defer c.mu.Unlock()
	latest, translated := c.toNode[old]
	if !translated {
		latest = old
	}
	if _, taken := c.fromNode[found]; taken || !localhandle.MayReplace(found, latest) {
		return
	}
	delete(c.fromNode, latest)
	c.toNode[old], c.fromNode[found] = found, old
	c.translates.Store(true)
	if len(c.toNode) > c.pruneAt {
		maps.DeleteFunc(c.toNode, func(ours, theirs zoidfs.Handle) bool {
			forgotten := !c.names.Has(ours)
			if forgotten {
				delete(c.fromNode, theirs)
			}
			return forgotten
		})
		c.pruneAt = len(c.toNode) + maxHandles
	}
}

// Null implements [zoidfs.FS].
func (c *Client) Null(ctx context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	files = slices.Clone(files)
	for i, h := range files {
		files[i] = c.theirs(h)
	}
	return c.node.Null(ctx, files...)
}

// GetAttr implements [zoidfs.FS].
func (c *Client) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	return c.ourAttr(c.node.GetAttr(c.theirPath(ctx), c.theirs(h), check))
}

// SetAttr implements [zoidfs.FS].
func (c *Client) SetAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (zoidfs.Attr, error) {
	return c.ourAttr(c.node.SetAttr(ctx, c.theirs(h), set))
}

// Lookup implements [zoidfs.FS].
func (c *Client) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	attrs, err := c.node.Lookup(c.theirPath(ctx), c.theirs(dir), names...)
	for i := range attrs {
		c.recognise(zoidfs.Name{Dir: dir, Name: names[i]}, &attrs[i])
		dir = attrs[i].Handle
	}
	return attrs, err
}

// ReadDir implements [zoidfs.FS].
func (c *Client) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	entries, end, err := c.node.ReadDir(ctx, c.theirs(dir), cookie, limit)
	for i := range entries {
		c.recognise(zoidfs.Name{Dir: dir, Name: entries[i].Name}, &entries[i].Attr)
	}
	return entries, end, err
}

// Create implements [zoidfs.FS].
func (c *Client) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, bool, error) {
	attr, created, err := c.node.Create(c.theirPath(ctx), c.theirName(at), how)
	if !created {
		c.recognise(at, &attr)
	}
	return attr, created, err
}

// Mkdir implements [zoidfs.FS].
func (c *Client) Mkdir(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	return c.node.Mkdir(c.theirPath(ctx), c.theirName(at), how)
}

// Symlink implements [zoidfs.FS].
func (c *Client) Symlink(ctx context.Context, at zoidfs.Name, target string) (zoidfs.Attr, error) {
	return c.node.Symlink(c.theirPath(ctx), c.theirName(at), target)
}

// Link implements [zoidfs.FS].
func (c *Client) Link(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	return c.ourAttr(c.node.Link(c.theirPath(ctx), c.theirs(h), c.theirName(at)))
}

// Remove implements [zoidfs.FS].
func (c *Client) Remove(ctx context.Context, at zoidfs.Name, dir bool) (zoidfs.Unlinked, error) {
	u, err := c.node.Remove(c.theirPath(ctx), c.theirName(at), dir)
	u.Handle = c.recogniseHandle(at, u.Handle)
	return u, err
}

// Rename implements [zoidfs.FS].
func (c *Client) Rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) (zoidfs.Handle, zoidfs.Unlinked, error) {
	moved, u, err := c.node.Rename(c.theirPath(ctx), c.theirName(from), c.theirName(to), flags)
	moved, u.Handle = c.recogniseHandle(from, moved), c.recogniseHandle(to, u.Handle)
	return moved, u, err
}

// Readlink implements [zoidfs.FS].
func (c *Client) Readlink(ctx context.Context, h zoidfs.Handle) (string, error) {
	return c.node.Readlink(c.theirPath(ctx), c.theirs(h))
}

// Read implements [zoidfs.FS].
func (c *Client) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	return c.node.Read(ctx, c.theirs(h), req)
}

// Write implements [zoidfs.FS].
func (c *Client) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	return c.node.Write(ctx, c.theirs(h), req)
}

// Append implements [zoidfs.FS].
func (c *Client) Append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	return c.node.Append(ctx, c.theirs(h), data)
}

// Commit implements [zoidfs.FS].
func (c *Client) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	return c.node.Commit(ctx, c.theirs(h), mine)
}

// Resize implements [zoidfs.FS].
func (c *Client) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	return c.node.Resize(ctx, c.theirs(h), size)
}

// StatFS implements [zoidfs.FS].
func (c *Client) StatFS(ctx context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	return c.node.StatFS(ctx, c.theirs(h))
}

// Lock implements [zoidfs.FS].
func (c *Client) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (zoidfs.Lock, error) {
	return c.node.Lock(ctx, c.theirs(h), lock)
}

// Evict implements [zoidfs.Evicter].
func (c *Client) Evict(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent) error {
	return c.node.Evict(ctx, c.theirs(h), e)
}

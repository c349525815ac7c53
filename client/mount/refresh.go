package mount

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/zoidfs"
)

// This file takes back what the kernel keeps: all of it on request, and a part when it has grown too large.

// maxEntries bounds the names, present and missing, that the kernel keeps of the mount, since each costs
// memory here.
const maxEntries = 1 << 17

type refreshes struct {
	// answering is read-locked while a static mount finds and records the names for a reply.
	answering sync.RWMutex

	session atomic.Uint64 // in which the I/O node was last told to refresh, or 0
	pruning atomic.Bool
}

// tell has the I/O node forget what it keeps for static mounts.
func (r *refreshes) tell(ctx context.Context, s *stack.Stack) error {
	_, session := s.Node()
	err := s.Refresh(ctx)
	if err == nil {
		r.session.Store(max(session, 1))
	}
	return err
}

// catchUp repeats the latest refresh for an I/O node that has taken over since.
func (r *refreshes) catchUp(ctx context.Context, s *stack.Stack) error {
	told := r.session.Load()
	if told == 0 {
		return nil
	}
	if _, session := s.Node(); session == told {
		return nil
	}
	return r.tell(ctx, s)
}

// refresh makes the kernel ask again about everything.
func (fs *fileSystem) refresh(ctx context.Context) error {
	if fs.keep.static {
		if err := fs.refreshes.tell(ctx, fs.stack); err != nil {
			return err
		}
	}
	fs.refreshes.answering.Lock() // replies with older answers are recorded by then
	fs.mu.Lock()
	nodes, byName, missing := slices.Collect(maps.Values(fs.nodes)), maps.Clone(fs.byName), fs.missing
	fs.missing = map[zoidfs.Name]struct{}{}
	fs.mu.Unlock()
	fs.refreshes.answering.Unlock()

	for at := range missing {
		fs.dropName(at)
	}
	for at, n := range byName {
		// Dropping a directory's name would break getcwd below it, so it stays unless it is known to be wrong.
		if n.format == directory {
			if attrs, err := fs.fs.Lookup(ctx, at.Dir, at.Name); err == nil && attrs[0].Handle == n.handle || err != nil && !saysNameIsGone(err) {
				continue
			}
		}
		fs.dropName(at)
	}
	for _, n := range nodes {
		n.mu.Lock()
		n.listing, n.pending = nil, false
		n.mu.Unlock()
		n.acl.Store(nil)
		fs.kernel.dropPages(n, 0, 0)
	}
	return ctx.Err()
}

// dropName has the kernel forget a name. That waits for the requests in its directory, so no handler may call it.
func (fs *fileSystem) dropName(at zoidfs.Name) {
	if dir := fs.nodeOf(at.Dir); dir != nil {
		fs.kernel.dropName(dir, at.Name)
	}
}

// pruneIfFull starts pruning if there are too many names. The caller holds fs.mu.
func (fs *fileSystem) pruneIfFull() {
	if len(fs.byName)+len(fs.missing) > max(maxEntries, fs.pruneAt) && !fs.refreshes.pruning.Swap(true) {
		go fs.prune()
	}
}

// prune has the kernel forget a random part of the names. It does so by itself only when the whole machine is
// short of memory.
func (fs *fileSystem) prune() {
	defer fs.refreshes.pruning.Store(false)
	var names []zoidfs.Name
	var dirs []uint64
	fs.mu.Lock()
	total := len(fs.byName) + len(fs.missing)
	surplus := total - maxEntries + maxEntries/8
	open := map[*node]bool{}
	for _, f := range fs.files {
		open[f.node] = true
	}
	for at := range fs.missing {
		if len(names) >= surplus*len(fs.missing)/total {
			break
		}
		names = append(names, at)
	}
	for _, at := range names {
		delete(fs.missing, at)
	}
	for at, n := range fs.byName {
		switch {
		case len(names)+len(dirs) >= surplus || open[n]:
		case n.format == directory:
			dirs = append(dirs, n.id)
		default:
			names = append(names, at)
		}
	}
	fs.mu.Unlock()

	for _, at := range names {
		fs.dropName(at)
	}
	// Only the kernel knows which directories are in use, and only from Linux 6.18 can it be asked to forget the others.
	fs.kernel.prune(dirs)
	time.Sleep(100 * time.Millisecond) // for the kernel to say what it has forgotten
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.pruneAt = len(fs.byName) + len(fs.missing) + maxEntries/8
}

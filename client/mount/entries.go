package mount

import (
	"slices"
	"time"

	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// This file records which names the kernel has for which nodes. All of it is guarded by fileSystem.mu.

const (
	// maxNames bounds the names that are recorded for one file. The kernel keeps no further ones.
	maxNames = 16

	// walkTime is how long the kernel may take from walking through a name to the request that follows.
	walkTime = time.Second
)

// An entry is a name that the kernel has, or has had, for a node.
type entry struct {
	at    zoidfs.Name
	until time.Time // after this, no request can come from a path that the kernel has walked by this name without asking
}

// place records that the kernel is given n at a name, and returns how long it may trust that.
func (fs *fileSystem) place(n *node, at zoidfs.Name, trust time.Duration) time.Duration {
	now := time.Now()
	if fs.byName[at] != n {
		fs.retire(at, now)
	}
	delete(fs.missing, at)
	for _, e := range n.names {
		if n.format == directory && e.at != at && fs.byName[e.at] == n { // the kernel moves a directory's one name
			fs.retire(e.at, now)
		}
	}
	n.names = slices.DeleteFunc(n.names, func(e entry) bool { return e.at == at || fs.byName[e.at] != n && e.until.Before(now) })
	if len(n.names) >= maxNames && n.format != directory {
		n.hasOtherNames = true
		return 0
	}
	n.names, fs.byName[at] = slices.Insert(n.names, 0, entry{at, now.Add(trust + walkTime)}), n
	fs.pruneIfFull()
	return trust
}

// retire notes that the kernel is about to drop a name. Walks that have passed it may still send requests.
func (fs *fileSystem) retire(at zoidfs.Name, now time.Time) {
	n := fs.byName[at]
	if n == nil {
		return
	}
	delete(fs.byName, at)
	for i := range n.names {
		if e := &n.names[i]; e.at == at && e.until.After(now.Add(walkTime)) {
			e.until = now.Add(walkTime)
		}
	}
}

// erase forgets a name that this mount has removed, and returns the node that had it.
func (fs *fileSystem) erase(at zoidfs.Name) *node {
	fs.listed.Remove(at)
	n := fs.byName[at]
	if n == nil {
		return nil
	}
	delete(fs.byName, at)
	n.names = slices.DeleteFunc(n.names, func(e entry) bool { return e.at == at })
	if n.format == directory {
		fs.dirMovedAt = time.Now()
	}
	return n
}

// unplace forgets all names of a node that the kernel has forgotten.
func (fs *fileSystem) unplace(n *node) {
	for _, e := range n.names {
		if fs.byName[e.at] == n {
			delete(fs.byName, e.at)
		}
	}
}

// The methods below take fs.mu themselves.

// vacate follows the news that a name leads to nothing.
func (fs *fileSystem) vacate(at zoidfs.Name) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.listed.Remove(at)
	fs.retire(at, time.Now())
}

// removed follows an unlink or rmdir through this mount.
func (fs *fileSystem) removed(at zoidfs.Name) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n := fs.erase(at); n != nil {
		n.noteChange()
	}
}

// moved follows a rename or an exchange through this mount.
func (fs *fileSystem) moved(from, to zoidfs.Name, fromID, toID uint64, exchanged bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	first, second := fs.erase(from), fs.erase(to)
	if first != nil {
		first.noteChange()
		first.parentID = toID
		fs.place(first, to, fs.keep.names)
	}
	if second != nil {
		second.noteChange()
	}
	if second != nil && exchanged {
		second.parentID = fromID
		fs.place(second, from, fs.keep.names)
	}
}

// nodeAt returns the node that the kernel has at a name, or nil.
func (fs *fileSystem) nodeAt(at zoidfs.Name) *node {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	return fs.byName[at]
}

// nodeOf returns the kernel's node for a file, or nil.
func (fs *fileSystem) nodeOf(h zoidfs.Handle) *node {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	return fs.byHandle[h]
}

// trace adds to p the names through which the kernel may have reached n without asking, from the top down. It
// returns false if they are not all known, or are too many for one request.
func (fs *fileSystem) trace(p *rider.Path, n *node) bool {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	const room = rider.MaxSteps - 2 // the call's own names need two
	now := time.Now()
	var climb func(n *node, pending int) bool // pending counts the steps that will follow those above n
	climb = func(n *node, pending int) bool {
		for _, e := range n.names {
			if step := p.Expects(e.at); e.until.Before(now) || step != nil && step.Attr != nil && step.Attr.Handle == n.handle {
				continue
			}
			if len(p.Steps)+pending > room {
				return false
			}
			if parent := fs.byHandle[e.at.Dir]; parent != nil && !climb(parent, pending+1) {
				return false
			}
			p.Steps = append(p.Steps, rider.Step{At: e.at, Attr: &zoidfs.Attr{Handle: n.handle}})
		}
		return !n.hasOtherNames
	}
	return climb(n, 1)
}

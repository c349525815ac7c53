// Package nametab remembers under which names handles were last seen. The back
// end uses it to reach a file from its handle, and the client to teach a handle
// to an I/O node that does not know it. What it says may be out of date: its
// users check that a name still leads to the same handle.
package nametab

import (
	"slices"
	"sync"

	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxNames bounds the hard links remembered for one file.
const maxNames = 4

// A Table forgets the least recently used handles when it is full, except those
// that are pinned and the directories above any that it keeps. Following names
// upward never runs in a circle. It is safe for concurrent use.
type Table struct {
	limit int

	mu     sync.Mutex
	nodes  map[zoidfs.Handle]*node
	byName map[place]*node  // of the handles that only one I/O node knows
	leaves dlist.List[node] // nodes without refs, least recently used first
}

type node struct {
	handle zoidfs.Handle
	places []place // latest first
	refs   int     // pins, and places in this directory
	link   dlist.Node[node]
}

type place struct {
	dir  *node
	name string
}

// New returns a table for about limit handles.
func New(limit int) *Table {
	return &Table{limit: limit, nodes: map[zoidfs.Handle]*node{}, byName: map[place]*node{}}
}

// Len returns the number of handles in the table.
func (t *Table) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.nodes)
}

// Learn records that attr was found at a name.
func (t *Table) Learn(at zoidfs.Name, attr *zoidfs.Attr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// The link count may be from before a link that is already in the table. A pinned file must not
	// lose that name, which can be its last one a moment later.
	n, keep := t.nodes[attr.Handle], maxNames
	if pinned := n != nil && n.refs > 0; attr.IsDir() || attr.Nlink == 1 && (!pinned || localhandle.Is(attr.Handle)) {
		keep = 1
	}
	t.learn(at, attr.Handle, keep)
}

// Move records a rename.
func (t *Table) Move(h zoidfs.Handle, from, to zoidfs.Name) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.learn(to, h, maxNames+1)
	if from != to {
		t.unlink(from, h)
	}
}

// Unlink records that a file lost a name.
func (t *Table) Unlink(at zoidfs.Name, u zoidfs.Unlinked) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.nodes[u.Handle]; n != nil && u.Gone {
		t.cut(n, 0)
		if n.refs == 0 {
			t.drop(n)
		}
		return
	}
	t.unlink(at, u.Handle)
}

// Names returns where h was seen, latest first.
func (t *Table) Names(h zoidfs.Handle) []zoidfs.Name {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.nodes[h]
	if n == nil {
		return nil
	}
	t.touch(n)
	names := make([]zoidfs.Name, len(n.places))
	for i, p := range n.places {
		names[i] = zoidfs.Name{Dir: p.dir.handle, Name: p.name}
	}
	return names
}

// Has reports whether h is in the table.
func (t *Table) Has(h zoidfs.Handle) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.nodes[h] != nil
}

// At returns the handle that was seen last at a name, if it is one that only one I/O node knows. No other
// has to be found by its name.
func (t *Table) At(at zoidfs.Name) (h zoidfs.Handle, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byName[place{t.nodes[at.Dir], at.Name}]; n != nil {
		return n.handle, true
	}
	return h, false
}

// Path returns the latest path of h, for messages.
func (t *Table) Path(h zoidfs.Handle) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	path := ""
	for n := t.nodes[h]; n != nil && len(n.places) > 0; n = n.places[0].dir {
		path, h = "/"+n.places[0].name+path, n.places[0].dir.handle
	}
	if h != zoidfs.Root() {
		return "handle " + h.String() + path
	}
	return "/" + path[min(1, len(path)):]
}

// Pin keeps h in the table until a matching Unpin.
func (t *Table) Pin(h zoidfs.Handle) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.ref(t.node(h), 1)
}

// Unpin undoes one Pin.
func (t *Table) Unpin(h zoidfs.Handle) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.ref(t.nodes[h], -1)
}

func (t *Table) learn(at zoidfs.Name, h zoidfs.Handle, keep int) {
	if h == zoidfs.Root() || h == at.Dir {
		return // a bind mount of a directory inside itself
	}
	n, p := t.node(h), place{t.node(at.Dir), at.Name}
	if n.refs > 0 {
		t.breakCircle(p.dir, n)
	}
	if i := slices.Index(n.places, p); i >= 0 {
		n.places = slices.Delete(n.places, i, i+1)
	} else {
		t.ref(p.dir, 1)
	}
	n.places = slices.Insert(n.places, 0, p)
	if localhandle.Is(h) {
		t.byName[p] = n
	}
	t.cut(n, keep)
	t.touch(n)
	for len(t.nodes) > t.limit && t.leaves.Len() > 1 {
		t.drop(t.leaves.Front())
	}
}

// breakCircle forgets that dir lay below n, now that n has been seen in dir.
func (t *Table) breakCircle(dir, n *node) {
	for _, p := range dir.places {
		if p.dir == n {
			t.cut(dir, 0)
			return
		}
		t.breakCircle(p.dir, n)
	}
}

func (t *Table) unlink(at zoidfs.Name, h zoidfs.Handle) {
	n := t.nodes[h]
	if n == nil {
		return
	}
	if i := slices.Index(n.places, place{t.nodes[at.Dir], at.Name}); i >= 0 {
		t.leave(n, n.places[i])
		n.places = slices.Delete(n.places, i, i+1)
	}
	t.cut(n, maxNames)
}

func (t *Table) node(h zoidfs.Handle) *node {
	n := t.nodes[h]
	if n == nil {
		n = &node{handle: h}
		n.link.Value = n
		t.nodes[h] = n
		t.touch(n)
	}
	return n
}

// cut keeps the latest keep places of n.
func (t *Table) cut(n *node, keep int) {
	if len(n.places) > keep {
		for _, p := range n.places[keep:] {
			t.leave(n, p)
		}
		n.places = slices.Delete(n.places, keep, len(n.places))
	}
}

// leave follows the removal of one of n's places.
func (t *Table) leave(n *node, p place) {
	if t.byName[p] == n {
		delete(t.byName, p)
	}
	t.ref(p.dir, -1)
}

func (t *Table) drop(n *node) {
	t.cut(n, 0)
	n.link.Remove()
	delete(t.nodes, n.handle)
}

func (t *Table) ref(n *node, delta int) {
	n.refs += delta
	t.touch(n)
}

func (t *Table) touch(n *node) {
	if n.refs == 0 {
		t.leaves.PushBack(&n.link)
	} else {
		n.link.Remove()
	}
}

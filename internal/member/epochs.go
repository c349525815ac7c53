package member

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Epochs form a chain. A node proposes one by storing it in a file of a new name, and wins by making the
// link that leads there from the epoch before:
//
//	first -> epoch-1-9c…      next-1-9c… -> epoch-2-41…      next-2-41… -> epoch-3-07…
//
// Cleaning removes an epoch's file before the link that leads on from it, and no file is ever made again. So
// a link is the original, and a missing link has never been made, if the file exists after the link was read.
// A node that wakes from a freeze can make a cleaned link again, but nobody follows it.
const (
	firstLink       = "first" // never removed
	epochPrefix     = "epoch-"
	linkPrefix      = "next-"
	heartbeatPrefix = "member-"

	keptEpochs = 8
)

// A tag is the part of a name after its prefix. The zero tag stands before the first epoch.
type tag struct {
	epoch  uint64
	unique uint64
}

func (t tag) name(prefix string) string { return fmt.Sprintf("%s%d-%016x", prefix, t.epoch, t.unique) }

func (t tag) link() string {
	if t == (tag{}) {
		return firstLink
	}
	return t.name(linkPrefix)
}

func parseTag(name, prefix string) (t tag, ok bool) {
	epoch, unique, _ := strings.Cut(strings.TrimPrefix(name, prefix), "-")
	t.epoch, _ = strconv.ParseUint(epoch, 10, 64)
	t.unique, _ = strconv.ParseUint(unique, 16, 64)
	return t, t.name(prefix) == name
}

// An entry is a member, with what the others need to tell that it is dead.
type entry struct {
	Member
	Joined uint64        `json:"joined"` // the epoch
	Term   time.Duration `json:"term_ns"`
	Beacon beaconName    `json:"beacon"`
}

func (e *entry) heartbeat() string { return tag{e.Joined, uint64(e.ID)}.name(heartbeatPrefix) }

// An epoch is what an epoch's file holds. It does not change once it has been proposed.
type epoch struct {
	tag         tag
	Members     []entry   `json:"members"` // sorted by ID
	OrphanEpoch uint64    `json:"orphan_epoch"`
	OrphanedAt  time.Time `json:"orphaned_at"`
}

func (e *epoch) index(id ID) (int, bool) {
	return slices.BinarySearchFunc(e.Members, id, func(m entry, id ID) int { return cmp.Compare(m.ID, id) })
}

// find returns nil for an ID that is no member's.
func (e *epoch) find(id ID) *entry {
	if i, ok := e.index(id); ok {
		return &e.Members[i]
	}
	return nil
}

// successor returns a copy that is to be changed and proposed under the given number.
func (e *epoch) successor(number uint64) *epoch {
	next := *e
	next.tag, next.Members = tag{number, rand.Uint64()}, slices.Clone(e.Members)
	return &next
}

func (e *epoch) add(m entry) {
	i, _ := e.index(m.ID)
	e.Members = slices.Insert(e.Members, i, m)
}

// remove applies the orphan rule too.
func (e *epoch) remove(id ID, hadClaims bool) {
	if i, ok := e.index(id); ok {
		e.Members = slices.Delete(e.Members, i, i+1)
		if hadClaims {
			e.markOrphans()
		}
	}
}

func (e *epoch) markOrphans() { e.OrphanEpoch, e.OrphanedAt = e.tag.epoch, time.Now().UTC() }

func (e *epoch) view() View {
	v := View{Epoch: e.tag.epoch, Members: make([]Member, len(e.Members)), OrphanEpoch: e.OrphanEpoch, OrphanedAt: e.OrphanedAt}
	for i, m := range e.Members {
		v.Members[i] = m.Member
	}
	return v
}

// A chain is the epochs of the daemons with one key.
type chain struct {
	*directory
	key []byte
}

var errBrokenChain = errors.New("the latest epoch is missing")

// latest returns an epoch that was the latest at some moment during the call, starting from one that is known.
func (c chain) latest(known *epoch) (*epoch, error) {
	var missed []tag
	for at := known.tag; ; {
		end, err := c.follow(at)
		if err == nil && end == known.tag {
			return known, nil
		}
		if err == nil {
			var e *epoch
			if e, err = c.read(end); err == nil {
				return e, nil
			}
		}
		if !isMissing(err) {
			return nil, err
		}
		// Cleaning has overtaken this node. If it comes to the same gap again, cleaning did not make it.
		if slices.Contains(missed, end) {
			return nil, fmt.Errorf("%w from %s", errBrokenChain, c.path)
		}
		missed = append(missed, end)
		if at, err = c.newestLinked(); err != nil {
			return nil, err
		}
	}
}

// follow goes along the links to their end, or fails with ENOENT at an epoch that has been cleaned away.
func (c chain) follow(at tag) (tag, error) {
	for {
		target, unlinked := c.readLink(at.link())
		if unlinked != nil && !isMissing(unlinked) {
			return at, unlinked
		}
		if at != (tag{}) {
			if exists, err := c.exists(at.name(epochPrefix)); !exists {
				return at, cmp.Or[error](err, unix.ENOENT)
			}
		}
		if isMissing(unlinked) {
			return at, nil
		}
		next, ok := parseTag(target, epochPrefix)
		if !ok || next.epoch <= at.epoch {
			return at, fmt.Errorf("%s/%s leads to no later epoch", c.path, at.link())
		}
		at = next
	}
}

// newestLinked returns the newest epoch from which a link leads on. Only an epoch that has won gets one.
func (c chain) newestLinked() (newest tag, err error) {
	names, err := c.list()
	for _, name := range names {
		if t, ok := parseTag(name, linkPrefix); ok && t.epoch > newest.epoch {
			newest = t
		}
	}
	return newest, err
}

func (c chain) read(t tag) (*epoch, error) {
	e, name := &epoch{tag: t}, t.name(epochPrefix)
	if t == (tag{}) {
		return e, nil
	}
	sealed, err := c.load(name)
	if err != nil {
		return nil, err
	}
	content, ok := unseal(c.key, name, sealed)
	if !ok || json.Unmarshal(content, e) != nil {
		return nil, fmt.Errorf("%s/%s is damaged, or was not written with this key", c.path, name)
	}
	return e, nil
}

// propose stores an epoch's file.
func (c chain) propose(e *epoch) error {
	content, err := json.Marshal(e)
	name := e.tag.name(epochPrefix)
	if err == nil {
		err = c.store(name, seal(c.key, name, content))
	}
	if err != nil {
		c.withdraw(e)
	}
	return err
}

// withdraw removes a proposal to which no link can lead.
func (c chain) withdraw(e *epoch) { _ = c.remove(e.tag.name(epochPrefix)) } // or cleaning will

// contend tries to make a proposal the successor of base. Only latest can tell who has won: NFS can give the
// winner EEXIST, GlusterFS can give it to all, and a link that has been cleaned away can be made again.
func (c chain) contend(base, proposal *epoch) (lost bool, err error) {
	name := proposal.tag.name(epochPrefix)
	switch err = c.link(base.tag.link(), name); {
	case errors.Is(err, unix.EEXIST):
		winner, unread := c.readLink(base.tag.link())
		lost, err = unread == nil && winner != name, nil
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT), errors.Is(err, unix.EACCES), errors.Is(err, unix.EPERM):
		lost = true // after other errors the link may yet appear
	}
	if lost {
		c.withdraw(proposal)
	}
	return lost, err
}

// clean removes what neither now nor any later epoch needs. Now has followed base. What it cannot remove is left
// to the next winner.
func (c chain) clean(base, now *epoch) {
	names, _ := c.list()
	isOld := func(t tag) bool { return t.epoch+keptEpochs <= base.tag.epoch }
	for _, name := range names {
		if t, ok := parseTag(name, epochPrefix); ok && isOld(t) {
			_ = c.remove(name)
		}
		if t, ok := parseTag(name, linkPrefix); ok && isOld(t) && c.remove(t.name(epochPrefix)) == nil {
			_ = c.remove(name)
		}
		// A heartbeat with a later number belongs to a node that is joining.
		if t, ok := parseTag(name, heartbeatPrefix); ok && t.epoch <= now.tag.epoch && now.find(ID(t.unique)) == nil {
			_ = c.remove(name)
		}
	}
}

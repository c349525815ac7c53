// Package member lets the I/O nodes that export one directory with one key know each other. Their only
// witness is a state directory on the back end: each change of membership is an epoch, won by an exclusive
// create there, and each member keeps its place by rewriting a heartbeat file. docs/membership.md has the
// states and the failure cases.
package member

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// An ID names a member. It is random and never 0. A node that has lost its place joins again under a new one.
type ID uint64

func (id ID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// A Member is one I/O node.
type Member struct {
	ID        ID     `json:"id"`
	Address   string `json:"address"`
	Objection string `json:"objection,omitempty"` // why this member wants all to work without homes
}

// A View is the membership in one epoch. It is the same on every node, and must not be modified.
type View struct {
	Epoch   uint64
	Members []Member // sorted by ID

	// OrphanEpoch is the latest epoch that removed a member whose last note had HasClaims or could not be
	// read, and OrphanedAt is when, by the clock of that epoch's winner. Later epochs carry both on.
	OrphanEpoch uint64
	OrphanedAt  time.Time
}

// Find returns the member with that ID.
func (v View) Find(id ID) (Member, bool) {
	i, ok := slices.BinarySearchFunc(v.Members, id, func(m Member, id ID) int { return cmp.Compare(m.ID, id) })
	if !ok {
		return Member{}, false
	}
	return v.Members[i], true
}

// A Note is what a member tells the others in its heartbeat. Only HasClaims means anything to this package.
type Note struct {
	Stored, Settled, Relocked uint64
	HasClaims                 bool
}

// A State is what a node knows at one moment.
type State struct {
	Self ID // 0 until the node has joined
	// Place is nil until the node has joined, and expired once it is no longer a member under Self. No
	// other node removes it while Place runs.
	Place *zoidfs.Lease
	View  View
	// Changed is closed when this State is out of date: there is a new epoch, or the place is lost or won.
	Changed <-chan struct{}
}

// IsMember reports whether the node holds its place now.
func (s State) IsMember() bool { return s.Place != nil && !s.Place.Expired() }

// Config describes a node to its Roster.
type Config struct {
	Dir   string // the state directory, whose parent must exist
	Key   []byte
	Lease time.Duration // the term of the node's place
	// Address is where other members reach the node. If it is empty, the node joins only after Announce.
	Address string
	Logger  *slog.Logger // may be nil

	intercept interceptor
}

// The errors of a Roster's methods, apart from the back end's.
var (
	ErrLostPlace = errors.New("the node has lost its place among the members")
	ErrClosed    = errors.New("the node has left the members")
)

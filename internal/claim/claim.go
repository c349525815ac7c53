// Package claim holds what compute nodes and I/O nodes say to each other about files that ranks share. Package
// home is the I/O node's side, package sharing the compute node's, and docs/sharing.md has the rules.
//
// The values of the constants are part of the protocol.
package claim

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Mode is how a holder may use a file.
type Mode uint8

// The modes.
const (
	Idle   Mode = iota // not at all
	Cached             // as any other file
	Shared             // through the cache of the file's home
	Synced             // through the back end, with a sync for each write

	// Mirrored is no grant. In the ticket of a write or a commit it asks for a second I/O node in place of the back end.
	Mirrored
)

// A Want is what a holder asks for. Each includes those before it.
type Want uint8

// The wants.
const (
	Reading Want = iota
	Writing
	Alone // no other holder uses the file, as a truncate or an append needs
)

// A Verb says what a Request is for.
type Verb uint8

// The verbs. Those from Abandon to SetLocks pass only between I/O nodes.
const (
	Ask      Verb = iota // the holder has stored all that it wrote, and wants a mode
	Reserve              // a shared holder is about to write Extent; the answer is Idle if its grant is gone
	Confirm              // the holder still has the grant in the ticket; the answer is Idle if that is gone
	Yield                // it has stored all that it wrote, and is idle
	Release              // the same, and it has closed the file
	Abandon              // the holder has fallen silent, and may have left bytes that are not stored
	Probe                // the answer names the member
	Locate               // the home is to look for the file at Path
	SetLocks             // the member in Holder wants to have exactly Locks on the file

	// AwaitStored comes from a compute node, and waits until the back end has all that was mirrored of the file. It fails
	// with ENODATA if some of that may have been dropped.
	AwaitStored
)

// Limits of a Request.
const (
	MaxReserved = 1 << 30 // bytes in the extent
	MaxLocks    = 2048
)

// Recall is the topic of the notice that asks a holder to yield. Its numbers are the holder, and the serial
// of the latest request that the sender has had from it.
const Recall = 1

// A Ticket says under which grant a call is made. The zero Ticket is that of an ordinary call.
type Ticket struct {
	Holder  uint64 // chosen at random by the compute node
	Serial  uint64 // rises with each of the holder's requests and tries
	Epoch   uint64
	Mode    Mode
	Relayed bool // it comes from another I/O node, which takes the receiver for the home

	// Group, unless 0, names the collective open of a mirrored write. Its members' writes need not wait for each other. That
	// holds only in the session that is given as Serial: in a later one, the writer's own bytes may be on another node.
	Group uint64
}

// A Request is the argument of [Claimer.Claim].
type Request struct {
	Ticket
	Verb   Verb
	Want   Want
	Extent zoidfs.Extent
	Path   string // where the relaying node has seen the file

	Since int64 // of the first mirrored write that an AwaitStored answers for, in Unix nanoseconds by the node's clock

	Locks []zoidfs.Lock
	Test  bool // the home reports a lock that is in the way, and changes nothing
}

// An Answer is the result of [Claimer.Claim].
type Answer struct {
	Mode     Mode
	Epoch    uint64
	Member   uint64      // to a Probe, its own id; to SetLocks, the one that holds Conflict
	Conflict zoidfs.Lock // to SetLocks; it is of type Unlock if there is none
}

// A Claimer is an FS that leads to the homes of files.
type Claimer interface {
	// Claim never waits for a compute node. Where it would have to, it fails with an error for which IsLater holds.
	Claim(ctx context.Context, h zoidfs.Handle, req Request) (Answer, error)
}

// Call calls Claim, or fails with ENOSYS if fsys leads to no homes.
func Call(ctx context.Context, fsys zoidfs.FS, h zoidfs.Handle, req Request) (Answer, error) {
	if c, ok := fsys.(Claimer); ok {
		return c.Claim(ctx, h, req)
	}
	return Answer{}, syscall.ENOSYS
}

// Later returns the error of a call that is to be made again after a pause. The text says what it waits for.
func Later(format string, args ...any) error {
	return zoidfs.Errorf(syscall.EINPROGRESS, format, args...)
}

// IsLater reports whether err comes from Later, here or on another node.
func IsLater(err error) bool { return errors.Is(err, syscall.EINPROGRESS) }

// longestPause is the most time between two tries of Persist.
const longestPause = 10 * time.Millisecond

// Persist makes a call again for as long as it is told "later".
func Persist(ctx context.Context, call func() error) error {
	return await.Poll(ctx, longestPause, func() (bool, error) {
		if err := call(); !IsLater(err) {
			return true, err
		}
		return false, nil
	})
}

type (
	ticketKey  struct{}
	unawareKey struct{}
	retakeKey  struct{}
)

// WithTicket returns a context whose Null, GetAttr, Read, Write and Commit are made under a grant.
func WithTicket(ctx context.Context, t Ticket) context.Context {
	return context.WithValue(ctx, ticketKey{}, t)
}

// TicketOf returns the ticket in a context.
func TicketOf(ctx context.Context) Ticket {
	t, _ := ctx.Value(ticketKey{}).(Ticket)
	return t
}

// WithUnawareClient marks the calls of a client that is too old to make claims.
func WithUnawareClient(ctx context.Context) context.Context {
	return context.WithValue(ctx, unawareKey{}, true)
}

// IsUnawareClient reports whether ctx comes from WithUnawareClient.
func IsUnawareClient(ctx context.Context) bool { return ctx.Value(unawareKey{}) != nil }

// WithRetake marks a Lock that takes back what its client held in a session that has ended.
func WithRetake(ctx context.Context) context.Context {
	return context.WithValue(ctx, retakeKey{}, true)
}

// IsRetake reports whether ctx comes from WithRetake.
func IsRetake(ctx context.Context) bool { return ctx.Value(retakeKey{}) != nil }

// Package collective lets the nodes of a job share a file as one.
//
// A [Group] has one member for each node, and a member may act for several ranks.
// Each block of a file that the group has opened belongs to one member, its
// aggregator, and is cached only there and on that member's I/O node. All reads
// and writes of the block go through it, so they see each other without a close,
// and reach the I/O node as whole blocks however finely the ranks interleave.
//
// A member sends each of its views to an aggregator once. After that a request is
// a position and the data, which the aggregator scatters or gathers.
//
// With [FirstTouch] placement a block goes instead to the member that uses it, and in
// atomic mode ([File.SetAtomic]) every access is indivisible.
//
// # Collective calls
//
// Every member must make a collective call, and those on one file, or on one group,
// in the same order. If it fails on one member, it fails on all.
//
// # Failure
//
// The loss of an I/O node costs nothing, as for any client. The loss of a member
// ends the group: calls fail with an error that names it, and what had not been
// synced may be lost.
package collective

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/internal/keyfile"
)

// Config says how a process finds its group.
type Config struct {
	// Rendezvous is the HOST:PORT at which member 0 listens for the others.
	Rendezvous string

	// Rank is this member's number, from 0, and Size the number of members, at most
	// 4,096. If Size is 0, both come from the variables of mpirun or srun.
	Rank, Size int

	// Key is the secret that members prove to each other. By default it is that of
	// package client.
	Key []byte

	// Listen is the HOST or HOST:PORT at which a member other than 0 listens. By
	// default it is a free port on the interface that leads to the rendezvous.
	Listen string

	// Timeout is how long a member may take to come, and how long it may be silent
	// before it counts as lost (1 minute).
	Timeout time.Duration
}

// A Group is one member's end of a group.
type Group group.Group

func (g *Group) inner() *group.Group { return (*group.Group)(g) }

// Join returns when all members have come. The context governs the group's whole
// life: cancelling it ends every call, on every member.
func Join(ctx context.Context, cfg Config) (_ *Group, err error) {
	if cfg.Size == 0 {
		if cfg.Rank, cfg.Size, err = group.Launched(); err != nil || cfg.Size == 0 {
			return nil, cmp.Or(err, errors.New("the group's size is not given, and neither mpirun nor srun has set it"))
		}
	}
	if cfg.Key == nil && cfg.Size > 1 {
		if cfg.Key, err = keyfile.Load(""); err != nil {
			return nil, err
		}
	}
	g, err := group.Join(ctx, group.Config(cfg))
	return (*Group)(g), err
}

// Rank returns this member's number.
func (g *Group) Rank() int { return g.inner().Rank() }

// Size returns the number of members.
func (g *Group) Size() int { return g.inner().Size() }

// Barrier is collective. Every write that a member made before it, to any of the
// group's files, takes effect before any that a member makes after it.
func (g *Group) Barrier() error { return g.inner().Barrier() }

// Close is collective. The group's files must have been closed.
func (g *Group) Close() error {
	return cmp.Or(g.inner().Main().Reduce("Group.Close", group.Max, nil, nil), g.inner().Leave())
}

package testbed

import (
	"context"
	"errors"
	"net"
	"sync"

	"github.com/iofwd/iofwd/internal/group"
)

// Together calls do for n members at once, and returns their errors.
func Together(n int, do func(member int) error) []error {
	errs := make([]error, n)
	var all sync.WaitGroup
	for member := range n {
		all.Go(func() { errs[member] = do(member) })
	}
	all.Wait()
	return errs
}

// All ends the test unless do succeeds for all of n members at once.
func All(t T, n int, do func(member int) error) {
	t.Helper()
	OK(t, errors.Join(Together(n, do)...))
}

// Group returns the members of a new group, which meet on loopback.
func Group(t T, size int) []*group.Group {
	t.Helper()
	members, address := make([]*group.Group, size), make(chan string, 1)
	All(t, size, func(rank int) (err error) {
		cfg := group.Config{Rendezvous: "127.0.0.1:0", Rank: rank, Size: size, Key: Key}
		if rank > 0 {
			cfg.Rendezvous = <-address
			address <- cfg.Rendezvous
		}
		members[rank], err = group.JoinAnywhere(context.Background(), cfg, func(at string) { address <- at })
		return err
	})
	t.Cleanup(func() { All(t, size, func(rank int) error { return members[rank].Leave() }) })
	return members
}

// FreeAddress returns an address on loopback at which nothing listens just now.
func FreeAddress() string {
	l := Must(net.Listen("tcp", "127.0.0.1:0"))
	_ = l.Close()
	return l.Addr().String()
}

package collective

import (
	"context"
	"math"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
)

func TestNoRequestMakesAMemberPanic(t *testing.T) {
	if err := new(service).Handle(0, &forward.Message{Verb: verbBuffering}); err == nil {
		t.Error("a file that is not yet open served a request")
	}
	node, r := testbed.StartNode(t, ion.Config{Root: t.TempDir()}), rand.New(rand.NewPCG(1, 1))
	for _, placement := range []Placement{RoundRobin, FirstTouch} {
		groups, files := testbed.Group(t, 2), make([]*File, 2)
		testbed.All(t, 2, func(rank int) (err error) {
			c := testbed.Must(client.Dial(context.Background(), node.Addr(), client.WithKey(testbed.Key), client.WithCache(1<<20)))
			t.Cleanup(func() { _ = c.Close() })
			files[rank], err = (*Group)(groups[rank]).Open(c, "f", os.O_RDWR|os.O_CREATE, 0o600, Options{Placement: placement})
			return err
		})
		var refused int
		for range 3000 {
			// Those that are answered by mail would end the group before the others had been tried.
			verb := []uint8{verbView, verbWrite, verbRead, verbWriteExtents, verbSize, verbUnlock, verbGather, 200}[r.IntN(8)]
			m := forward.Message{Verb: verb, Data: [][]byte{testbed.Noise(r.Uint64(), r.IntN(3))}, Into: [][]byte{make([]byte, r.IntN(3))}}
			for range r.IntN(7) {
				m.Args = append(m.Args, []int64{0, 0, 1, 2, -1, math.MaxInt64, math.MinInt64}[r.IntN(7)])
			}
			if files[1].channel.Send(0, &m) != nil {
				refused++
			}
		}
		for _, verb := range []uint8{verbLock, verbYield} {
			if files[1].channel.Send(0, &forward.Message{Verb: verb, Args: []int64{-1, 1, 1}}) == nil {
				t.Errorf("request %d took a block of -1", verb)
			}
		}
		if testbed.All(t, 2, func(rank int) error { return groups[rank].Barrier() }); refused < 1000 {
			t.Errorf("only %d were refused", refused)
		}
		testbed.All(t, 2, func(rank int) error { return files[rank].Close() })
	}
}

package collective_test

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
)

func TestMembersJoinAtTheRendezvous(t *testing.T) {
	dir, rendezvous := t.TempDir(), testbed.FreeAddress()
	node := testbed.StartNode(t, ion.Config{Root: dir})
	testbed.All(t, 3, func(rank int) error {
		c := testbed.Must(client.Dial(t.Context(), node.Addr(), client.WithKey(testbed.Key)))
		g, err := collective.Join(t.Context(), collective.Config{Rendezvous: rendezvous, Rank: rank, Size: 3, Key: testbed.Key})
		if err != nil {
			return err
		}
		f := testbed.Must(g.Open(c, "f", os.O_WRONLY|os.O_CREATE, 0o600, collective.Options{}))
		_, err = f.WriteAt(fmt.Appendf(nil, "%d/%d ", g.Rank(), g.Size()), int64(4*rank))
		return errors.Join(err, f.Close(), g.Close(), c.Close())
	})
	testbed.Holds(t, dir+"/f", []byte("0/3 1/3 2/3 "))
}

func TestTheLauncherGivesRankAndSize(t *testing.T) {
	t.Setenv("OMPI_COMM_WORLD_RANK", "0")
	t.Setenv("OMPI_COMM_WORLD_SIZE", "1")
	g := testbed.Must(collective.Join(t.Context(), collective.Config{}))
	if g.Rank() != 0 || g.Size() != 1 {
		t.Errorf("member %d of %d", g.Rank(), g.Size())
	}
	testbed.OK(t, g.Close())
}

package collective_test

import (
	"context"
	"log"
	"os"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/client/view"
)

// Started by srun or mpirun, each process writes its columns of a matrix.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ctx := context.Background()
	c, err := client.Dial(ctx, os.Getenv("IOFWD_ION"))
	check(err)
	g, err := collective.Join(ctx, collective.Config{Rendezvous: "cn001:7601"})
	check(err)

	columns := view.Darray(int64(g.Rank()), []view.Spread{{Size: 4096, Ranks: 1}, {Size: 4096, Ranks: int64(g.Size())}}, view.C, view.Bytes(8))
	mine, err := view.New(0, columns)
	check(err)

	f, err := g.Open(c, "/run42/matrix", os.O_WRONLY|os.O_CREATE, 0o644, collective.Options{})
	check(err)
	check(f.WriteAll(collective.Access{View: mine, Data: make([]byte, columns.Size())}))
	check(f.Close()) // nil means that all members' bytes are stored
	check(g.Close())
	check(c.Close())
}

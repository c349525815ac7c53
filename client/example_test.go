package client_test

import (
	"context"
	"fmt"
	"io/fs"
	"log"
	"os"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/pvfs"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// connect stands for client.Dial(ctx, "ion1:7600,ion2:7600"). So that the
// examples run anywhere, it serves a temporary directory itself.
func connect(ctx context.Context) (c *client.Client, done func()) {
	key := []byte("the secret of these examples")
	dir, err := os.MkdirTemp("", "example")
	check(err)
	backend, err := pvfs.Open(dir, pvfs.Options{})
	check(err)
	server, err := forward.Listen(backend, forward.ServerOptions{Address: ":0", Key: key})
	check(err)
	c, err = client.Dial(ctx, server.Addr(), client.WithKey(key))
	check(err)
	return c, func() {
		check(c.Close())
		check(server.Shutdown(ctx))
		check(backend.Close())
		check(os.RemoveAll(dir))
	}
}

// A checkpoint gets its name only when all of it is stored.
func Example() {
	ctx := context.Background()
	c, done := connect(ctx)
	defer done()

	f, err := c.Create(ctx, "checkpoint.new")
	check(err)
	_, err = fmt.Fprintln(f, "step 42")
	check(err)
	check(f.Close()) // nil means stored
	check(c.Rename(ctx, "checkpoint.new", "checkpoint"))

	text, err := c.ReadFile(ctx, "checkpoint")
	check(err)
	fmt.Print(string(text))
	// Output: step 42
}

func ExampleFile_WriteList() {
	ctx := context.Background()
	c, done := connect(ctx)
	defer done()

	f, err := c.Create(ctx, "matrix")
	check(err)
	_, err = f.WriteString("...\n...\n...\n")
	check(err)
	column := []client.Extent{{Offset: 1, Length: 1}, {Offset: 5, Length: 1}, {Offset: 9, Length: 1}}
	_, err = f.WriteList(column, []byte("abc"))
	check(err)
	check(f.Close())

	text, err := c.ReadFile(ctx, "matrix")
	check(err)
	fmt.Print(string(text))
	// Output:
	// .a.
	// .b.
	// .c.
}

func ExampleClient_FS() {
	ctx := context.Background()
	c, done := connect(ctx)
	defer done()

	check(c.MkdirAll(ctx, "run/out", 0o755))
	check(c.WriteFile(ctx, "run/out/a.h5", nil, 0o644))
	check(c.WriteFile(ctx, "run/out/b.log", nil, 0o644))
	fmt.Println(fs.Glob(c.FS(ctx), "run/*/*.h5"))
	// Output: [run/out/a.h5] <nil>
}

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/internal/testbed"
)

// tail reads a file as it grows to the given size, and fails if it meets a zero.
func tail(path string, size int) error {
	buf := make([]byte, 1<<20)
	for at, deadline := 0, time.Now().Add(time.Minute); at < size; {
		f, err := os.Open(path) // an open shows the present size
		if err != nil {
			return err
		}
		n, err := f.ReadAt(buf, int64(at))
		if i := bytes.IndexByte(buf[:n], 0); i >= 0 {
			err = fmt.Errorf("%s: %d zeros from offset %d", path, bytes.Count(buf[:n], []byte{0}), at+i)
		} else if errors.Is(err, io.EOF) && time.Now().Before(deadline) {
			err = nil
			time.Sleep(time.Millisecond)
		}
		if err = errors.Join(err, f.Close()); err != nil {
			return err
		}
		at += n
	}
	return nil
}

func TestAFileThatIsWrittenFrontToBackShowsNoHole(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for name, c := range map[string]struct {
		daemon, mount string
		restarts      bool
	}{
		"both caches":      {},
		"plain policy":     {daemon: "--policy=plain"},
		"direct":           {daemon: "--direct"},
		"a slow back end":  {daemon: "--emulate=bgp"},
		"no cache here":    {mount: "--cache=0"},
		"no cache there":   {daemon: "--cache=0"},
		"through restarts": {restarts: true},
	} {
		t.Run(name, func(t *testing.T) {
			root, rng := t.TempDir(), rand.New(rand.NewPCG(*seed, 0))
			d := serve(t, root, strings.Fields(c.daemon)...)
			writer := mount(t, d.addr, strings.Fields(c.mount)...).dir
			views := []string{mount(t, d.addr).dir, mount(t, serve(t, root).addr).dir, root}
			restart := d.standby()
			data := bytes.Repeat([]byte("no zero\n"), unlessShort(3<<20, 3<<19))
			f := openFile(t, writer+"/f", os.O_CREATE|os.O_WRONLY)
			testbed.OK(t, errors.Join(testbed.Err(f.Write(data[:7])), f.Sync()))

			var readers errgroup.Group
			for _, dir := range views {
				readers.Go(func() error { return tail(dir+"/f", len(data)) })
			}
			testbed.Must(f.Write(data[7:][:2<<20]))
			time.Sleep(100 * time.Millisecond) // the whole block in the middle leaves by itself
			for rest := data[7+2<<20:]; len(rest) > 0; {
				n := min([]int{1 + rng.IntN(100), 1 + rng.IntN(1<<20), 1 + rng.IntN(6<<20)}[rng.IntN(3)], len(rest))
				testbed.Must(f.Write(rest[:n]))
				if rest = rest[n:]; c.restarts && len(rest) < len(data)/2 {
					d.kill()
					restart()
					c.restarts = false
				}
			}
			testbed.OK(t, errors.Join(f.Close(), readers.Wait()))
			testbed.Holds(t, root+"/f", data)
		})
	}
}

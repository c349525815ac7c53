package client_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

var (
	stressSeed = flag.Uint64("stress.seed", 1, "seed of the stress test")
	stressTime = flag.Duration("stress.time", 2*time.Second, "length of the stress test")
)

// Writers with a file each check it against a model, while calls are cancelled,
// connections cut and nodes restarted.
func TestWritersThroughCancellationsCutsAndRestarts(t *testing.T) {
	dir := t.TempDir()
	var nodes [2]*testbed.Node
	var proxies [2]*testbed.Proxy
	for i := range nodes {
		nodes[i] = testbed.StartNode(t, ion.Config{
			Root: dir, Cache: new(ioncache.DefaultConfig(8<<20, 256<<10)),
			Server: forward.ServerOptions{Lease: 600 * time.Millisecond},
		})
		proxies[i] = testbed.NewProxy(t, nodes[i].Addr())
	}
	var stop atomic.Bool
	var steps atomic.Int64
	var group sync.WaitGroup
	var acked sync.Map
	for n := range 6 {
		cache := []int64{1 << 20, 16 << 20, 0}[n%3]
		c := dial(t, proxies[n%2].Addr()+","+proxies[1-n%2].Addr(), client.WithCache(cache))
		for w := range 3 {
			id := fmt.Sprint("w", n, "-", w)
			group.Go(func() {
				rng := rand.New(rand.NewPCG(*stressSeed, uint64(n*10+w)))
				if err := stressWriter(t.Context(), c, cache > 0, dir, id, rng, &stop, &steps, &acked); err != nil {
					t.Errorf("%s (cache %d): %v", id, cache, err)
				}
			})
		}
	}
	rng := rand.New(rand.NewPCG(*stressSeed, 999))
	for end := time.Now().Add(*stressTime); time.Now().Before(end); {
		time.Sleep(time.Duration(rng.IntN(200)) * time.Millisecond)
		switch i, what := rng.IntN(2), rng.IntN(14); what {
		case 0, 1:
			nodes[i].Restart()
		case 2:
			if err := nodes[i].Shutdown(); err != nil {
				t.Errorf("shutdown: %v", err)
			}
			time.Sleep(20 * time.Millisecond)
			nodes[i].Restart()
		case 3:
			nodes[i].Kill()
			time.Sleep(900 * time.Millisecond)
			nodes[i].Restart()
		default:
			proxies[i].Cut()
		}
	}
	stop.Store(true)
	group.Wait()
	log, _ := os.ReadFile(dir + "/log")
	seen := map[string]bool{}
	for line := range bytes.Lines(log) {
		if seen[string(line)] {
			t.Errorf("appended twice: %s", line)
		}
		seen[string(line)] = true
	}
	for line := range acked.Range {
		if !seen[line.(string)] {
			t.Errorf("append lost: %s", line)
		}
	}
	t.Log(steps.Load(), "steps")
}

func stressWriter(ctx context.Context, c *client.Client, cached bool, dir, id string, rng *rand.Rand, stop *atomic.Bool, steps *atomic.Int64, acked *sync.Map) error {
	log, err := c.OpenFile(ctx, "log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	hasty := func(do func(context.Context) error) error {
		short, cancel := context.WithTimeout(ctx, time.Duration(rng.IntN(3000))*time.Microsecond)
		defer cancel()
		return do(short)
	}
	// Some calls are cancelled, and made again.
	try := func(do func(context.Context) error) error {
		if rng.IntN(3) == 0 {
			if err := hasty(do); !errors.Is(err, context.DeadlineExceeded) {
				return err
			}
		}
		return do(ctx)
	}
	for round := 0; !stop.Load(); round++ {
		name := id
		f, err := c.Create(ctx, name)
		if err != nil {
			return err
		}
		var model []byte
		var wrong error // a client without a cache may read wrong bytes, if it is told of a loss later
		for step := 0; step < 25 && err == nil; step++ {
			steps.Add(1)
			offset, size := rng.IntN(2<<20), 1+rng.IntN([]int{100, 70_000, 2_500_000}[rng.IntN(3)])
			switch rng.IntN(12) {
			case 0:
				err = try(func(ctx context.Context) error { return f.WithContext(ctx).Truncate(int64(offset)) })
				model = append(model, make([]byte, max(offset-len(model), 0))...)[:offset]
			case 1:
				err = try(func(ctx context.Context) error { return f.WithContext(ctx).Sync() })
			case 2:
				to := fmt.Sprint(id, ".", step)
				if err = c.Rename(ctx, name, to); err == nil {
					name = to
				}
			case 3:
				line := fmt.Sprintln(id, round, step)
				if _, err := log.WriteString(line); err == nil {
					acked.Store(line, true)
				} else if !errors.Is(err, zoidfs.ErrUnknownOutcome) {
					return err
				}
			case 4, 5, 6:
				p, n := make([]byte, size), 0
				err = try(func(ctx context.Context) (err error) {
					clear(p)
					if n, err = f.WithContext(ctx).ReadAt(p, int64(offset)); errors.Is(err, io.EOF) {
						return nil
					}
					return err
				})
				if want := model[min(offset, len(model)):min(offset+size, len(model))]; err == nil && !bytes.Equal(p[:n], want) && wrong == nil {
					wrong = fmt.Errorf("round %d step %d: wrong read of %d at %d: got %d bytes, want %d", round, step, size, offset, n, len(want))
				}
			default:
				p := testbed.Noise(rng.Uint64(), size)
				err = try(func(ctx context.Context) error { return testbed.Err(f.WithContext(ctx).WriteAt(p, int64(offset))) })
				model = append(model, make([]byte, max(offset+size-len(model), 0))...)
				copy(model[offset:], p)
				clear(p)
			}
		}
		if err = errors.Join(err, f.Close()); err == nil {
			if got, err := os.ReadFile(dir + "/" + name); err != nil || !bytes.Equal(got, model) {
				return errors.Join(fmt.Errorf("round %d: stored wrong: %d bytes for %d", round, len(got), len(model)), err)
			}
			if wrong != nil {
				return wrong
			}
		} else if cached || !errors.Is(err, zoidfs.ErrLost) {
			return err
		}
		if err := c.Remove(ctx, name); err != nil {
			return err
		}
	}
	return nil
}

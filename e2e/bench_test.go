package e2e

import (
	"errors"
	"fmt"
	"io"
	"os"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/testbed"
)

type recordFile interface {
	io.WriterAt
	Sync() error
	Close() error
}

// BenchmarkInterleavedKiB has two writers fill a file with alternate records of
// 1 KiB, from open to close: without level 1, with it, and straight on the back
// end. They share one client, as on one node, or have one each. A client's
// first file also pays for touching the cache's memory, so there is a second.
func BenchmarkInterleavedKiB(b *testing.B) {
	const writers, size, record, flags = 2, 128 << 20, 1 << 10, os.O_WRONLY | os.O_CREATE
	node, data := usualNode(b), testbed.Noise(1, size)
	fill := func(open func(writer int) recordFile) time.Duration {
		began := time.Now()
		var group errgroup.Group
		for w := range writers {
			f := open(w)
			group.Go(func() error {
				for offset := w * record; offset < size; offset += writers * record {
					if _, err := f.WriteAt(data[offset:][:record], int64(offset)); err != nil {
						return err
					}
				}
				return errors.Join(f.Sync(), f.Close())
			})
		}
		testbed.OK(b, group.Wait())
		took := time.Since(began)
		testbed.Holds(b, node.root+"/f", data)
		testbed.OK(b, os.Remove(node.root+"/f"))
		return took
	}
	forward := func(clients int, cache int64, files ...*time.Duration) {
		var all []*client.Client
		for range clients {
			all = append(all, dial(b, node.addr, client.WithCache(cache)))
			defer all[len(all)-1].Close()
		}
		for _, total := range files {
			*total += fill(func(w int) recordFile { return testbed.Must(all[w%clients].OpenFile(b.Context(), "f", flags, 0o644)) })
		}
	}
	for clients := 1; clients <= writers; clients++ {
		b.Run(fmt.Sprintf("clients=%d", clients), func(b *testing.B) {
			var without, first, second, native time.Duration
			for b.Loop() {
				forward(clients, 0, &without)
				forward(clients, client.DefaultCache, &first, &second)
				native += fill(func(int) recordFile { return testbed.Must(os.OpenFile(node.root+"/f", flags, 0o644)) })
			}
			b.ReportMetric(float64(b.N)*size/(1<<20)/without.Seconds(), "MiB/s-without")
			for name, took := range map[string]time.Duration{"first": first, "second": second, "native": native} {
				b.ReportMetric(without.Seconds()/took.Seconds(), name+"/without")
			}
		})
	}
}

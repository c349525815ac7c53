package ioncache_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// BenchmarkOneWriter reports the share of the emulated servers' bandwidth that one file gets
// through both caches. A file that has its size beforehand is the baseline: its write-backs
// need not wait for each other.
func BenchmarkOneWriter(b *testing.B) {
	bgp := testbed.Must(pvfs.Preset("bgp"))
	single := bgp
	single.Servers = 1
	for _, back := range []struct {
		name  string
		model pvfs.Model
	}{{"bgp", bgp}, {"lustre", testbed.Must(pvfs.Preset("lustre"))}, {"single", single}} {
		for _, mib := range []int64{8, 16, 24, 32, 128} {
			b.Run(fmt.Sprintf("%s/%dM/growing", back.name, mib), func(b *testing.B) { writeOneFile(b, back.model, mib, false) })
			b.Run(fmt.Sprintf("%s/%dM/sized", back.name, mib), func(b *testing.B) { writeOneFile(b, back.model, mib, true) })
		}
	}
}

func writeOneFile(b *testing.B, model pvfs.Model, cacheMiB int64, sized bool) {
	const mib = 1 << 20
	size, data := int64(model.Servers)*model.Bandwidth, testbed.Noise(1, mib) // a second's worth
	cfg := ioncache.DefaultConfig(cacheMiB*mib, mib)
	cfg.Reserve = true
	node := testbed.StartNode(b, ion.Config{Root: b.TempDir(), Cache: &cfg, Emulator: pvfs.NewEmulator(model)})
	c := testbed.Must(client.Dial(b.Context(), node.Addr(), client.WithKey(testbed.Key), quiet))
	defer c.Close()
	for b.Loop() {
		f := testbed.Must(c.Create(b.Context(), "f"))
		if sized {
			testbed.OK(b, f.Truncate(size))
		}
		for at := int64(0); at < size; at += mib {
			testbed.Must(f.WriteAt(data, at))
		}
		testbed.OK(b, f.Close())
	}
	b.ReportMetric(100*float64(b.N)/b.Elapsed().Seconds(), "%servers")
}

// BenchmarkSmallWrites measures the cache's own work: the writes stay in blocks that are never due.
func BenchmarkSmallWrites(b *testing.B) {
	for _, writers := range []int{1, 2} {
		b.Run(fmt.Sprintf("%d files", writers), func(b *testing.B) {
			cache := testbed.Cache(b, testbed.Backend(b, b.TempDir(), pvfs.Options{}), plain(64))
			var group sync.WaitGroup
			b.ReportAllocs()
			for w := range writers {
				h, req := open(b, cache, fmt.Sprint(w)), zoidfs.At(make([]byte, 1024), 0)
				group.Go(func() {
					for range b.N / writers {
						testbed.Must(cache.Write(b.Context(), h, req))
					}
				})
			}
			group.Wait()
		})
	}
}

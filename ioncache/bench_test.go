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

// inParallel runs a benchmark with one file and with two, each used by its own goroutine. prepare is
// given the file, and returns the step to repeat.
func inParallel(b *testing.B, cfg ioncache.Config, prepare func(*testing.B, *ioncache.Cache, zoidfs.Handle) (step func(i int))) {
	for _, files := range []int{1, 2} {
		b.Run(fmt.Sprintf("%d files", files), func(b *testing.B) {
			cache := testbed.Cache(b, testbed.Backend(b, b.TempDir(), pvfs.Options{}), cfg)
			var steps []func(int)
			for n := range files {
				steps = append(steps, prepare(b, cache, open(b, cache, fmt.Sprint(n))))
			}
			b.ReportAllocs()
			b.ResetTimer()
			var group sync.WaitGroup
			for _, step := range steps {
				group.Go(func() {
					for i := range b.N / files {
						step(i)
					}
				})
			}
			group.Wait()
			b.StopTimer()
		})
	}
}

// BenchmarkSmallWrites measures the cache's own work: the writes stay in blocks that are never due.
func BenchmarkSmallWrites(b *testing.B) {
	inParallel(b, plain(64), func(b *testing.B, cache *ioncache.Cache, h zoidfs.Handle) func(int) {
		req := zoidfs.At(make([]byte, 1024), 0)
		return func(int) { testbed.Must(cache.Write(b.Context(), h, req)) }
	})
}

// BenchmarkStreamingWrites also takes blocks, writes them back and evicts them.
func BenchmarkStreamingWrites(b *testing.B) {
	const piece, size = 4 << 10, 16 << 20
	inParallel(b, ioncache.DefaultConfig(size/2, 256<<10), func(b *testing.B, cache *ioncache.Cache, h zoidfs.Handle) func(int) {
		req := zoidfs.At(make([]byte, piece), 0)
		return func(i int) {
			req.Extents[0].Offset = int64(i) * piece % size
			testbed.Must(cache.Write(b.Context(), h, req))
		}
	})
}

// BenchmarkReadHits reads clean blocks in turn.
func BenchmarkReadHits(b *testing.B) {
	const piece, size = 1024, 8 * block
	inParallel(b, full(64), func(b *testing.B, cache *ioncache.Cache, h zoidfs.Handle) func(int) {
		testbed.Must(cache.Write(b.Context(), h, zoidfs.At(make([]byte, size), 0)))
		testbed.OK(b, cache.Commit(b.Context(), h, zoidfs.Span{}))
		req := zoidfs.At(make([]byte, piece), 0)
		return func(i int) {
			req.Extents[0].Offset = int64(i) * piece % size
			testbed.Must(cache.Read(b.Context(), h, req))
		}
	})
}

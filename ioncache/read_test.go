package ioncache_test

import (
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/race"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

func blind(blocks int64) ioncache.Config {
	cfg := full(blocks)
	cfg.Depth = 0
	return cfg
}

func TestEachNodePrefetchesOnlyItsOwnAggregatorsBlocks(t *testing.T) {
	const aggregators, blocks = 4, 64
	for name, cfg := range map[string]ioncache.Config{"plain": plain(128), "full": full(128)} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			nodes := []*rig{rigOn(t, dir, cfg), rigOn(t, dir, cfg)}
			_, data := nodes[0].stored("f", blocks)
			var group sync.WaitGroup
			opened := make(chan struct{})
			for node, r := range nodes {
				server := testbed.Serve(t, r.Cache, forward.ServerOptions{})
				for aggregator := 2 * node; aggregator < 2*node+2; aggregator++ {
					c := testbed.Dial(t, server.Addr())
					h := open(t, c, "f")
					testbed.Must(c.GetAttr(t.Context(), h, zoidfs.Revalidate))
					group.Go(func() {
						<-opened
						for index := aggregator; index < blocks; index += aggregators {
							req := zoidfs.At(make([]byte, block), int64(index*block))
							req.Hint = zoidfs.Hint{Stride: aggregators * block, Phase: int64(aggregator * block), Length: block}
							if _, err := c.Read(t.Context(), h, req); err != nil || !slices.Equal(req.Data[0], data[index*block:][:block]) {
								t.Errorf("block %d is wrong: %v", index, err)
							}
						}
					})
				}
			}
			close(opened)
			group.Wait()
			for node, r := range nodes {
				var want []int
				for index := range blocks {
					if index%aggregators/2 == node {
						want = append(want, index)
					}
				}
				if got := slices.Sorted(slices.Values(blocksOf(r.tap.Calls("Read")))); !slices.Equal(got, want) {
					t.Errorf("node %d read blocks %v, want %v", node, got, want)
				}
				// Only each aggregator's first block is a demand.
				if s := r.Stats(); s.Prefetches != blocks/2-2 || s.PrefetchesUsed != s.Prefetches {
					t.Errorf("node %d: %+v", node, s)
				}
			}
		})
	}
}

func TestPatternsAreDetectedWithoutAHint(t *testing.T) {
	for stride, demands := range map[int]uint64{1: 2, 5: 3} {
		r := newRig(t, full(32))
		h, data := r.stored("f", 200)
		var reads uint64
		for index := 3; index < 200; index += stride {
			r.readBlock(h, index, data)
			reads++
		}
		if s := r.Stats(); s.Fetches != reads || s.PrefetchesUsed != reads-demands || s.PrefetchesWasted != 0 {
			t.Errorf("stride %d, %d reads: %+v", stride, reads, s)
		}
	}
}

func TestMissesShareAFetchAndHitsPassThem(t *testing.T) {
	r := newRig(t, blind(16))
	h, data := r.stored("f", 4)
	r.readBlock(h, 0, data)
	release := r.tap.Hold("Read")
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() { r.readBlock(h, 2, data) })
	}
	testbed.Eventually(t, "the fetch begins", func() bool { return len(r.tap.Calls("Read")) == 2 })
	r.readBlock(h, 0, data)
	release()
	group.Wait()
	if got := blocksOf(r.tap.Calls("Read")); !slices.Equal(got, []int{0, 2}) {
		t.Errorf("fetched %v", got)
	}
}

func TestAfterAFailedFetchAWaiterTriesNext(t *testing.T) {
	r := newRig(t, blind(16))
	h, data := r.stored("f", 1)
	var calls atomic.Int32
	r.tap.Set(func(_ context.Context, _ testbed.Call, do func() error) error {
		if calls.Add(1) > 1 {
			return do()
		}
		time.Sleep(50 * time.Millisecond)
		return syscall.EIO
	})
	first := make(chan error)
	go func() { first <- testbed.Err(r.Read(r.ctx, h, zoidfs.At(make([]byte, 1), 0))) }()
	testbed.Eventually(t, "the fetch begins", func() bool { return calls.Load() > 0 })
	r.readBlock(h, 0, data)
	if err := <-first; !errors.Is(err, syscall.EIO) {
		t.Errorf("the first reader gets %v", err)
	}
}

func TestDemandPassesQueuedPrefetches(t *testing.T) {
	r := newRig(t, full(256))
	h, data := r.stored("f", 4000)
	gate := make(chan struct{})
	defer close(gate)
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Extents[0].Offset%(100*block) != 0 {
			<-gate
		}
		return do()
	})
	for reader := range 40 { // each leaves two prefetches hanging
		req := zoidfs.At(make([]byte, block), int64(reader*100*block))
		req.Reader, req.Hint = uint64(reader), zoidfs.Hint{Stride: block, Length: block}
		testbed.OK(t, testbed.Err(r.Read(r.ctx, h, req)))
		testbed.Same(t, "block", req.Data[0], data[reader*100*block:][:block])
	}
	if s := r.Stats(); s.Prefetches != 80 || s.Fetches >= 40+80 {
		t.Errorf("no prefetch had to queue: %+v", s)
	}
}

func TestAScanDoesNotEvictWhatIsOftenRead(t *testing.T) {
	const hot = 16
	r := newRig(t, blind(64))
	often, oftenData := r.stored("often", hot)
	scanned, scanData := r.stored("scanned", 400)
	for range 8 {
		for index := range hot {
			r.readBlock(often, index, oftenData)
			time.Sleep(50 * time.Microsecond) // the judge hears of reads in its own time
		}
	}
	for index := range 400 {
		r.readBlock(scanned, index, scanData)
	}
	before := r.Stats().Hits
	for index := range hot {
		r.readBlock(often, index, oftenData)
	}
	if kept := r.Stats().Hits - before; kept < hot/2 { // least-recently-used would keep none
		t.Errorf("%d of %d blocks survived", kept, hot)
	}
}

func TestAWriteDuringAFetchWins(t *testing.T) {
	r := newRig(t, blind(16))
	h, data := r.stored("f", 1)
	r.write(h, 100, []byte("before"))
	fetched, gate := make(chan struct{}), make(chan struct{})
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		err := do()
		if call.Op == "Read" {
			close(fetched)
			<-gate
		}
		return err
	})
	done := make(chan error)
	go func() { done <- testbed.Err(r.Read(r.ctx, h, zoidfs.At(make([]byte, block), 0))) }()
	<-fetched
	r.commitGives(h, r.write(h, 200, []byte("during")), nil)
	close(gate)
	testbed.OK(t, <-done)
	copy(data[100:], "before")
	copy(data[200:], "during")
	r.readBlock(h, 0, data)
}

// versioned makes every file look as if it had settled long ago.
type versioned struct {
	zoidfs.FS
	version atomic.Uint64
}

func (v *versioned) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	attr, err := v.FS.GetAttr(ctx, h, check)
	attr.Version = v.version.Load()
	return attr, err
}

func TestOnlyAnUnchangedVersionKeepsBytesAcrossOpens(t *testing.T) {
	dir := t.TempDir()
	below := &versioned{FS: testbed.Backend(t, dir, pvfs.Options{})}
	r := &rig{T: t, ctx: t.Context(), dir: dir, Cache: testbed.Cache(t, below, blind(16))}
	h, data := r.stored("f", 1)
	for i, step := range []struct{ version, fetches uint64 }{{0, 1}, {0, 2}, {7, 3}, {7, 3}, {9, 4}, {0, 5}} {
		below.version.Store(step.version)
		testbed.Must(r.GetAttr(r.ctx, h, zoidfs.Revalidate))
		r.readBlock(h, 0, data)
		if got := r.Stats().Fetches; got != step.fetches {
			t.Fatalf("step %d: %d fetches, want %d", i, got, step.fetches)
		}
	}
}

func TestAGrowingFileNeverShowsZeros(t *testing.T) {
	r := newRig(t, full(16))
	log := testbed.Must(os.Create(r.dir + "/log"))
	defer log.Close()
	h, p := r.open("log"), make([]byte, block)
	for _, want := range []string{"one", "onetwo"} {
		testbed.Must(log.WriteString(want[len(want)-3:]))
		testbed.Must(r.GetAttr(r.ctx, h, 0))
		testbed.Same(t, "log", p[:testbed.Must(r.Read(r.ctx, h, zoidfs.At(p, 0)))], []byte(want))
	}
}

func TestHitsAllocateNothing(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector allocates")
	}
	r := newRig(t, ioncache.DefaultConfig(16<<20, 1<<20).Plain())
	h, req := r.open("f"), zoidfs.At(make([]byte, 100), 0)
	if n := testing.AllocsPerRun(1000, func() {
		testbed.Must(r.Write(r.ctx, h, req))
		testbed.Must(r.Read(r.ctx, h, req))
	}); n != 0 {
		t.Errorf("%v allocations for a write and a read", n)
	}
}

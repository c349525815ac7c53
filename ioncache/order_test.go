package ioncache_test

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

var quiet = client.WithLogger(slog.New(slog.DiscardHandler))

// forbidHoles returns a hook that delays writes at random, and fails the test if one would
// leave a hole in the file at path.
func forbidHoles(t *testing.T, path string, seed uint64) testbed.Hook {
	var mu sync.Mutex
	rng := rand.New(rand.NewPCG(seed, 1))
	return func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op != "Write" {
			return do()
		}
		mu.Lock()
		delay := time.Duration(rng.IntN(2000)) * time.Microsecond
		mu.Unlock()
		time.Sleep(delay)
		size := testbed.Must(os.Stat(path)).Size()
		for _, e := range call.Extents {
			if e.Offset > size {
				t.Errorf("the write %v leaves a hole at %d", call.Extents, size)
			}
			size = max(size, e.End())
		}
		return do()
	}
}

func TestAFileThatIsWrittenFrontToBackGrowsThatWay(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng, dir, tap := rand.New(rand.NewPCG(seed, 0)), t.TempDir(), new(testbed.Tap)
			configs := []ioncache.Config{full(8), full(64), plain(16)}
			lower := []*ioncache.Config{&configs[0], &configs[1], &configs[2], nil}[seed%4]
			node := testbed.StartNode(t, ion.Config{Root: dir, Cache: lower, Wrap: tap.Wrap})
			c := testbed.Must(client.Dial(t.Context(), node.Addr(), client.WithKey(testbed.Key), client.WithCacheConfig(configs[seed%3]), quiet))
			defer c.Close()
			f, want := testbed.Must(c.Create(t.Context(), "f")), testbed.Noise(seed, 300*block)
			tap.Set(forbidHoles(t, dir+"/f", seed))
			for at := 0; at < len(want); {
				n := min([]int{7, block - at%block, 1 + rng.IntN(block), 1 + rng.IntN(12*block)}[rng.IntN(4)], len(want)-at)
				testbed.Must(f.WriteAt(want[at:][:n], int64(at)))
				switch at += n; rng.IntN(20) {
				case 0:
					testbed.OK(t, f.Sync())
				case 1, 2:
					time.Sleep(time.Duration(rng.IntN(3)) * time.Millisecond)
					node.Restart()
				case 3: // a header that is kept up to date
					testbed.Must(f.WriteAt(want[:1], 0))
				case 4:
					at -= rng.IntN(min(at, 3*block))
					testbed.OK(t, f.Truncate(int64(at)))
					testbed.OK(t, f.Sync())
				}
			}
			testbed.OK(t, f.Close())
			testbed.Holds(t, dir+"/f", want)
		})
	}
}

func (r *rig) writeBacks() (extents []zoidfs.Extent) {
	for _, call := range r.tap.Calls("Write") {
		extents = append(extents, call.Extents...)
	}
	return extents
}

func TestWhatPilesUpBehindAWriteBackLeavesInOneAcrossStripes(t *testing.T) {
	cfg := full(128)
	cfg.Stripe, cfg.Marks.MaxAge = 4*block, time.Hour
	r := newRig(t, cfg)
	h, release := r.open("f"), r.tap.Hold("Write")
	r.fill(h, 0)
	testbed.Eventually(t, "the first block is on its way", func() bool { return len(r.writeBacks()) == 1 })
	r.write(h, block, make([]byte, 49*block))
	if s := r.Stats(); s.Dirty != 49 {
		t.Errorf("%+v", s)
	}
	release()
	r.until("all is written", func(s ioncache.Stats) bool { return s.Held == 0 })
	want := []zoidfs.Extent{{Offset: 0, Length: block}, {Offset: block, Length: 31 * block}, {Offset: 32 * block, Length: 18 * block}}
	if got := r.writeBacks(); !slices.Equal(got, want) {
		t.Errorf("wrote %v, want %v", got, want)
	}
}

func TestAGrowingFileLeavesASmallCacheInWritesOfNearlyAllOfIt(t *testing.T) {
	cfg := full(16)
	cfg.Stripe, cfg.Marks.MaxAge = 4*block, time.Hour
	r := newRig(t, cfg)
	h, want := r.open("f"), testbed.Noise(1, 80*block)
	var written atomic.Bool
	inOrder := forbidHoles(t, r.dir+"/f", 1)
	r.tap.Set(func(ctx context.Context, call testbed.Call, do func() error) error {
		for call.Op == "Write" && r.Stats().Held < 15 && !written.Load() && ctx.Err() == nil {
			time.Sleep(time.Millisecond) // the back end is slower than the writer
		}
		return inOrder(ctx, call, do)
	})
	mine := r.write(h, 0, want)
	written.Store(true)
	r.commitGives(h, mine, nil)
	r.holds("f", want)
	var sizes []int64
	for _, e := range r.writeBacks() {
		sizes = append(sizes, e.Length/block)
	}
	if len(sizes) < 7 || !slices.Equal(sizes[1:7], []int64{1, 14, 1, 14, 1, 14}) {
		t.Errorf("the write-backs have %v blocks", sizes)
	}
}

func TestOnlyAGrowingFilesOwnBlocksWaitForItsWriteBack(t *testing.T) {
	cfg := full(64)
	cfg.Stripe = block
	r := newRig(t, cfg)
	growing, shared := r.open("growing"), r.open("shared")
	defer r.tap.Hold("Write")()
	for index := range 8 {
		r.fill(growing, index)
	}
	ranks := []*zoidfs.Lease{zoidfs.NewLease(time.Hour), zoidfs.NewLease(time.Hour)}
	for _, index := range []int64{1, 0, 2} {
		r.writeUnder(ranks[index%2], shared, index*block, string(make([]byte, block)))
	}
	testbed.Eventually(t, "each block of the interleaved writers is on its way", func() bool {
		return len(slices.DeleteFunc(r.tap.Calls("Write"), func(c testbed.Call) bool { return c.Handle != shared })) == 3
	})
}

func TestALongReplayRestsWhileNoNodeAnswers(t *testing.T) {
	r, below := twoLevels(t, full(32), plain(128))
	h, want := r.open("f"), testbed.Noise(1, 20*block)
	mine := r.write(h, 0, want)
	r.untilSent()
	before := len(r.tap.Calls("Write"))
	r.tap.Fail("Write", zoidfs.ErrUnreachable)
	below.crash()
	testbed.Eventually(t, "it has tried to replay", func() bool { return len(r.tap.Calls("Write")) > before })
	time.Sleep(50 * time.Millisecond) // room for a mistake to show
	if tries := len(r.tap.Calls("Write")) - before; tries > 20 {
		t.Errorf("it has tried %d times", tries)
	}
	r.tap.Set(nil)
	time.Sleep(10 * time.Millisecond) // for a try that has already failed
	r.commitGives(h, mine, nil)
	r.holds("f", want)
}

package ioncache_test

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// A forgetful level is a cache that can be replaced by an empty one, as if its
// process had been killed.
type forgetful struct {
	zoidfs.FS // the back end
	t         *testing.T
	cfg       ioncache.Config
	cache     atomic.Pointer[ioncache.Cache]
}

func (f *forgetful) crash() { f.cache.Store(testbed.Cache(f.t, f.FS, f.cfg)) }

func (f *forgetful) Null(ctx context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	return f.cache.Load().Null(ctx, files...)
}

func (f *forgetful) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	return f.cache.Load().Read(ctx, h, req)
}

func (f *forgetful) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	return f.cache.Load().Write(ctx, h, req)
}

func (f *forgetful) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	return f.cache.Load().Commit(ctx, h, mine)
}

func (f *forgetful) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	return f.cache.Load().Resize(ctx, h, size)
}

// twoLevels returns a retaining cache, with the tap between it and the level below.
func twoLevels(t *testing.T, upper, lower ioncache.Config) (*rig, *forgetful) {
	r := &rig{T: t, ctx: t.Context(), dir: t.TempDir(), tap: new(testbed.Tap)}
	below := &forgetful{FS: testbed.Backend(t, r.dir, pvfs.Options{}), t: t, cfg: lower}
	below.crash()
	upper.Retain = true
	r.Cache = testbed.Cache(t, r.tap.Wrap(below), upper)
	return r, below
}

func (r *rig) untilSent() {
	r.Helper()
	r.until("all is sent", func(s ioncache.Stats) bool {
		return s.Dirty == 0 && s.WriteBacks == uint64(len(r.tap.Calls("Write")))
	})
}

func TestLostBytesAreSentAgain(t *testing.T) {
	want := testbed.Noise(1, 4*block)
	for name, learn := range map[string]func(*rig, zoidfs.Handle){
		"from a commit": func(*rig, zoidfs.Handle) {},
		"from a keep-alive": func(r *rig, _ zoidfs.Handle) {
			r.until("it replays", func(s ioncache.Stats) bool { return s.Replayed > 0 })
		},
		"from a write": func(r *rig, h zoidfs.Handle) { r.write(h, 0, want[:block]); r.untilSent() },
	} {
		t.Run(name, func(t *testing.T) {
			r, below := twoLevels(t, full(16), plain(64))
			h := r.open("f")
			mine := r.write(h, 0, want)
			r.untilSent()
			r.holds("f", nil)
			below.crash()
			r.readBlock(h, 3, want)
			learn(r, h)
			r.commitGives(h, mine, nil)
			r.holds("f", want)
			if s := r.Stats(); s.Replayed != 4*block || s.Held != 0 {
				t.Errorf("%+v", s)
			}
		})
	}
}

func TestAReplayUndoesNoTruncateAndRepeatsNothingCommitted(t *testing.T) {
	r, below := twoLevels(t, full(16), plain(64))
	h, data := r.open("f"), testbed.Noise(1, 4*block)
	r.commitGives(h, r.write(h, 0, data[:block]), nil)
	r.write(h, block, data[block:])
	r.untilSent()
	testbed.OK(t, r.Resize(r.ctx, h, block+10))
	below.crash()
	r.commitGives(h, zoidfs.Span{}, nil)
	r.holds("f", data[:block+10])
	if s := r.Stats(); s.Replayed != 10 {
		t.Errorf("%+v", s)
	}
}

func TestStabilityIsLearntWithoutACommit(t *testing.T) {
	r, _ := twoLevels(t, full(16), full(64))
	h := r.open("f")
	for index := range 4 {
		r.fill(h, index)
	}
	r.until("nothing is held", func(s ioncache.Stats) bool { return s.Held == 0 })
	if s := r.Stats(); s.Syncs != 0 || s.Stalls != 0 {
		t.Errorf("%+v", s)
	}
}

func TestAFailureBelowIsNotTakenForStability(t *testing.T) {
	r, below := twoLevels(t, full(16), full(64))
	var disk testbed.Tap
	below.cache.Store(testbed.Cache(t, disk.Wrap(below.FS), full(64)))
	disk.Fail("Write", syscall.ENOSPC)
	h := r.open("f")
	mine := r.fill(h, 0)
	r.until("nothing is held", func(s ioncache.Stats) bool { return s.Held == 0 })
	disk.Set(nil)
	r.commitGives(h, mine, syscall.ENOSPC)
}

func TestScatteredExtentsLeaveInOneRequest(t *testing.T) {
	r, _ := twoLevels(t, full(64), plain(64))
	h := r.open("f")
	for i := range 20 {
		r.write(h, i*7*block, []byte("a"))
		r.write(h, i*7*block+100, []byte("b"))
	}
	r.commitGives(h, zoidfs.Span{}, nil)
	if calls := r.tap.Calls("Write"); len(calls) != 1 || len(calls[0].Extents) != 40 {
		t.Errorf("requests: %v", calls)
	}
}

func TestBothLevelsPrefetch(t *testing.T) {
	r, below := twoLevels(t, full(32), full(128))
	h, data := r.stored("f", 100)
	for index := range 10 {
		r.readBlock(h, index, data)
	}
	testbed.Eventually(t, "the lower level is ahead of the upper, which is ahead of the reader", func() bool {
		upper, lower := r.Stats(), below.cache.Load().Stats()
		return upper.Fetches == 10+8 && lower.Fetches > upper.Fetches
	})
}

func TestARandomReadFetchesLittle(t *testing.T) {
	r, _ := twoLevels(t, full(32), full(32))
	h, _ := r.stored("f", 10)
	testbed.Must(r.Read(r.ctx, h, zoidfs.At(make([]byte, 10), 5*block+1000)))
	if calls := r.tap.Calls("Read"); len(calls) != 1 || calls[0].Extents[0].Length != block/16 {
		t.Errorf("requests: %v", calls)
	}
}

func TestBytesOutlastAnOutageThatNobodyWaitsOut(t *testing.T) {
	r, _ := twoLevels(t, full(16), plain(64))
	h := r.open("f")
	r.tap.Fail("Write", zoidfs.ErrUnreachable)
	mine := r.fill(h, 0)
	testbed.Eventually(t, "it has tried twice", func() bool { return len(r.tap.Calls("Write")) >= 2 })
	r.tap.Set(nil)
	time.Sleep(10 * time.Millisecond) // for a try that has already failed
	r.commitGives(h, mine, nil)
	r.holds("f", testbed.Noise(0, block))

	r.tap.Fail("Write", zoidfs.ErrUnreachable)
	r.commitGives(h, r.fill(h, 1), zoidfs.ErrUnreachable)
}

func TestBlocksThatAWriterHasPassedLeaveHalfFilled(t *testing.T) {
	cfg := full(64)
	cfg.Marks.MaxAge = time.Hour
	r, _ := twoLevels(t, cfg, plain(64))
	h := r.open("f")
	for offset := 0; offset < 10*block; offset += 512 {
		r.write(h, offset, make([]byte, 256))
	}
	r.until("all but the last two have left", func(s ioncache.Stats) bool { return s.WrittenBack == 8*block/2 && s.Dirty == 2 })
}

func TestAReaderDoesNotCostAWriterItsBytes(t *testing.T) {
	r, _ := twoLevels(t, full(16), plain(64))
	h, _ := r.stored("f", 4)
	gate := make(chan struct{})
	r.tap.Set(func(_ context.Context, call testbed.Call, _ func() error) error {
		if call.Op == "Read" {
			<-gate
		}
		return zoidfs.ErrUnreachable
	})
	var wg sync.WaitGroup
	wg.Go(func() { _, _ = r.Read(r.ctx, h, zoidfs.At(make([]byte, 1), 3*block)) })
	testbed.Eventually(t, "the reader waits", func() bool { return len(r.tap.Calls("Read")) > 0 })
	mine := r.fill(h, 0)
	testbed.Eventually(t, "a write-back was tried", func() bool { return len(r.tap.Calls("Write")) > 0 })
	time.Sleep(20 * time.Millisecond)
	close(gate)
	wg.Wait()
	r.tap.Set(nil)
	time.Sleep(20 * time.Millisecond)
	r.commitGives(h, mine, nil)
}

func TestAResizeIsNotLeftHalfDone(t *testing.T) {
	for _, answer := range []error{nil, zoidfs.ErrUnreachable, syscall.EIO} {
		r, _ := twoLevels(t, full(16), plain(64))
		h := r.open("f")
		mine := r.write(h, 0, testbed.Noise(1, block+10))
		r.until("the full block is kept", func(s ioncache.Stats) bool { return s.WriteBacks == 1 })
		ctx, cancel := context.WithCancel(r.ctx)
		r.tap.Set(func(ctx context.Context, _ testbed.Call, do func() error) error {
			err := do()
			cancel()
			return cmp.Or(err, ctx.Err(), answer)
		})
		if err := r.Resize(ctx, h, 0); !errors.Is(err, answer) {
			t.Errorf("resize gives %v, want %v", err, answer)
		}
		cancel()
		r.tap.Set(nil)
		r.commitGives(h, mine, answer)
		r.holds("f", nil)
	}
}

package ioncache_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestFlushingStartsAtTheHighMarkAndStopsAtTheLow(t *testing.T) {
	r := newRig(t, plain(16)) // high 8, low 4
	h := r.open("f")
	for _, index := range []int{10, 20, 30, 40, 50, 60, 70, 10} {
		r.fill(h, index)
	}
	time.Sleep(300 * time.Millisecond) // room for a mistake to show
	if s := r.Stats(); s.Dirty != 7 || len(r.tap.Calls("Write")) != 0 {
		t.Fatalf("below the high mark: %+v", s)
	}
	r.fill(h, 80)
	r.until("only the low mark is held", func(s ioncache.Stats) bool { return s.Held == 4 })
	for _, index := range []int{90, 100, 110} {
		r.fill(h, index)
	}
	time.Sleep(300 * time.Millisecond)
	written := slices.Sorted(slices.Values(blocksOf(r.tap.Calls("Write"))))
	if s := r.Stats(); s.Dirty != 7 || !slices.Equal(written, []int{20, 30, 40, 50}) {
		t.Fatalf("wrote %v, want the four least recently modified; %+v", written, s)
	}
}

func TestNeighboursAreMergedWithinStripes(t *testing.T) {
	cfg := plain(64)
	cfg.Stripe = 8 * block
	r := newRig(t, cfg)
	h := r.open("f")
	for index := 19; index >= 3; index-- {
		r.fill(h, index)
	}
	r.commitGives(h, zoidfs.Span{}, nil)
	var got []zoidfs.Extent
	for _, call := range r.tap.Calls("Write") {
		got = append(got, call.Extents...)
	}
	slices.SortFunc(got, func(a, b zoidfs.Extent) int { return int(a.Offset - b.Offset) })
	want := []zoidfs.Extent{{Offset: 3 * block, Length: 5 * block}, {Offset: 8 * block, Length: 8 * block}, {Offset: 16 * block, Length: 4 * block}}
	if !slices.Equal(got, want) {
		t.Errorf("wrote %v, want %v", got, want)
	}
}

func TestFullBlocksLeaveWhenIdleAndPartialOnesByAge(t *testing.T) {
	cfg := full(64)
	cfg.Marks.MaxAge = time.Hour
	r := newRig(t, cfg)
	h := r.open("f")
	r.write(h, 0, []byte("partial"))
	r.fill(h, 1)
	r.until("the full block is written", func(s ioncache.Stats) bool { return s.WrittenBack == block && s.Dirty == 1 })

	cfg.Marks.MaxAge = time.Millisecond
	r = newRig(t, cfg)
	h = r.open("f")
	mine := r.write(h, 0, []byte("partial"))
	testbed.Eventually(t, "the write is stable unasked", func() bool { return testbed.Must(r.Null(r.ctx, h))[0].Secures(mine) })
	r.holds("f", []byte("partial"))
	if reads := r.tap.Calls("Read"); len(reads) > 0 {
		t.Errorf("a partial write read %v", reads)
	}
}

func TestAFullCacheMakesWritersWaitButNotReaders(t *testing.T) {
	r := newRig(t, full(16))
	old, data := r.stored("old", 3)
	h, release := r.open("f"), r.tap.Hold("Write")
	testbed.OK(t, r.Resize(r.ctx, h, 100*block)) // a file that grows has one large write at a time
	done := make(chan error)
	want := testbed.Noise(1, 100*block)
	go func() { done <- testbed.Err(r.Write(r.ctx, h, zoidfs.At(want, 0))) }()
	r.until("the writer waits", func(s ioncache.Stats) bool { return s.Stalls > 0 && s.Held == 15 })
	testbed.Eventually(t, "several writes run at once", func() bool { return len(r.tap.Calls("Write")) > 1 })
	for index := range 3 {
		r.readBlock(old, index, data)
	}
	impatient, cancel := context.WithTimeout(r.ctx, time.Millisecond)
	defer cancel()
	if _, err := r.Write(impatient, old, zoidfs.At([]byte("x"), 0)); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a waiting write with a deadline gives %v", err)
	}
	release()
	testbed.OK(t, <-done)
	r.commitGives(h, zoidfs.Span{}, nil)
	r.holds("f", want)
}

func TestTwoNodesWriteAlternateBytesOfOneBlock(t *testing.T) {
	const size = 64 << 10 // more pieces than a block keeps at once
	dir, want := t.TempDir(), testbed.Noise(2, size)
	var commits []func()
	for node := range 2 {
		r := rigOn(t, dir, ioncache.DefaultConfig(4*size, size))
		c := testbed.Dial(t, testbed.Serve(t, r.Cache, forward.ServerOptions{}).Addr())
		h, req := open(t, c, "f"), new(zoidfs.IO)
		for i := node; i < size; i += 2 {
			req.Extents, req.Data = append(req.Extents, zoidfs.Extent{Offset: int64(i), Length: 1}), append(req.Data, want[i:i+1])
		}
		receipt := testbed.Must(c.Write(t.Context(), h, req))
		commits = append(commits, func() {
			testbed.OK(t, c.Commit(t.Context(), h, receipt.Span))
			if s := r.Stats(); s.WrittenBack != size/2 || s.Fetches != 0 {
				t.Errorf("node %d: %+v", node, s)
			}
		})
	}
	commits[1]()
	commits[0]()
	testbed.Holds(t, dir+"/f", want)
}

func TestAFailureReachesEveryWriterAndNoOtherFile(t *testing.T) {
	for _, op := range []string{"Write", "Commit"} {
		t.Run(op, func(t *testing.T) {
			r := newRig(t, plain(16))
			h, other := r.open("f"), r.open("other")
			one, two, bystander := r.write(h, 0, []byte("1")), r.write(h, 1, []byte("2")), r.write(other, 0, []byte("3"))
			r.tap.Fail(op, syscall.EDQUOT)
			r.commitGives(h, one, syscall.EDQUOT)
			r.tap.Set(nil)
			r.commitGives(other, bystander, nil)
			r.commitGives(h, r.write(h, 0, []byte("again")), nil)
			r.commitGives(h, two, syscall.EDQUOT)
			if receipt := testbed.Must(r.Null(r.ctx, h))[0]; !receipt.Doubts(two) {
				t.Errorf("%+v vouches for the failed write", receipt)
			}
			r.holds("f", []byte("again"))
			r.holds("other", []byte("3"))
		})
	}
}

func TestFailedBytesAreNotServed(t *testing.T) {
	r := newRig(t, plain(16))
	h, data := r.stored("f", 1)
	r.readBlock(h, 0, data)
	r.tap.Fail("Write", syscall.EIO)
	r.commitGives(h, r.write(h, block-5, []byte("never stored")), syscall.EIO)
	r.readBlock(h, 0, data)
	if size := testbed.Must(r.GetAttr(r.ctx, h, 0)).Size; size != block {
		t.Errorf("size is %d", size)
	}
}

func TestDrainReportsWhatNoWriterHeard(t *testing.T) {
	r := newRig(t, full(16))
	r.tap.Fail("Write", syscall.ENOSPC)
	r.fill(r.open("f"), 0)
	r.until("the write-back fails", func(s ioncache.Stats) bool { return s.Failures == 1 })
	r.tap.Set(nil)
	r.write(r.open("g"), 0, []byte("g"))
	if err := r.Drain(r.ctx); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("drain gives %v", err)
	}
	r.holds("g", []byte("g"))
	testbed.OK(t, r.Drain(r.ctx))
}

func TestFilesPastTheLimitAreWrittenThrough(t *testing.T) {
	cfg := plain(16)
	cfg.MaxFiles = 1
	r := newRig(t, cfg)
	r.write(r.open("cached"), 0, []byte("1"))
	r.write(r.open("through"), 0, []byte("2"))
	r.holds("cached", nil)
	r.holds("through", []byte("2"))
}

func TestResizeWaitsForAWriteBackInFlight(t *testing.T) {
	r := newRig(t, full(16))
	h, release := r.open("f"), r.tap.Hold("Write")
	r.fill(h, 0)
	testbed.Eventually(t, "it is in flight", func() bool { return len(r.tap.Calls("Write")) == 1 })
	time.AfterFunc(50*time.Millisecond, release)
	testbed.OK(t, r.Resize(r.ctx, h, 0))
	r.commitGives(h, zoidfs.Span{}, nil)
	r.holds("f", nil)
}

func (r *rig) writeUnder(lease *zoidfs.Lease, h zoidfs.Handle, offset int64, text string) {
	r.Helper()
	testbed.OK(r, testbed.Err(r.Write(lease, h, zoidfs.At([]byte(text), offset))))
}

func TestOnlyAnExpiredLeasesBytesAreDropped(t *testing.T) {
	r := newRig(t, plain(16))
	h := r.open("f")
	alive, released, doomed := zoidfs.NewLease(time.Hour), zoidfs.NewLease(time.Hour), zoidfs.NewLease(time.Hour)
	r.writeUnder(alive, h, 0, "aaaa")
	r.writeUnder(doomed, h, 2, "dddd") // over another's bytes, which must survive
	r.writeUnder(released, h, 6, "rr")
	released.Release()
	doomed.Revoke()
	r.commitGives(h, zoidfs.Span{}, nil)
	r.holds("f", []byte("aaaa\x00\x00rr"))
	if s := r.Stats(); s.Fenced != 4 {
		t.Errorf("%+v", s)
	}
}

func TestALeaseThatExpiresDuringTheWriteBackStillFences(t *testing.T) {
	r := newRig(t, plain(16))
	h, alive, doomed := r.open("f"), zoidfs.NewLease(time.Hour), zoidfs.NewLease(time.Hour)
	r.writeUnder(doomed, h, 0, "dd")
	r.writeUnder(alive, h, 2, "aa")
	r.tap.Set(func(_ context.Context, _ testbed.Call, do func() error) error {
		doomed.Revoke()
		return do()
	})
	r.commitGives(h, zoidfs.Span{}, nil)
	r.holds("f", []byte("\x00\x00aa"))
}

func TestASilentWritersBytesAreStoredWhileTheyMayBe(t *testing.T) {
	r := newRig(t, plain(16))
	r.writeUnder(zoidfs.NewLease(3*time.Second), r.open("f"), 0, "saved")
	r.until("they are written", func(s ioncache.Stats) bool { return s.Held == 0 })
	r.holds("f", []byte("saved"))
}

func TestRemovedFilesFailNoOtherFile(t *testing.T) {
	r := newRig(t, plain(16))
	h := r.open("log")
	mine := r.write(h, 0, []byte("first line"))
	r.commitGives(h, zoidfs.Span{}, nil) // stable, as a background sync would make it
	for i := range 4097 {
		name := fmt.Sprint("tmp", i)
		r.write(r.open(name), 0, []byte("x"))
		testbed.Must(r.Remove(r.ctx, zoidfs.Name{Name: name}, false))
	}
	r.holds("log", []byte("first line"))
	r.commitGives(h, mine, nil)
}

func TestABlockThatIsShreddedAndThenFilledLeavesWhole(t *testing.T) {
	const block, piece = 1 << 20, 64
	var tap testbed.Tap
	dir, want := t.TempDir(), testbed.Noise(1, block)
	cache := testbed.Cache(t, tap.Wrap(testbed.Backend(t, dir, pvfs.Options{})), ioncache.DefaultConfig(8*block, block).Plain())
	attr, _, err := cache.Create(t.Context(), zoidfs.Name{Name: "f"}, zoidfs.Create{Mode: 0o600})
	testbed.OK(t, err)
	for rank := range 2 {
		for at := rank * piece; at < block; at += 2 * piece {
			testbed.OK(t, testbed.Err(cache.Write(t.Context(), attr.Handle, zoidfs.At(want[at:][:piece], int64(at)))))
		}
	}
	testbed.OK(t, cache.Drain(t.Context()))
	if calls := tap.Calls("Write"); len(calls) != 1 || len(calls[0].Extents) != 1 {
		t.Errorf("it took %d writes", len(calls))
	}
	testbed.Holds(t, dir+"/f", want)
}

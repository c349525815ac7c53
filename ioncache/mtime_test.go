package ioncache_test

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

func (r *rig) mtime(h zoidfs.Handle) time.Time { return testbed.Must(r.GetAttr(r.ctx, h, 0)).Mtime }

// A stoppedClock is a level below whose time of day is not this machine's.
type stoppedClock struct {
	zoidfs.FS
	now time.Time
}

func (s stoppedClock) Now() time.Time { return s.now }

func TestWritesAreDatedByTheClockBelow(t *testing.T) {
	dir, cfg := t.TempDir(), plain(16)
	testbed.OK(t, os.WriteFile(dir+"/f", nil, 0o644))
	testbed.OK(t, os.Chtimes(dir+"/f", time.Time{}, time.Unix(1, 1)))
	below := stoppedClock{testbed.Backend(t, dir, pvfs.Options{}), time.Unix(1e9, 1)}
	cfg.Retain = true
	r := &rig{T: t, ctx: t.Context(), dir: dir, Cache: testbed.Cache(t, below, cfg)}
	h := r.open("f")
	mine := r.write(h, 0, []byte("x"))
	cached := r.mtime(h)
	r.commitGives(h, mine, nil)
	if stored := r.mtime(h); !cached.Equal(below.now) || !stored.Equal(below.now) {
		t.Errorf("mtime is %v while cached and %v when stored, want %v", cached, stored, below.now)
	}
}

func TestAWriteBackInFlightDoesNotShowInMtime(t *testing.T) {
	r := newRig(t, plain(16))
	h := r.open("f")
	time.Sleep(20 * time.Millisecond) // so that the write is later than the creation by any clock
	mine := r.write(h, 0, []byte("x"))
	want := r.mtime(h)
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op == "Write" { // as the back end has it until it sets the time back
			later := time.Now().Add(time.Millisecond)
			testbed.OK(t, os.Chtimes(r.dir+"/f", later, later))
			if got := r.mtime(h); !got.Equal(want) {
				t.Errorf("mtime has moved by %v", got.Sub(want))
			}
		}
		return do()
	})
	r.commitGives(h, mine, nil)
}

func TestOldBytesAreSyncedAsSoonAsTheyAreWrittenBack(t *testing.T) {
	r := newRig(t, full(16))
	req := zoidfs.At(make([]byte, block), 0)
	req.Time = time.Now().Add(-time.Minute)
	testbed.Must(r.Write(r.ctx, r.open("f"), req))
	r.until("the block has landed", func(s ioncache.Stats) bool {
		if s.WriteBacks > s.Syncs {
			t.Fatalf("%+v", s)
		}
		return s.WriteBacks == 1
	})
}

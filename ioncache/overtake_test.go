package ioncache_test

import (
	"context"
	"os"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

func readAll(t *testing.T, fsys zoidfs.FS, h zoidfs.Handle) []byte {
	p := make([]byte, 16*block)
	return p[:testbed.Must(fsys.Read(t.Context(), h, zoidfs.At(p, 0)))]
}

func reopen(t *testing.T, fsys zoidfs.FS, h zoidfs.Handle) []byte {
	testbed.Must(fsys.GetAttr(t.Context(), h, zoidfs.Revalidate))
	return readAll(t, fsys, h)
}

// holdAnswer lets the next call of one kind take effect, and holds its answer.
func holdAnswer(r *rig, op string) (done <-chan struct{}, release func()) {
	reached, gate := make(chan struct{}), make(chan struct{})
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op != op {
			return do()
		}
		r.tap.Set(nil)
		err := do()
		close(reached)
		<-gate
		return err
	})
	release = sync.OnceFunc(func() { close(gate) })
	r.Cleanup(release)
	return reached, release
}

func TestAnOpenSeesNoBytesOfAnExpiredLease(t *testing.T) {
	r := newRig(t, full(16))
	h, lease := r.open("f"), zoidfs.NewLease(time.Hour)
	testbed.Must(r.Write(lease, h, zoidfs.At([]byte("old old old"), 0)))
	lease.Revoke()
	testbed.OK(t, os.WriteFile(r.dir+"/f", []byte("NEW"), 0o644)) // through the next node
	testbed.Same(t, "an open", reopen(t, r.Cache, h), []byte("NEW"))
}

func TestBytesThatWereNeverStoredDoNotOutliveAnOpen(t *testing.T) {
	lower := newRig(t, plain(16))
	h, want := lower.stored("f", 1)
	time.Sleep(3200 * time.Millisecond) // until the file has a version
	cfg := full(16)
	cfg.Retain = true
	reader := testbed.Cache(t, lower.Cache, cfg)
	testbed.Must(reader.GetAttr(t.Context(), h, zoidfs.Revalidate))

	mine := lower.write(h, 0, []byte("phantom"))
	readAll(t, reader, h)
	lower.tap.Fail("Write", syscall.EDQUOT)
	lower.commitGives(h, mine, syscall.EDQUOT)
	lower.holds("f", want)
	testbed.Same(t, "a later open", reopen(t, reader, h), want)
}

func TestSizeFollowsATruncateElsewhere(t *testing.T) {
	r := newRig(t, plain(16))
	h := r.open("f")
	far := r.write(h, 10*block, []byte("far"))
	done, release := holdAnswer(r, "Write")
	var wg sync.WaitGroup
	wg.Go(func() { r.commitGives(h, far, nil) })
	<-done
	r.write(h, 0, []byte("near")) // so that the file always has a held block
	release()
	wg.Wait()
	testbed.OK(t, os.Truncate(r.dir+"/f", 0))
	testbed.Same(t, "an open", reopen(t, r.Cache, h), []byte("near"))
}

func TestAnAppendIsReadBackAfterATruncateElsewhere(t *testing.T) {
	cfg := plain(16)
	cfg.Depth = 0
	r := newRig(t, cfg)
	h, data := r.stored("f", 2)
	r.readBlock(h, 1, data)
	testbed.OK(t, os.Truncate(r.dir+"/f", 0))
	testbed.Must(r.Read(r.ctx, h, zoidfs.At(make([]byte, 1), 0))) // a short fetch
	want := testbed.Noise(7, 2*block)
	testbed.Must(r.Append(r.ctx, h, want))
	testbed.Same(t, "own append", readAll(t, r.Cache, h), want)
}

func TestALateAnswerToResizeHidesNothing(t *testing.T) {
	for name, meanwhile := range map[string]func(*rig, zoidfs.Handle){
		"append": func(r *rig, h zoidfs.Handle) { testbed.Must(r.Append(r.ctx, h, []byte("new"))) },
		"open": func(r *rig, h zoidfs.Handle) {
			testbed.OK(r, os.WriteFile(r.dir+"/f", []byte("new"), 0o644))
			testbed.Must(r.GetAttr(r.ctx, h, zoidfs.Revalidate))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, plain(16))
			h := r.open("f")
			done, release := holdAnswer(r, "Resize")
			var wg sync.WaitGroup
			wg.Go(func() { _ = r.Resize(r.ctx, h, 0) })
			<-done
			time.AfterFunc(200*time.Millisecond, release)
			meanwhile(r, h)
			release()
			wg.Wait()
			r.holds("f", []byte("new"))
			testbed.Same(t, "read", readAll(t, r.Cache, h), []byte("new"))
		})
	}
}

func TestOneStuckReadDoesNotUnboundTheFileTable(t *testing.T) {
	r := newRig(t, plain(16))
	h, _ := r.stored("f", 1)
	done, release := holdAnswer(r, "Read")
	var wg sync.WaitGroup
	wg.Go(func() { readAll(t, r.Cache, h) })
	<-done
	r.open("other")
	heap := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before := heap()
	for i := range 100_000 {
		_, _ = r.Read(r.ctx, zoidfs.Handle{1, byte(i), byte(i >> 8), byte(i >> 16)}, zoidfs.At(nil, 0))
	}
	if grown := heap() - before; grown > 8<<20 {
		t.Errorf("the heap grew by %d MiB", grown>>20)
	}
	release()
	wg.Wait()
}

func TestALateAnswerDoesNotShortenAGrowingFile(t *testing.T) {
	dir := t.TempDir()
	below := &lateAttr{FS: testbed.Backend(t, dir, pvfs.Options{}), asked: make(chan struct{}), gate: make(chan struct{})}
	r := &rig{T: t, ctx: t.Context(), dir: dir, tap: new(testbed.Tap)}
	r.Cache = testbed.Cache(t, r.tap.Wrap(below), plain(16))
	h := r.open("log")
	var stat, appender sync.WaitGroup
	stat.Go(func() { testbed.Must(r.GetAttr(r.ctx, h, 0)) })
	<-below.asked
	appended, release := holdAnswer(r, "Append")
	appender.Go(func() { testbed.Must(r.Append(r.ctx, h, []byte("mine"))) })
	<-appended
	testbed.OK(t, os.WriteFile(dir+"/log", []byte("mine, theirs"), 0o644))
	close(below.gate) // the earlier question gets the later answer
	stat.Wait()
	release()
	appender.Wait()
	testbed.Same(t, "read", readAll(t, r.Cache, h), []byte("mine, theirs"))
}

// lateAttr holds calls for attributes until its gate is closed.
type lateAttr struct {
	zoidfs.FS
	asked, gate chan struct{}
}

func (l *lateAttr) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	select {
	case l.asked <- struct{}{}:
		<-l.gate
	case <-l.gate:
	}
	return l.FS.GetAttr(ctx, h, check)
}

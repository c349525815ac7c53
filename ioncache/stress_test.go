package ioncache_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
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

// A crashy level is a cache that can be killed between calls, and whose
// answers are delayed at random, so that they overtake each other and crashes.
type crashy struct {
	zoidfs.FS
	cfg   ioncache.Config
	mu    sync.RWMutex
	cache *ioncache.Cache
}

func jitter() {
	if rand.IntN(4) == 0 {
		time.Sleep(time.Duration(rand.IntN(300)) * time.Microsecond)
	}
}

func (c *crashy) crash() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cache != nil {
		_ = c.cache.Close()
	}
	c.cache = testbed.Must(ioncache.New(c.FS, c.cfg))
}

func via[V any](c *crashy, do func(*ioncache.Cache) (V, error)) (V, error) {
	jitter()
	defer jitter()
	c.mu.RLock()
	defer c.mu.RUnlock()
	return do(c.cache)
}

func (c *crashy) Null(ctx context.Context, hs ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	return via(c, func(l *ioncache.Cache) ([]zoidfs.Receipt, error) { return l.Null(ctx, hs...) })
}

func (c *crashy) GetAttr(ctx context.Context, h zoidfs.Handle, k zoidfs.Check) (zoidfs.Attr, error) {
	return via(c, func(l *ioncache.Cache) (zoidfs.Attr, error) { return l.GetAttr(ctx, h, k) })
}

func (c *crashy) Read(ctx context.Context, h zoidfs.Handle, r *zoidfs.IO) (int64, error) {
	return via(c, func(l *ioncache.Cache) (int64, error) { return l.Read(ctx, h, r) })
}

func (c *crashy) Write(ctx context.Context, h zoidfs.Handle, r *zoidfs.IO) (zoidfs.Receipt, error) {
	return via(c, func(l *ioncache.Cache) (zoidfs.Receipt, error) { return l.Write(ctx, h, r) })
}

func (c *crashy) Append(ctx context.Context, h zoidfs.Handle, p []byte) (int64, error) {
	return via(c, func(l *ioncache.Cache) (int64, error) { return l.Append(ctx, h, p) })
}

func (c *crashy) Commit(ctx context.Context, h zoidfs.Handle, s zoidfs.Span) error {
	return testbed.Err(via(c, func(l *ioncache.Cache) (int, error) { return 0, l.Commit(ctx, h, s) }))
}

func (c *crashy) Resize(ctx context.Context, h zoidfs.Handle, n int64) error {
	return testbed.Err(via(c, func(l *ioncache.Cache) (int, error) { return 0, l.Resize(ctx, h, n) }))
}

// A shaky back end answers late at random, and fails some writes.
type shaky struct {
	zoidfs.FS
	faults bool
}

func (d shaky) Write(ctx context.Context, h zoidfs.Handle, r *zoidfs.IO) (zoidfs.Receipt, error) {
	jitter()
	defer jitter()
	if d.faults && rand.IntN(60) == 0 {
		return zoidfs.Receipt{}, syscall.ENOSPC
	}
	return d.FS.Write(ctx, h, r)
}

func (d shaky) Read(ctx context.Context, h zoidfs.Handle, r *zoidfs.IO) (int64, error) {
	jitter()
	defer jitter()
	return d.FS.Read(ctx, h, r)
}

func (d shaky) GetAttr(ctx context.Context, h zoidfs.Handle, k zoidfs.Check) (zoidfs.Attr, error) {
	jitter()
	defer jitter()
	return d.FS.GetAttr(ctx, h, k)
}

// The seed fixes each goroutine's calls, though not their interleaving.
func TestConcurrentCallsThroughCrashesAndFailures(t *testing.T) {
	for _, seed := range []int{0, 1, 2, 3, 14, 15} {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { t.Parallel(); stress(t, uint64(seed)) })
	}
}

func stress(t *testing.T, seed uint64) {
	const writers = 3
	scale := 1
	if seed%16 >= 14 { // copies long enough to run outside the file's lock
		scale = 701
	}
	lane, span := 23*scale, 1500*scale
	rng := rand.New(rand.NewPCG(seed, 0))
	faults := seed%2 == 1
	config := func() ioncache.Config {
		b := int64(16*scale) << rng.IntN(4)
		cfg := ioncache.DefaultConfig(b*int64(4+rng.IntN(40)), b)
		cfg.Stripe = 4 * b * int64(seed/2%2)
		if cfg.MaxFiles = 1 + 3*rng.IntN(2); rng.IntN(3) == 0 {
			return cfg.Plain()
		}
		return cfg
	}
	dir := t.TempDir()
	lower := &crashy{FS: shaky{testbed.Backend(t, dir, pvfs.Options{}), faults}, cfg: config()}
	lower.crash()
	t.Cleanup(func() { _ = lower.cache.Close() })
	cfg := config()
	cfg.Retain = true
	top := testbed.Cache(t, lower, cfg)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()

	var stop atomic.Bool
	var work, noise sync.WaitGroup
	bad := func(format string, args ...any) { t.Errorf(format, args...); stop.Store(true) }
	noise.Go(func() {
		for !stop.Load() {
			time.Sleep(time.Duration(rand.IntN(30)) * time.Millisecond)
			lower.crash()
		}
	})
	for n := range 2 {
		name := fmt.Sprint("f", n)
		h := open(t, top, name)
		// Each writer owns every third lane. Resize and Append exclude writers,
		// but not the readers that only make noise. -1 is a byte of unknown value.
		var shape sync.RWMutex
		var size atomic.Int64
		model := make([]int16, 2*span+1<<14)
		noise.Go(func() {
			for p := make([]byte, 200*scale); !stop.Load(); jitter() {
				_, _ = top.Read(ctx, h, zoidfs.At(p, rand.Int64N(int64(span))))
				_, _ = top.GetAttr(ctx, h, zoidfs.Check(rand.IntN(2)))
			}
		})
		for w := range writers {
			work.Go(func() {
				rng := rand.New(rand.NewPCG(seed, uint64(1+n*writers+w)))
				var mine zoidfs.Span
				owns := func(i int) bool { return i/lane%writers == w }
				compare := func(what string, p []byte, at, asked int) {
					for i := at; i < at+asked; i++ {
						got := 0
						if i-at < len(p) {
							got = int(p[i-at])
						}
						if owns(i) && model[i] >= 0 && got != int(model[i]) {
							bad("%s %s: byte %d is %d, want %d (got %d bytes at %d)", what, name, i, got, model[i], len(p), at)
							return
						}
					}
				}
				for i := 0; i < 150/min(scale, 4) && !stop.Load(); i++ {
					var err error
					switch op := rng.IntN(100); {
					case op < 45:
						at := (rng.IntN(span/lane/writers)*writers+w)*lane + rng.IntN(lane)
						p := testbed.Noise(rng.Uint64(), 1+rng.IntN(lane-at%lane))
						shape.RLock()
						var r zoidfs.Receipt
						r, err = top.Write(ctx, h, zoidfs.At(p, int64(at)))
						mine.Add(r.Span)
						for i, v := range p {
							model[at+i] = int16(v)
						}
						for old := size.Load(); old < int64(at+len(p)) && !size.CompareAndSwap(old, int64(at+len(p))); old = size.Load() {
						}
						shape.RUnlock()
					case op < 80 && !faults:
						at, p := rng.IntN(span), make([]byte, 1+rng.IntN(300*scale))
						shape.RLock()
						least := size.Load()
						var got int64
						got, err = top.Read(ctx, h, zoidfs.At(p, int64(at)))
						if err == nil && got < min(int64(len(p)), least-int64(at)) {
							bad("short read of %d at %d in %d", got, at, least)
						}
						compare("read", p[:got], at, len(p))
						shape.RUnlock()
					case op < 80:
					case op < 90:
						shape.RLock()
						err = top.Commit(ctx, h, mine)
						mine = zoidfs.Span{}
						if err == nil {
							compare("commit", testbed.Must(os.ReadFile(filepath.Join(dir, name))), 0, 2*span)
						} else if faults && errors.Is(err, syscall.ENOSPC) {
							err = nil
							for i := range model {
								if owns(i) {
									model[i] = -1
								}
							}
						}
						shape.RUnlock()
					case op < 94:
						shape.Lock()
						to := rng.IntN(span)
						err = top.Resize(ctx, h, int64(to))
						clear(model[to:])
						size.Store(int64(to))
						shape.Unlock()
					case op < 97 && !faults:
						shape.Lock()
						p := testbed.Noise(rng.Uint64(), 1+rng.IntN(40))
						var at int64
						if at, err = top.Append(ctx, h, p); at != size.Load() {
							bad("append at %d, want %d", at, size.Load())
						}
						for i, v := range p {
							model[int(at)+i] = int16(v)
						}
						size.Add(int64(len(p)))
						shape.Unlock()
					case !faults:
						shape.Lock()
						var attr zoidfs.Attr
						if attr, err = top.GetAttr(ctx, h, zoidfs.Check(rng.IntN(2))); attr.Size != size.Load() {
							bad("size %d, want %d", attr.Size, size.Load())
						}
						if n, _ := top.Read(ctx, h, zoidfs.At(make([]byte, 9), size.Load())); n != 0 {
							bad("%d bytes past the end at %d", n, size.Load())
						}
						shape.Unlock()
					}
					if err != nil {
						bad("%v; %+v", err, top.Stats())
					}
				}
			})
		}
	}
	work.Wait()
	stop.Store(true)
	noise.Wait()
	if err := top.Drain(ctx); err != nil && !faults {
		t.Error(err)
	}
	if s := top.Stats(); s.Held != 0 {
		t.Errorf("%+v", s)
	}
}

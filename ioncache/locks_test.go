package ioncache_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

// The tests that hold a lock fail by hanging, and the stack of each goroutine then shows where.

func TestAWriterDoesNotWaitForAnotherFilesLock(t *testing.T) {
	cfg := plain(8)
	cfg.Depth = 0
	r := newRig(t, cfg)
	a, data := r.stored("a", 3)
	r.readBlock(a, 0, data) // the first two to be evicted
	r.readBlock(a, 1, data)
	r.write(a, 2*block, []byte("dirty"))
	unlock := r.LockFile(a)
	defer unlock()

	b, want := r.open("b"), testbed.Noise(1, 40*block)
	for index := range 40 {
		r.commitGives(b, r.write(b, index*block, want[index*block:][:block]), nil)
	}
	r.holds("b", want)
	r.readBlock(b, 0, want)

	unlock()
	r.commitGives(a, zoidfs.Span{}, nil)
	copy(data[2*block:], "dirty")
	r.holds("a", data)
}

func TestAWriteIntoADirtyBlockTakesNoSharedLock(t *testing.T) {
	const block = 64 << 10
	for _, retain := range []bool{false, true} {
		cfg := ioncache.DefaultConfig(16*block, block).Plain()
		cfg.Retain = retain
		r := newRig(t, cfg)
		h, want := r.open("f"), testbed.Noise(1, 2*block-1)
		r.write(h, 0, want[:block])         // a full block
		r.write(h, block, want[block:][:1]) // and a partial one
		unlock := r.LockShared()
		for _, size := range []int{100, block - 1} { // copied with the file's lock, and without
			r.write(h, 0, want[:size])
			r.write(h, block, want[block:][:size])
		}
		unlock()
		r.commitGives(h, zoidfs.Span{}, nil)
		r.holds("f", want)
	}
}

func TestAWriterGetsABlockThatOnlyALockedFileCanSpare(t *testing.T) {
	r := newRig(t, blind(4))
	a, data := r.stored("a", 4)
	for index := range 4 {
		r.readBlock(a, index, data)
	}
	b, unlock := r.open("b"), r.LockFile(a)
	var writer sync.WaitGroup
	writer.Go(func() { r.commitGives(b, r.write(b, 0, []byte("b")), nil) })
	testbed.Eventually(t, "the writer waits with its own file unlocked", func() bool { return r.Writing(b) })
	r.LockShared()() // and it holds no other lock
	unlock()
	writer.Wait()
	r.holds("b", []byte("b"))
}

func TestTheLeastRecentlyModifiedBlocksOfAllFilesLeaveFirst(t *testing.T) {
	r := newRig(t, plain(16)) // high 8, low 4
	var files []zoidfs.Handle
	for n := range 8 {
		files = append(files, r.open(fmt.Sprint(n)))
	}
	for _, n := range []int{0, 1, 2, 3, 4, 5, 6, 2, 0, 7} {
		r.write(files[n], 0, []byte("x"))
	}
	r.until("only the low mark is held", func(s ioncache.Stats) bool { return s.Held <= 4 })
	var written []int
	for _, call := range r.tap.Calls("Write") {
		written = append(written, slices.Index(files, call.Handle))
	}
	if slices.Sort(written); !slices.Equal(written, []int{1, 3, 4, 5}) {
		t.Errorf("wrote files %v", written)
	}
}

func TestAClosedCacheDoesNotVouchForWhatItDropped(t *testing.T) {
	r := newRig(t, plain(16))
	h := r.open("f")
	mine := r.write(h, 0, []byte("dropped"))
	testbed.OK(t, r.Close())
	if receipt := testbed.Must(r.Null(r.ctx, h))[0]; receipt.Secures(mine) {
		t.Errorf("%+v vouches for %+v", receipt, mine)
	}
}

// Every block that one file needs is evicted from another that is in use.
func TestManyFilesShareAFewBlocks(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			size := []int64{512, 32 << 10}[seed%2] // the larger are copied without the file's lock
			cfg := ioncache.DefaultConfig(6*size, size)
			var r *rig
			if seed < 2 {
				r = newRig(t, cfg)
			} else {
				r, _ = twoLevels(t, cfg, cfg)
			}
			var group sync.WaitGroup
			for n := range uint64(8) {
				name := fmt.Sprint("f", n)
				h := r.open(name)
				group.Go(func() { r.exercise(name, h, int(5*size), rand.New(rand.NewPCG(seed, n))) })
			}
			group.Wait()
			if s := r.Stats(); s.Held != 0 || s.Dirty != 0 {
				t.Errorf("%+v", s)
			}
		})
	}
}

// exercise writes and reads a file that nobody else uses, and compares it with a copy.
func (r *rig) exercise(name string, h zoidfs.Handle, size int, rng *rand.Rand) {
	want := testbed.Noise(rng.Uint64(), size)
	mine := r.write(h, 0, want)
	for range 60 {
		at := rng.IntN(size)
		part := want[at:][:1+rng.IntN(min(size-at, size/3))]
		if rng.IntN(3) == 0 {
			copy(part, testbed.Noise(rng.Uint64(), len(part)))
			mine.Add(r.write(h, at, part))
			continue
		}
		got := make([]byte, len(part))
		if n, err := r.Read(r.ctx, h, zoidfs.At(got, int64(at))); err != nil || !bytes.Equal(got[:n], part) {
			r.Errorf("%s: the %d bytes at %d are wrong: %v", name, len(part), at, err)
		}
	}
	r.commitGives(h, mine, nil)
	r.holds(name, want)
}

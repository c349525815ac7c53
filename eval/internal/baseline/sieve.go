package baseline

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/zoidfs"
)

// sieveWindow is the most that is read for the sake of the runs in it.
const sieveWindow = 4 << 20

func (f *File) sieve(writing bool, rank int, a Access) error {
	for len(a.Data) > 0 {
		lo, _ := bounds(a)
		part := within(a, lo, lo+sieveWindow)
		if err := f.sieveWindow(writing, rank, part); err != nil {
			return err
		}
		a.Position, a.Data = a.Position+int64(len(part.Data)), a.Data[len(part.Data):]
	}
	return nil
}

func (f *File) sieveWindow(writing bool, rank int, a Access) (err error) {
	lo, hi := bounds(a)
	// Others' windows may cover even a contiguous run, unless no view has gaps.
	if writing && !a.View.Contiguous() {
		lock := zoidfs.Lock{Type: zoidfs.WriteLock, Owner: uint64(rank) + 1, Offset: lo, Length: hi - lo}
		if err := f.lock(lock); err != nil {
			return err
		}
		lock.Type = zoidfs.Unlock
		defer func() { err = cmp.Or(err, f.lock(lock)) }()
	}
	if hi-lo == int64(len(a.Data)) {
		return f.move(writing, zoidfs.At(a.Data, lo))
	}
	buf := bufpool.Get(int(hi - lo))
	defer bufpool.Put(buf)
	whole := zoidfs.At(buf.Bytes, lo)
	if !writing {
		return cmp.Or(f.move(false, whole), EachRun(a, func(p []byte, offset int64) error {
			copy(p, buf.Bytes[offset-lo:])
			return nil
		}))
	}
	n, err := f.fsys.Read(f.ctx, f.handle, whole)
	if err != nil {
		return err
	}
	clear(buf.Bytes[n:])
	return cmp.Or(EachRun(a, func(p []byte, offset int64) error {
		copy(buf.Bytes[offset-lo:], p)
		return nil
	}), f.move(true, whole))
}

// lock asks until it gets its way, since an I/O node never waits for a lock.
func (f *File) lock(lock zoidfs.Lock) error {
	for pause := 200 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		conflict, err := f.fsys.Lock(f.ctx, f.handle, lock)
		if err != nil || conflict.Type == zoidfs.Unlock {
			return err
		}
		time.Sleep(pause/2 + rand.N(pause))
	}
}

package ioncache

import (
	"context"
	"sync"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/zoidfs"
)

// A call is one caller's use of one file. It holds the file's lock from begin to end, except
// while it waits, calls the level below or copies many bytes.
type call struct {
	*Cache
	ctx     context.Context
	file    *file
	noWait  bool
	reading bool
}

func (c *Cache) begin(ctx context.Context, h zoidfs.Handle, noWait bool) (call, error) {
	if err := ctx.Err(); err != nil {
		return call{}, err
	}
	f := c.table.lock(h)
	if c.closed.Load() {
		c.table.unlock(f)
		return call{}, errClosed
	}
	f.calls++
	return call{Cache: c, ctx: ctx, file: f, noWait: noWait}, nil
}

func (k *call) end() {
	k.file.calls--
	if k.closed.Load() {
		k.file.changed.Broadcast()
	}
	k.table.unlock(k.file)
}

// awaitCalls returns when f has no call. The cache must have been closed.
func (c *Cache) awaitCalls(f *file) {
	for f.calls > 0 {
		ended := f.changed.Next()
		c.table.unlock(f)
		<-ended
		f.mu.Lock()
	}
}

// unlocked runs do without the file's lock.
func (k *call) unlocked(do func() error) error { return k.table.unlocked(k.file, do) }

// copyBytes runs do, which copies n bytes, under lock: the read or the write side of
// block.copying. A long copy releases the file's lock, so the block may have been evicted on return.
func (k *call) copyBytes(lock sync.Locker, n int, do func()) {
	lock.Lock()
	if n > briefCopy {
		k.table.unlock(k.file)
		defer k.file.mu.Lock()
	}
	defer lock.Unlock()
	do()
}

// wait releases the file's lock until s, which that lock guards, is broadcast.
func (k *call) wait(s *await.Signal) error {
	if k.noWait {
		return zoidfs.ErrWouldBlock
	}
	woken := s.Next()
	return k.waiting(func() error { return k.receive(woken) })
}

// waiting runs do without the file's lock, and counts the call among the file's waiters meanwhile.
func (k *call) waiting(do func() error) error {
	if !k.reading {
		k.file.waiters++
		defer func() { k.file.waiters-- }()
	}
	return k.unlocked(do)
}

// receive returns when woken is closed, the caller gives up or the cache closes.
func (k *call) receive(woken <-chan struct{}) error {
	select {
	case <-woken:
		return nil
	case <-k.ctx.Done():
		return k.ctx.Err()
	case <-k.background.Done():
		return errClosed
	}
}

// waitFor waits until b changes. The block is not evicted meanwhile, but on return it has been
// freed if it is empty, and must be looked up again.
func (k *call) waitFor(b *block) error {
	k.addWaiters(b, 1)
	defer k.addWaiters(b, -1)
	return k.wait(&b.changed)
}

func (k *call) addWaiters(b *block, n int) {
	b.waiters += n
	k.table.place(b)
}

// allocate gives the file an empty block at index, which the caller must fill or place. If it returns
// none, it has waited for one with the file unlocked, and the caller must look at the file again.
func (k *call) allocate(index int64) (*block, error) {
	b, busy := k.table.allocate(k.file, index, true)
	switch {
	case b != nil:
		return b, nil
	case busy != nil:
		k.table.unlock(k.file)
		k.table.freeOne(busy)
		k.file.mu.Lock()
		return nil, nil
	}
	return nil, k.waitForRoom(k.pool.whenSpare())
}

// waitForRoom waits for a channel of the pool, and sees to it that blocks are freed. A nil channel
// means that there is room by now.
func (k *call) waitForRoom(room <-chan struct{}) error {
	if room == nil {
		return nil
	}
	if k.noWait {
		return zoidfs.ErrWouldBlock
	}
	k.pool.starved.Add(1)
	defer k.pool.starved.Add(-1)
	k.counts.stalls.Add(1)
	return k.waiting(func() error {
		k.dirty.kick()
		k.keeper.syncForRoom()
		return k.receive(room)
	})
}

// awaitResize returns when no resize is under way.
func (k *call) awaitResize() error {
	for k.file.resizing {
		if err := k.wait(&k.file.changed); err != nil {
			return err
		}
	}
	return nil
}

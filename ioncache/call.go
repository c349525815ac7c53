package ioncache

import (
	"context"

	"github.com/iofwd/iofwd/zoidfs"
)

// A call is one caller's use of one file. It holds the lock from begin to end, except while
// it waits.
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
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		return call{}, errClosed
	}
	c.running.Add(1)
	f := c.table.fileOf(h)
	f.calls++
	c.table.placeFile(f)
	return call{Cache: c, ctx: ctx, file: f, noWait: noWait}, nil
}

func (k *call) end() {
	k.file.calls--
	k.table.placeFile(k.file)
	k.mu.Unlock()
	k.running.Done()
}

// A signal wakes all who wait for it. It costs nothing while nobody does.
type signal struct{ ch chan struct{} }

func (s *signal) broadcast() {
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// wait releases the lock until s is broadcast, the caller gives up or the cache closes.
func (k *call) wait(s *signal) (err error) {
	if k.noWait {
		return zoidfs.ErrWouldBlock
	}
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	woken := s.ch
	if !k.reading {
		k.file.waiters++
		defer func() { k.file.waiters-- }()
	}
	k.mu.Unlock()
	select {
	case <-woken:
	case <-k.ctx.Done():
		err = k.ctx.Err()
	case <-k.background.Done():
		err = errClosed
	}
	k.mu.Lock()
	return err
}

// waitFor waits until b changes. The block is not evicted meanwhile.
func (k *call) waitFor(b *block) error {
	b.waiters++
	k.table.place(b)
	err := k.wait(&b.changed)
	b.waiters--
	k.table.place(b)
	return err
}

// waitForRoom waits until a block may be free, and sees to it that one will be.
func (k *call) waitForRoom() error {
	if k.noWait {
		return zoidfs.ErrWouldBlock
	}
	k.stats.Stalls++
	k.pool.starved++
	defer func() { k.pool.starved-- }()
	k.dirty.kick()
	k.keeper.syncForRoom()
	return k.wait(&k.pool.room)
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

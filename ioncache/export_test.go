package ioncache

import (
	"sync"

	"github.com/iofwd/iofwd/zoidfs"
)

// LockFile takes the lock of one file.
func (c *Cache) LockFile(h zoidfs.Handle) (unlock func()) {
	f := c.table.lock(h)
	return sync.OnceFunc(func() { c.table.unlock(f) })
}

// LockShared takes every lock that files share.
func (c *Cache) LockShared() (unlock func()) {
	locks := []*sync.Mutex{&c.table.mu, &c.pool.mu, &c.dirty.mu, &c.keeper.mu, &c.fetcher.mu, &c.fetcher.readers.mu, &c.clock.mu}
	for _, mu := range locks {
		mu.Lock()
	}
	return func() {
		for _, mu := range locks {
			mu.Unlock()
		}
	}
}

// Writing reports whether a write to h has pinned it, and has not returned.
func (c *Cache) Writing(h zoidfs.Handle) bool {
	f := c.table.lock(h)
	defer c.table.unlock(f)
	return f.writers > 0 && f.unpin != nil
}

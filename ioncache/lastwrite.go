package ioncache

import (
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// LastWrite returns the latest time that writes through this cache can have given a file, here or
// below. A later time in the file's attributes comes from another writer. The result is the present
// while a write-back is not yet stable, and the zero time if the cache remembers no write.
func (c *Cache) LastWrite(h zoidfs.Handle) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	f, now := c.files[h], time.Now()
	switch {
	case f == nil:
		return time.Time{}
	case f.flights > 0 || !f.pending.Empty() || f.syncing && len(f.held) > 0:
		return now
	case f.settledAt <= c.momentOf(f.ownTime):
		return f.ownTime
	}
	return now.Add(time.Duration(f.settledAt) - now.Sub(c.born))
}

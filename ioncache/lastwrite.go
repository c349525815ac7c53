package ioncache

import (
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// LastWrite returns when writes through this cache can last have changed a file's attributes, here
// or below. It gives that moment by this machine's clock, and as a time that a file could have: a later
// one in the attributes comes from another writer. The moment is the present while a write-back is not
// yet stable. Both results are zero if the cache remembers no write.
func (c *Cache) LastWrite(h zoidfs.Handle) (here, below time.Time) {
	f := c.table.find(h)
	if f == nil {
		return time.Time{}, time.Time{}
	}
	defer c.table.unlock(f)
	switch {
	case f.ownTime.IsZero():
		return time.Time{}, time.Time{}
	case f.flights > 0 || !f.pending.Empty() || f.syncing && len(f.held) > 0:
		here = time.Now()
	case f.settledAt > c.clock.momentOf(f.ownTime):
		here = c.clock.born.Add(time.Duration(f.settledAt))
	default:
		here = f.ownTime
	}
	age := time.Since(here)
	if below = c.timeBelow().Add(-age); f.modified.After(below) {
		below = f.modified
	}
	return here, below
}

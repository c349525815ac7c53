package ioncache

import (
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// A file's mtime is that of its last write, however long the bytes stay here. The cache
// shows that time until the level below has the bytes, and sends it along with them.

// times is what the cache knows of a file's mtime. modified and shown are by the clock of
// the level below.
type times struct {
	ownTime  time.Time // when the latest write arrived, by the clock of this machine
	modified time.Time // the latest write through this cache, or zero
	shown    time.Time // the mtime in the latest attributes, or a truncate or append since
	movedAt  moment    // the moment at which a write-back or a sync of one last ended

	lag time.Duration // from the latest write to the end of the latest write-back, as it was then
}

// timeBelow returns the time of day by the clock of the level below.
func (c *Cache) timeBelow() time.Time {
	if clock, ok := c.below.(zoidfs.Clock); ok {
		return clock.Now()
	}
	return time.Now().Round(0)
}

// timeOf returns when a write was made.
func (c *Cache) timeOf(req *zoidfs.IO) time.Time {
	now := c.timeBelow()
	if req.Time.IsZero() || req.Time.After(now) {
		return now
	}
	return req.Time
}

func (t *times) modify(at time.Time) {
	if at.After(t.modified) {
		t.modified = at
	}
}

// correctTimes makes attributes that were asked for at the given moment show the time of
// the last write.
func (c *Cache) correctTimes(f *file, attr *zoidfs.Attr, asked moment, revalidated bool) {
	modified := f.modified
	if attr.Mtime.Nanosecond() == 0 && attr.Ctime.Nanosecond() == 0 { // the back end keeps whole seconds
		modified = modified.Truncate(time.Second)
	}
	// The back end shows the time of a write-back until it has set it back. An open is told
	// that time all the same, since it could be another node's.
	moving := f.flights > 0 || f.syncing && f.unpin != nil || f.movedAt > asked
	switch {
	case f.modified.IsZero():
	case moving && c.overBackEnd && !revalidated && attr.Mtime.After(modified):
		attr.Mtime = modified
		if f.shown.After(modified) {
			attr.Mtime = f.shown
		}
	case f.unseenEnd(asked) > 0 && (f.modified.After(attr.Mtime) || f.modified.After(attr.Ctime)):
		attr.Mtime = modified
		if modified.After(attr.Ctime) {
			attr.Ctime = modified
		}
	}
	f.shown = attr.Mtime
}

package watermark

import "time"

const (
	syncBytes   = 8 << 20
	syncAge     = time.Second
	keptSyncAge = 30 * time.Second
)

// Unsynced describes the bytes of one file that have been written back, and that no sync covers.
type Unsynced struct {
	Bytes int64
	Age   time.Duration // of the oldest
	Kept  bool          // they occupy blocks here until they are stable
}

// SyncDue reports whether to sync a file although nobody has asked. A cache that does not keep
// the bytes syncs early, so that the level above can drop its copies. One that keeps them leaves
// it to the level below, unless that takes long or blocks run short.
func (p Policy) SyncDue(u Unsynced, load Load) bool {
	if u.Kept {
		return u.Age >= keptSyncAge || load.Starved || load.Held >= p.Capacity*3/4
	}
	return u.Age >= syncAge || u.Bytes >= syncBytes
}

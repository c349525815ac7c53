package watermark

import "time"

const (
	syncBytes   = 8 << 20
	syncAge     = time.Second
	keptSyncAge = 30 * time.Second

	// staleWrite is the age from which written-back bytes are synced without delay.
	staleWrite = 20 * time.Millisecond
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

// A Landing describes a file after a write-back to the back end.
type Landing struct {
	Lag     time.Duration // from the file's last write to the end of that write-back
	Writes  int           // its other write-backs that are still on their way
	Waiters int           // callers that wait for the file, readers apart
}

// MtimeSyncDue reports whether to sync the file now, for the sake of its mtime: a network file
// system gets the time of old bytes only with a sync. That is left until the write-backs are over,
// and to the caller if one waits.
func (l Landing) MtimeSyncDue() bool { return l.Lag >= staleWrite && l.Writes == 0 && l.Waiters == 0 }

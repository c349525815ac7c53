package ioncache

import (
	"sync/atomic"

	"golang.org/x/sys/cpu"
)

// Each kind of counter has its own type, so that the compiler refuses to compare two kinds.
type (
	// A moment orders events in this cache. It is about the nanoseconds since the cache
	// was made, and no two events share one. 0 is before all of them.
	moment uint64

	// A writeNumber numbers the writes that this cache has accepted, from 1.
	writeNumber uint64

	// A numberBelow is a write number of the level below. It has a meaning only together
	// with a verifier.
	numberBelow uint64

	// A verifier names one life of the level below. A new one means that unstable writes
	// may have been lost.
	verifier uint64

	// A version is a [zoidfs.Attr.Version]: equal ones mean equal bytes, and 0 is unknown.
	version uint64

	// An allocation counts the blocks that the pool has handed out. Blocks age by this
	// count rather than by the time of day.
	allocation uint64

	// A claimNumber numbers the blocks that the workers have picked for a write-back, from 1.
	claimNumber uint64

	// A syncNumber numbers the syncs of one file, from 1.
	syncNumber uint64

	// A lossCount counts how often the level below has lost one file's writes.
	lossCount uint64

	// A failureCount counts the failed fetches of one block.
	failureCount uint64
)

// A writeCounter numbers the writes to all files. A write takes its number and becomes dirty
// under its file's lock. So whoever holds that lock sees all of the file's writes up to last.
type writeCounter struct {
	_ cpu.CacheLinePad // every write changes n, and reads the fields around it
	n atomic.Uint64
	_ cpu.CacheLinePad
}

func (w *writeCounter) next() writeNumber { return writeNumber(w.n.Add(1)) }

func (w *writeCounter) last() writeNumber { return writeNumber(w.n.Load()) }

package collective

import (
	"cmp"
	"math"
	"math/rand/v2"
	"os"

	"github.com/iofwd/iofwd/internal/group"
)

// A Closing decides what [File.Close] waits for.
type Closing uint8

// The ways of closing. A file is mirrored only if all members want that. Otherwise a group of several waits for the back end.
const (
	// CloseAsClient follows the options of the member's client.
	CloseAsClient Closing = iota
	// CloseStored waits for the back end.
	CloseStored
	// CloseMirrored waits until two I/O nodes have every byte. Sync still waits for the back end.
	CloseMirrored
)

func (f *File) wantsMirror() bool {
	return f.mode() != os.O_RDONLY && (f.closing == CloseMirrored || f.closing == CloseAsClient && f.stack.ClosesMirrored())
}

// agreeOnCaches returns the size of the members' cache blocks, and decides whether the file is mirrored.
//
// Members of the first release expect one number here, and take the largest. So a member that wants a mirror gives its
// size with the sign bit set, and the largest has that bit only if all do.
func (f *File) agreeOnCaches(failure error) (block int64, err error) {
	main, sizes := f.group.Main(), []int64{f.stack.CacheStats().BlockSize}
	if f.wantsMirror() {
		sizes[0] |= math.MinInt64
	}
	if err := main.Reduce("Open", group.Max, sizes, failure); err != nil {
		return 0, err
	}
	if f.mirrored = sizes[0] < 0; f.mirrored && f.group.Size() > 1 {
		drawn := make([]int64, 1)
		if f.group.Rank() == 0 {
			drawn[0] = rand.Int64() | 1
		}
		err = main.Reduce("Open", group.Max, drawn, nil)
		f.mirrorGroup = uint64(drawn[0])
	}
	return sizes[0] & math.MaxInt64, err
}

// applyMirroring comes before the first write. With one number for all members, their I/O nodes need not store one's
// bytes before they take another's. That is safe because each block is written by one member alone.
func (f *File) applyMirroring() {
	if f.mirrored {
		f.local.Mirror(f.mirrorGroup)
	} else {
		f.local.Unmirror()
	}
}

// extendMirrored is Truncate for a size that cuts nothing off, as HDF5 sets before it closes. It writes the last byte,
// since resizing would wait for the back end. It reports false if the file is longer than size.
func (f *File) extendMirrored(size int64) (done bool, err error) {
	if err := f.agreeOnSize("Truncate", 0, f.storeForTruncate(f.local.SyncForClose)); err != nil {
		return false, err
	}
	end, err := f.askSize()
	ends := []int64{end}
	if err := f.channel.Reduce("Truncate", group.Max, ends, err); err != nil || ends[0] >= size {
		return ends[0] == size, err
	}
	if f.group.Rank() == 0 {
		err = f.write(Access{Position: size - 1, Data: []byte{0}})
	}
	err = f.channel.Reduce("Truncate", group.Max, nil, err)
	return true, f.agreeOnSize("Truncate", 0, cmp.Or(err, f.storeForTruncate(f.local.SyncForClose)))
}

// Package locklist keeps a record of advisory locks by the rules of fcntl(2).
package locklist

import (
	"math"

	"github.com/iofwd/iofwd/zoidfs"
)

// SameHolder reports whether two locks replace each other rather than conflict.
func SameHolder(a, b zoidfs.Lock) bool { return a.Owner == b.Owner && a.Flock == b.Flock }

// End returns the offset after a lock's last byte.
func End(l zoidfs.Lock) int64 {
	if l.Length == 0 || l.Length > math.MaxInt64-l.Offset {
		return math.MaxInt64
	}
	return l.Offset + l.Length
}

// Conflict reports whether two holders cannot have these locks at once.
func Conflict(a, b zoidfs.Lock) bool {
	return a.Flock == b.Flock && a.Offset < End(b) && b.Offset < End(a) && min(a.Type, b.Type) != zoidfs.Unlock && max(a.Type, b.Type) == zoidfs.WriteLock
}

func between(l zoidfs.Lock, from, to int64) zoidfs.Lock {
	if l.Offset, l.Length = from, to-from; to == math.MaxInt64 {
		l.Length = 0
	}
	return l
}

// Apply returns locks as they are after next.
func Apply(locks []zoidfs.Lock, next zoidfs.Lock) (after []zoidfs.Lock) {
	for _, l := range locks {
		switch {
		case !SameHolder(l, next) || End(l) < next.Offset || End(next) < l.Offset:
			after = append(after, l)
		case l.Type == next.Type:
			next = between(next, min(l.Offset, next.Offset), max(End(l), End(next)))
		default:
			if l.Offset < next.Offset {
				after = append(after, between(l, l.Offset, next.Offset))
			}
			if End(next) < End(l) {
				after = append(after, between(l, End(next), End(l)))
			}
		}
	}
	if next.Type != zoidfs.Unlock {
		after = append(after, next)
	}
	return after
}

package fskind

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// lustreStripe returns the stripe size that new files in dir get, or 0. A directory's block size is
// 1 MiB whatever its layout. One without a layout of its own gets that of the file system's root.
func lustreStripe(dir string) int64 {
	layout := make([]byte, 64<<10)
	var st, above unix.Stat_t
	for ; unix.Stat(dir, &st) == nil; dir += "/.." {
		if n, err := unix.Getxattr(dir, "lustre.lov", layout); err == nil && stripeOf(layout[:n]) > 0 {
			return stripeOf(layout[:n])
		}
		if unix.Stat(dir+"/..", &above) != nil || above.Dev != st.Dev || above.Ino == st.Ino {
			break
		}
	}
	return 0
}

// stripeOf reads the attribute lustre.lov. A composite layout has a plain one for each part of the file.
// The last part holds the bulk of a large file, so its stripe size counts.
func stripeOf(layout []byte) int64 {
	const (
		plain, pooled, listed, composite = 0x0bd10bd0, 0x0bd30bd0, 0x0bd50bd0, 0x0bd60bd0

		stripeAt                             = 24
		countAt, partsAt, partSize, offsetAt = 14, 32, 48, 24
	)
	word := func(at int) uint32 {
		if at < 0 || at > len(layout)-4 {
			return 0
		}
		return binary.NativeEndian.Uint32(layout[at:])
	}
	at := 0
	if word(0) == composite && len(layout) >= partsAt {
		last := int(binary.NativeEndian.Uint16(layout[countAt:])) - 1
		at = int(word(partsAt + last*partSize + offsetAt))
	}
	if magic := word(at); magic == plain || magic == pooled || magic == listed {
		return int64(word(at + stripeAt))
	}
	return 0
}

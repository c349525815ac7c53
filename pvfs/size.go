package pvfs

import (
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

var errUnsettledSize = zoidfs.Errorf(unix.EBUSY, "cannot find the end of the file to append to, since another writer keeps changing its size")

// statFile fills st for the file that fd is open on. Where the file system's client remembers sizes and no flag
// gets past that, it finds the true size by reading.
func (b *Backend) statFile(fd, flags int, st *unix.Statx_t) (err error) {
	if flags&unix.AT_STATX_FORCE_SYNC != 0 {
		err = b.refreshSize(fd, st, false)
	} else {
		err = statx(fd, flags, st)
	}
	if err != nil {
		return err
	}
	_ = b.correctSize(fd, st) // one who cannot read the file can miss no byte of it
	return nil
}

// refreshSize fills st with fresh attributes, and sees to it that the kernel takes the file to be at least that
// long, or with exact just that long. FUSE ends reads and begins appends at the kernel's size, and the kernel
// disregards the answer to a stat if another answer has arrived meanwhile, even an older one.
func (b *Backend) refreshSize(fd int, st *unix.Statx_t, exact bool) error {
	// An answer that overtakes the second try is fresh too. So more are needed only while the file keeps changing.
	// A reader may then go on, since it misses only what was written during this call. An append may not.
	const tries = 20
	for range tries {
		if err := statx(fd, unix.AT_STATX_FORCE_SYNC, st); err != nil || !b.kind.FUSE || st.Mode&unix.S_IFMT != unix.S_IFREG {
			return err
		}
		var kept unix.Statx_t
		if err := b.keptAttr(fd, &kept); err != nil || kept.Size == st.Size || kept.Size > st.Size && !exact {
			return err
		}
	}
	if exact {
		return errUnsettledSize
	}
	return nil
}

func (b *Backend) correctSize(fd int, st *unix.Statx_t) error {
	if !b.kind.CachesSizes || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return nil
	}
	reader, err := openat(unix.AT_FDCWD, procPath(fd), unix.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer closeFD(reader)
	size, err := findEnd(reader, int64(st.Size))
	if err == nil {
		st.Size = uint64(size)
	}
	return err
}

// findEnd returns a file's size, with one read if the guess is right.
func findEnd(fd int, guess int64) (int64, error) {
	var failure error
	read := func(length, offset int64) int64 {
		var buf [2]byte
		n, err := preadDirect(fd, buf[:length], offset)
		if err != nil {
			failure = err
		}
		return int64(n)
	}
	before := min(guess, 1)
	low, high := int64(0), guess
	switch n := read(before+1, guess-before); {
	case n == before:
		return guess, failure
	case n > before:
		for step := int64(1 << 16); read(1, high) == 1 && high < zoidfs.MaxSize/4; step *= 2 {
			low, high = high, high+step
		}
	}
	for low < high {
		if middle := low + (high-low)/2; read(1, middle) == 1 {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low, failure
}

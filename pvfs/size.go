package pvfs

import (
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// statFile fills st for the file that fd is open on. Where the file system's client remembers sizes and no flag
// gets past that, it finds the true size by reading.
func (b *Backend) statFile(fd, flags int, st *unix.Statx_t) error {
	if err := statx(fd, flags, st); err != nil {
		return err
	}
	_ = b.correctSize(fd, st) // one who cannot read the file can miss no byte of it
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

// Package bufpool recycles buffers whose capacities are powers of two.
package bufpool

import (
	"math/bits"
	"sync"
	"unsafe"
)

// Align is the memory alignment of every buffer of that size or more. It
// satisfies O_DIRECT.
const Align = 4096

const minClass = 8

var pools [bits.UintSize]sync.Pool

// A Buffer holds bytes left by its previous user.
type Buffer struct {
	Bytes []byte
	class int
}

// Get returns a buffer of length n.
func Get(n int) *Buffer {
	class := max(bits.Len(uint(max(n, 1)-1)), minClass)
	b, ok := pools[class].Get().(*Buffer)
	if !ok {
		b = &Buffer{Bytes: allocate(1 << class), class: class}
	}
	b.Bytes = b.Bytes[:n]
	return b
}

// Put gives b back. It accepts nil.
func Put(b *Buffer) {
	if b != nil {
		pools[b.class].Put(b)
	}
}

func allocate(n int) []byte {
	// The runtime aligns these sizes in practice, but does not promise to.
	p := make([]byte, n)
	if n < Align || Aligned(p) {
		return p
	}
	p = make([]byte, n+Align)
	return p[Align-misalignment(p):][:n:n]
}

// Aligned reports whether p starts at a multiple of Align.
func Aligned(p []byte) bool { return misalignment(p) == 0 }

func misalignment(p []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(p))) % Align)
}

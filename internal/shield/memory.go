package shield

import (
	"math"
	"slices"
	"strings"
	"sync"
	"syscall"
	"unsafe"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/iofwd/iofwd/zoidfs"
)

// A memory holds the answers since one refresh, and forgets the least recently used when it is full.
type memory struct {
	limit  int64
	misses rounds[answer]

	mu      sync.Mutex
	answers *simplelru.LRU[question, answer]
	bytes   int64
}

// An answer is what a call returned. Its value is shared, and must not change.
type answer struct {
	value any
	err   error
}

func newMemory(limit int64) *memory {
	m := &memory{limit: limit}
	// It fails only for a size below 1. The bound is on bytes, not on the count.
	m.answers, _ = simplelru.NewLRU(math.MaxInt, func(q question, a answer) { m.bytes -= sizeOf(q, a) })
	return m
}

func (m *memory) get(q question) (answer, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.answers.Get(q)
}

// keep remembers an answer, unless asking again might give a better one.
func (m *memory) keep(q question, a answer) {
	if !a.lasts() {
		return
	}
	q.name = strings.Clone(q.name) // it may be part of a longer string
	m.mu.Lock()
	defer m.mu.Unlock()
	m.answers.Remove(q)
	m.answers.Add(q, a)
	m.bytes += sizeOf(q, a)
	for m.bytes > m.limit {
		m.answers.RemoveOldest()
	}
}

func (m *memory) forget(q question) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.answers.Remove(q)
}

func (m *memory) size() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.bytes
}

// lasts reports whether the answer stands for as long as the tree does not change. A refusal does not: it can
// come of an expired ticket, or of a directory service that is down.
func (a answer) lasts() bool {
	switch zoidfs.Errno(a.err) {
	case 0:
		p, _ := a.value.(page)
		return !slices.ContainsFunc(p.entries, lacksAttributes)
	case syscall.ENOENT, syscall.ENOTDIR, syscall.ENODATA, syscall.EOPNOTSUPP, syscall.ENXIO:
		return true
	}
	return false
}

func lacksAttributes(e zoidfs.DirEntry) bool { return e.Attr.Nlink == 0 }

// sizeOf estimates the heap that an answer takes while it is kept.
func sizeOf(q question, a answer) int64 {
	const (
		overhead = 512 // the list's element, the slot in a map that may be half empty, and a small value
		rounding = 16  // of an allocation
	)
	size := overhead + len(q.name)
	switch v := a.value.(type) {
	case zoidfs.Attr:
		size += int(unsafe.Sizeof(v))
	case string:
		size += len(v)
	case []byte:
		size += cap(v)
	case []string:
		for _, name := range v {
			size += int(unsafe.Sizeof(name)) + len(name) + rounding
		}
	case page:
		size += cap(v.entries) * int(unsafe.Sizeof(zoidfs.DirEntry{}))
		for i := range v.entries {
			size += len(v.entries[i].Name) + rounding
		}
	}
	return int64(size)
}

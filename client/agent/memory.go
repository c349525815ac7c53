package agent

import (
	"fmt"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// memory is a mapping that another process shares.
type memory []byte

// mapShared maps all of a memfd. It must be one that cannot shrink, or touching a page could
// kill the agent.
func mapShared(fd int) (memory, error) {
	var st unix.Stat_t
	var fs unix.Statfs_t
	seals, err := unix.FcntlInt(uintptr(fd), unix.F_GET_SEALS, 0)
	if err != nil || seals&unix.F_SEAL_SHRINK == 0 || unix.Fstatfs(fd, &fs) != nil || fs.Type != unix.TMPFS_MAGIC || unix.Fstat(fd, &st) != nil {
		return nil, zoidfs.Errorf(syscall.EPROTO, "shared memory must be a memfd that is sealed against shrinking")
	}
	m, err := unix.Mmap(fd, 0, int(st.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("cannot map %d bytes of shared memory: %w", st.Size, err)
	}
	return m, nil
}

// newShared returns memory for others to map, and its descriptor.
func newShared(size int64) (m memory, fd int, err error) {
	if fd, err = unix.MemfdCreate("iofwd", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING); err != nil {
		return nil, 0, fmt.Errorf("cannot make shared memory: %w", err)
	}
	if err = unix.Ftruncate(fd, size); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	}
	if err == nil {
		m, err = mapShared(fd)
	}
	if err != nil {
		_ = unix.Close(fd)
	}
	return m, fd, err
}

func (m *memory) unmap() {
	if *m != nil {
		_ = unix.Munmap(*m) // fails only for what is no mapping
		*m = nil
	}
}

// word returns the number at an offset, which must be a multiple of 8.
func (m memory) word(offset uint64) *atomic.Uint64 {
	return (*atomic.Uint64)(unsafe.Pointer(&m[offset : offset+8][0]))
}

func (m memory) first(n int64) ([]byte, error) {
	if n < 0 || n > int64(len(m)) {
		return nil, errMalformed
	}
	return m[:n:n], nil
}

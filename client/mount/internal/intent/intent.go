// Package intent finds out which system call a thread is waiting in, and with which paths.
//
// FUSE asks about a path one name at a time, and says neither which names will follow nor what the caller
// means to do. Linux shows both in /proc/TID/syscall and in the caller's memory, to root and to whoever may
// trace the caller. To anyone else, and for calls that this package does not know, there is no answer.
//
// Another thread may have changed the path since the kernel copied it, so the answer is a good guess only.
package intent

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A Kind is what a call does at the end of its path.
type Kind uint8

// The kinds of call.
const (
	Look   Kind = iota + 1 // uses the file that is there, without opening it
	Open                   // opens or runs it, and with O_CREAT may make it
	Make                   // makes a directory or a symbolic link
	Remove                 // removes it; the flags may have AT_REMOVEDIR
	Rename                 // has two paths
)

// A Call is a system call that takes a path.
type Call struct {
	Kind  Kind
	Flags int
	Paths []Path

	// Registers holds the call's number and arguments, and the place in the program. It stays the same for as
	// long as the call lasts.
	Registers string
}

// A Path is one of a call's paths.
type Path struct {
	Text string
	Dir  int // the descriptor at which a relative one starts, or AT_FDCWD
}

// IsAbsolute reports whether the path starts at the root.
func (p Path) IsAbsolute() bool { return strings.HasPrefix(p.Text, "/") }

// Names returns the path's elements, without those that are ".".
func (p Path) Names() (names []string) {
	for name := range strings.SplitSeq(p.Text, "/") {
		if name != "" && name != "." {
			names = append(names, name)
		}
	}
	return names
}

// EndsInName reports whether the path's last element is a name, with no slash after it.
func (p Path) EndsInName() bool {
	last := p.Text[strings.LastIndexByte(p.Text, '/')+1:]
	return last != "" && last != "." && last != ".."
}

// Start returns the device and the inode number of the directory at which a thread's relative path starts. It
// asks no file system.
func (p Path) Start(tid uint32) (device, inode uint64, err error) {
	link := "cwd"
	if p.Dir != unix.AT_FDCWD {
		link = "fd/" + strconv.Itoa(p.Dir)
	}
	var st unix.Statx_t
	err = unix.Statx(unix.AT_FDCWD, procFile(tid, link), unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &st)
	return unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino, err
}

// A signature says where a call has its arguments. The positions count from 1, and 0 means that it has none.
type signature struct {
	kind       Kind
	paths      []pathArgument
	flags      int
	fixedFlags int
}

type pathArgument struct{ dir, text int }

// Of returns the call that a thread is waiting in, or nil.
func Of(tid uint32) *Call {
	registers := Registers(tid)
	fields := strings.Fields(registers) // the number, six arguments, the stack pointer and the program counter
	if len(fields) != 9 {
		return nil
	}
	number := func(i int) uint64 {
		n, _ := strconv.ParseUint(fields[i], 0, 64)
		return n
	}
	s, known := signatures[number(0)]
	if !known || number(7) < 1<<32 { // a 32-bit program numbers its calls differently
		return nil
	}
	call := &Call{Kind: s.kind, Flags: s.fixedFlags, Registers: registers}
	if s.flags != 0 {
		call.Flags = int(int32(number(s.flags)))
	}
	for _, arg := range s.paths {
		path := Path{Text: readString(tid, number(arg.text)), Dir: unix.AT_FDCWD}
		if arg.dir != 0 {
			path.Dir = int(int32(number(arg.dir)))
		}
		if path.Text == "" {
			return nil
		}
		call.Paths = append(call.Paths, path)
	}
	return call
}

// Registers returns Call.Registers for the call that a thread is waiting in, or nothing.
func Registers(tid uint32) string {
	if !isSafeToAsk() {
		return ""
	}
	fd, err := unix.Open(procFile(tid, "syscall"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer func() { _ = unix.Close(fd) }()
	// The thread has woken this one, and may not have gone to sleep yet. Often it needs this very processor for that.
	const yields, naps, nap = 8, 4, 20 * time.Microsecond
	var line [192]byte
	for try := range yields + naps {
		n, err := unix.Pread(fd, line[:], 0)
		if err != nil {
			break
		}
		if !bytes.HasPrefix(line[:n], []byte("running")) {
			return string(line[:n])
		}
		if try < yields {
			_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		} else {
			_ = unix.Nanosleep(new(unix.NsecToTimespec(nap.Nanoseconds())), nil) // time.Sleep can take a millisecond
		}
	}
	return ""
}

// isSafeToAsk is false before Linux 5.7. There, reading the file takes a lock that a thread holds all through
// execve, so the mount would wait for its own caller.
var isSafeToAsk = sync.OnceValue(func() bool {
	var name unix.Utsname
	var major, minor int
	if unix.Uname(&name) != nil {
		return false
	}
	_, err := fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	return err == nil && (major > 5 || major == 5 && minor >= 7)
})

func procFile(tid uint32, name string) string {
	return "/proc/" + strconv.FormatUint(uint64(tid), 10) + "/" + name
}

// readString reads a path from a thread's memory. It stops at the end of each page, since the next may be missing.
func readString(tid uint32, address uint64) string {
	var text []byte
	var part [256]byte
	for page := uint64(os.Getpagesize()); len(text) < unix.PathMax; {
		size := int(min(uint64(len(part)), page-address%page))
		local := unix.Iovec{Base: &part[0]}
		local.SetLen(size)
		n, err := unix.ProcessVMReadv(int(tid), []unix.Iovec{local}, []unix.RemoteIovec{{Base: uintptr(address), Len: size}}, 0)
		if err != nil || n < size {
			break
		}
		before, _, ends := bytes.Cut(part[:n], []byte{0})
		if text, address = append(text, before...), address+uint64(n); ends {
			return string(text)
		}
	}
	return ""
}

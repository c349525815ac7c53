package agent

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

// Sockets have abstract names, which need no directory and end with their process. Anybody can
// take such a name, so each side checks the other's user.
const namePrefix = "iofwd-agent-"

// Name returns the name of this user's agent for a list of I/O nodes.
func Name(addresses string) string {
	digest := sha256.Sum256([]byte(strings.Join(strings.Fields(addresses), "")))
	return fmt.Sprintf("%s%d-%x", namePrefix, os.Geteuid(), digest[:8])
}

// MountName returns the name under which ranks look for the agent of the mount with a device number.
func MountName(device uint64) string {
	return fmt.Sprintf("%smount-%d:%d", namePrefix, unix.Major(device), unix.Minor(device))
}

// Listen takes a name. It fails with EADDRINUSE if an agent has it.
func Listen(name string) (*net.UnixListener, error) {
	return net.ListenUnix("unixpacket", address(name))
}

func address(name string) *net.UnixAddr { return &net.UnixAddr{Net: "unixpacket", Name: "@" + name} }

// List returns the names of all agents on this node, whoever runs them.
func List() ([]string, error) {
	table, err := os.ReadFile("/proc/net/unix")
	var names []string
	for line := range strings.Lines(string(table)) {
		if _, name, ok := strings.Cut(strings.TrimSpace(line), " @"+namePrefix); ok {
			names = append(names, namePrefix+name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), err
}

// credentials returns who is at the other end, as the kernel saw them connect.
func credentials(socket *net.UnixConn) (u *zoidfs.User, pid int32, err error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, 0, err
	}
	lost := raw.Control(func(fd uintptr) {
		var peer *unix.Ucred
		if peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err != nil {
			return
		}
		groups := make([]uint32, zoidfs.MaxGroups)
		size := uint32(4 * len(groups))
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS, uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		if errno != 0 { // with too many, or before Linux 4.13, it has none
			size = 0
		}
		u, pid = &zoidfs.User{UID: peer.Uid, GID: peer.Gid, Groups: slices.Clone(groups[:size/4])}, peer.Pid
	})
	return u, pid, cmp.Or(lost, err)
}

// A Conn is a connection to an agent from a program other than a rank. A transient agent stays
// for as long as it is open.
type Conn struct {
	socket *net.UnixConn
}

// ErrGone says that an agent has ended.
var ErrGone = zoidfs.Errorf(syscall.ECONNRESET, "the agent has ended")

// Dial connects to an agent of this user or of root. Root may connect to anybody's.
func Dial(name string) (*Conn, error) {
	socket, err := net.DialUnix("unixpacket", nil, address(name))
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: socket}
	peer, _, err := credentials(socket)
	if me := os.Geteuid(); err == nil && int(peer.UID) != me && peer.UID != 0 && (me != 0 || strings.HasPrefix(name, namePrefix+"0-")) {
		err = zoidfs.Errorf(syscall.EACCES, "the socket %s belongs to user %d", name, peer.UID)
	}
	if err == nil {
		_, err = c.call(opHello, version)
	}
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return c, nil
}

func (c *Conn) call(o op, arg int64) (r result, err error) {
	packet := make([]byte, replySize+maxText)
	n, err := c.socket.Write(words(int64(o), arg, 0, 0, 0))
	if err == nil {
		n, err = c.socket.Read(packet)
	}
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE), err == nil && n < replySize:
		return r, ErrGone
	case err != nil:
		return r, err
	}
	if r = (result{value: word(packet, 1), text: string(packet[replySize:n])}); word(packet, 0) != 0 {
		err = zoidfs.Errorf(syscall.Errno(word(packet, 0)), "%s", r.text)
	}
	return r, err
}

// Status returns the agent's levels and counters.
func (c *Conn) Status() (s Status, err error) {
	r, err := c.call(opStatus, 0)
	if err == nil {
		err = json.Unmarshal([]byte(r.text), &s)
	}
	return s, err
}

// Drain has the agent store all that ranks have written, mirrored files too. It returns, once, the errors
// of files that were closed behind.
func (c *Conn) Drain() error {
	_, err := c.call(opDrain, 0)
	return err
}

// Unstored returns about how many bytes a drain has to wait for. It fails with an agent of the first release.
func (c *Conn) Unstored() (int64, error) {
	r, err := c.call(opUnstored, 0)
	return r.value, err
}

// Hold returns the variable that a rank needs for the failures of files that it leaves open to
// be returned by [Conn.Leave].
func (c *Conn) Hold() (string, error) {
	r, err := c.call(opHold, 0)
	return fmt.Sprint("IOFWD_HOLD=", r.value), err
}

// Close ends the connection without waiting for anything.
func (c *Conn) Close() error { return c.socket.Close() }

// Leave ends the connection. The last to leave a transient agent waits for it to commit, and gets
// its final status; any other gets nil.
func (c *Conn) Leave() (final *Status, err error) {
	r, err := c.call(opLeave, 0)
	if err == nil && r.text != "" {
		err = json.Unmarshal([]byte(r.text), &final)
	}
	return final, errors.Join(err, c.socket.Close())
}

package agent

import (
	"cmp"
	"context"
	"encoding/json"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/zoidfs"
)

// A conn is one rank's connection, for at most one file.
type conn struct {
	agent  *Agent
	socket *net.UnixConn
	pid    int32
	uid    uint32          // as whom it is served
	ctx    context.Context // of its calls
	bulk   memory
	passed int // the descriptor that came with the request, or -1

	hold   atomic.Int64 // the number that it shares with those that hold the agent for it, or that it holds it for
	holder bool         // guarded by Agent.mu, as is untold
	untold error        // the first failure that its ranks were not left to hear of

	closing collective.Closing // what its job wants

	finalized bool // the rank is ending in good order
	leaving   atomic.Bool
	opening   *opening
	file      *rankFile // once it is open
}

func (c *conn) serve() {
	defer c.socket.Close() //nolint:errcheck // nothing is buffered
	leaving := c.answer()
	c.detach()
	c.bulk.unmap()
	if c.leaving.Store(leaving); leaving {
		c.agent.awaitDeparted(c)
	}
	var r result
	idle, err := c.agent.forget(c)
	if !leaving {
		c.agent.keepUntold(0, err)
	} else if idle {
		err = cmp.Or(err, c.agent.commit(c.agent.stack.CommitAll))
		r.text = c.agent.statusText()
	}
	if leaving {
		c.reply(r, err)
	}
}

// answer returns at the end of the connection, or with true for an opLeave.
func (c *conn) answer() bool {
	packet, control := make([]byte, 2*requestSize), make([]byte, unix.CmsgSpace(4))
	for {
		n, controlled, _, _, err := c.socket.ReadMsgUnix(packet, control)
		if err != nil {
			return false
		}
		c.passed = descriptorIn(control[:controlled])
		var req request
		var r result
		if err = req.parse(packet[:n]); err == nil && req.Op != opLeave {
			r, err = c.do(&req)
		}
		if c.passed >= 0 {
			_ = unix.Close(c.passed) // a mapping outlives it
		}
		if n == 0 || req.Op == opLeave || req.Op != opNudge && !c.reply(r, err) {
			return req.Op == opLeave
		}
	}
}

func descriptorIn(control []byte) (fd int) {
	messages, _ := unix.ParseSocketControlMessage(control) // the kernel wrote it
	fd = -1
	for i := range messages {
		fds, _ := unix.ParseUnixRights(&messages[i]) // it may be of another kind
		for _, next := range fds {
			if fd >= 0 {
				_ = unix.Close(fd)
			}
			fd = next
		}
	}
	return fd
}

// reply reports whether it could. A rank reads each reply before it asks again, so one whose
// socket is full is not waited for.
func (c *conn) reply(r result, failure error) bool {
	var rights []byte
	if r.file != 0 && failure == nil {
		rights = unix.UnixRights(r.file)
	}
	_ = c.socket.SetWriteDeadline(time.Now().Add(time.Minute)) // on a closed socket the write fails too
	_, _, err := c.socket.WriteMsgUnix(r.packet(failure), rights, nil)
	return err == nil
}

// hungUp reports whether the rank has gone, or the agent is closing.
func (c *conn) hungUp() (gone bool) {
	raw, err := c.socket.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0) // if interrupted, it is asked again soon
			gone = n > 0
		})
	}
	return gone || err != nil
}

func (a *Agent) statusText() string {
	text, _ := json.Marshal(a.Status()) // numbers cannot fail
	return string(text)
}

func (c *conn) do(req *request) (r result, err error) {
	a := c.agent
	switch req.Op {
	case opHello:
		c.hold.Store(req.Args[1])
		c.closing = closingOf(req)
		if r.value = a.id; req.Args[0] < 1 || req.Args[0] > version {
			err = zoidfs.Errorf(syscall.EPROTO, "the library speaks version %d, but the agent that is running only %d", req.Args[0], version)
		}
	case opAttach:
		c.bulk.unmap()
		c.bulk, err = mapShared(c.passed)
	case opSeat:
		r.text, err = c.seat(req.Args[0])
	case opOpen:
		return c.open(req)
	case opDelete:
		var path []byte
		if path, err = c.bulk.first(req.Args[0]); err == nil {
			err = c.remove(string(path))
		}
	case opStatus:
		r.text = a.statusText()
	case opUnstored:
		r.value, err = a.unstored()
	case opHold:
		r.value = a.newHold(c)
	case opDrain:
		err = a.commit(a.stack.Drain)
	default:
		if c.file == nil {
			return r, zoidfs.Errorf(syscall.EBADF, "request %d needs an open file", req.Op)
		}
		if r, err = c.file.do(req); req.Op == opClose {
			c.detach()
		}
	}
	return r, err
}

// closingOf reads a hello. A job closes behind only if its agent does too.
func closingOf(hello *request) collective.Closing {
	switch {
	case hello.Args[3] != 0:
		return collective.CloseMirrored
	case hello.Args[2] != 0:
		return collective.CloseAsClient
	}
	return collective.CloseStored
}

func (c *conn) remove(path string) error {
	info, err := c.agent.client.Lstat(c.ctx, path)
	if err != nil {
		return err
	}
	if info.IsDir() {
		return syscall.EISDIR
	}
	return c.agent.client.Remove(c.ctx, path)
}

// detach ends the rank's part in its opening, whether it has closed the file or not.
func (c *conn) detach() {
	if c.file != nil {
		c.orphaned(c.file.dropRing())
	}
	if c.opening != nil {
		c.opening.depart(c)
	}
	c.file, c.opening = nil, nil
}

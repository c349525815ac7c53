package forward

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// maxNotices is how many notices a client may have left unacknowledged. It bounds the memory that they
	// take on both sides, so neither an event loop nor the client's receiver ever waits for room.
	maxNotices = 64

	maxNoticeArgs  = 8
	maxNoticeFrame = 160 // bytes, with that many arguments
)

var errNotListening = zoidfs.Errorf(syscall.ENOTCONN, "the client is not connected, or has not asked for notices")

// A Notice is a short message that a server sends without being asked. Its meaning is up to the sender
// and to [ClientOptions.OnNotice], which must ignore topics that it does not know.
type Notice struct {
	Topic  uint8
	Handle zoidfs.Handle
	Args   []int64 // at most 8
}

func (n *Notice) fields(c *codec) {
	unsigned(c, &n.Topic)
	c.handle(&n.Handle)
	list(c, &n.Args, maxNoticeArgs, "arguments", (*codec).signed)
}

// Notify sends a notice to the client whose calls have that lease in their context. It never blocks, and may
// be called from within any call. It fails with ENOTCONN if the client is not connected or has not asked for
// notices, and with [zoidfs.ErrWouldBlock] if the client has yet to handle 64 earlier ones.
//
// Notices arrive in order and at most once: those that are on their way when a connection breaks are lost.
// A sender that needs the client to act must wait for that act, and send the notice again if it does not come.
func (s *Server) Notify(client *zoidfs.Lease, n Notice) error {
	if len(n.Args) > maxNoticeArgs {
		return zoidfs.Errorf(syscall.EINVAL, "%d arguments of a notice are more than the limit of %d", len(n.Args), maxNoticeArgs)
	}
	listener, ok := s.listeners.Load(client)
	if !ok || client.Err() != nil {
		return errNotListening
	}
	frame := new(codec).encode(&n)
	(&prefix{kind: kindNotice, header: len(frame) - prefixSize}).put(frame)
	c, err := listener.(*conn), errNotListening
	c.post(func() {
		if c.notices == maxNotices {
			err = zoidfs.ErrWouldBlock
			return
		}
		c.notices++
		c.control, err = append(c.control, frame...), nil
	})
	return err
}

// redirectNotices makes c the connection on which its session's notices go, or stops them if c has not asked
// for any. The caller holds s.mu, so that the latest connection wins.
func (s *Server) redirectNotices(c *conn) {
	if c.features.has(featureNotices) {
		s.listeners.Store(c.session.lease, c)
	} else {
		s.listeners.Delete(c.session.lease)
	}
}

// acknowledgeNotice makes room for one more notice.
func (c *conn) acknowledgeNotice() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.notices == 0 {
		return errors.New("the client acknowledges a notice that was not sent")
	}
	c.notices--
	return nil
}

// receiveNotice queues the notice whose header has just been read.
func (l *link) receiveNotice() error {
	var n Notice
	if err := new(codec).decode(l.header, &n); err != nil {
		return err
	}
	select {
	case l.notices <- n:
		return nil
	default:
		return fmt.Errorf("it sent more than the limit of %d notices at once", maxNotices)
	}
}

// deliverNotices runs until Close. It is apart from the receiver, so that OnNotice may make calls.
func (c *Client) deliverNotices() {
	for c.life.Err() == nil {
		c.mu.Lock()
		l, changed := c.link, c.changed
		c.mu.Unlock()
		var queue chan Notice
		if l != nil {
			queue = l.notices
		}
		select {
		case n := <-queue:
			c.opts.OnNotice(n)
			l.sendControl(prefix{kind: kindAcknowledge})
		case <-changed:
		case <-c.life.Done():
		}
	}
}

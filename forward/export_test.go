package forward

import (
	"bytes"
	"io"
	"net"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// What tests outside the package need to play a client that breaks the rules.

const (
	MaxLoan    = maxLoan
	BaseWindow = baseWindow
)

// DialRaw returns a connection that has proved the key.
func DialRaw(address string, key []byte) (net.Conn, error) {
	conn, err := net.Dial("tcp", address)
	if err == nil {
		_, err = greet(conn, key, newClientID(), 0)
	}
	return conn, err
}

func HelloFrame(oldest, newest uint32) []byte {
	return handshakeFrame(kindHello, &hello{oldest: oldest, newest: newest})
}

func WantFrame(n int) []byte { return prefix{kind: kindWant, credit: n}.appendTo(nil) }

func PingFrame() []byte { return prefix{kind: kindPing}.appendTo(nil) }

func GoodbyeFrame() []byte { return prefix{kind: kindGoodbye}.appendTo(nil) }

// RequestPrefix declares sizes, and leaves it to the caller what follows.
func RequestPrefix(header, payload, credit int) []byte {
	return prefix{kind: kindRequest, op: opWrite, header: header, payload: payload, credit: credit}.appendTo(nil)
}

// ReadFrame asks for extents of one length each.
func ReadFrame(id uint64, h zoidfs.Handle, extents int, length int64) []byte {
	r := request{op: opRead, handle: h}
	for i := range int64(extents) {
		r.io.Extents = append(r.io.Extents, zoidfs.Extent{Offset: i * length, Length: length})
	}
	frame := bytes.Clone(new(codec).encode(&r))
	size := len(frame) - prefixSize
	(&prefix{kind: kindRequest, op: opRead, header: size, credit: r.cost(size, 0), id: id}).put(frame)
	return frame
}

// NextVerdict reads up to a reply or a refusal, and returns its error.
func NextVerdict(conn net.Conn) error {
	_ = conn.SetReadDeadline(time.Now().Add(20 * time.Second))
	for {
		var b [prefixSize]byte
		if _, err := io.ReadFull(conn, b[:]); err != nil {
			return err
		}
		p, err := parsePrefix(&b)
		body := make([]byte, p.header+p.payload)
		if err == nil {
			_, err = io.ReadFull(conn, body)
		}
		switch {
		case err != nil:
			return err
		case p.kind == kindRefusal:
			return refused(body)
		case p.kind == kindReply:
			r := reply{op: p.op}
			if err := new(codec).decode(body[:p.header], &r); err != nil {
				return err
			}
			return r.fault.err()
		}
	}
}

// ServeImpostor plays a server that lets anyone in, without having the key.
func ServeImpostor(conn net.Conn) {
	defer conn.Close()
	_, _ = conn.Write(append(handshakeFrame(kindChallenge, &challenge{version: 1}), handshakeFrame(kindWelcome, &welcome{lease: 1e9})...))
	_, _ = io.Copy(io.Discard, conn)
}

// Lent returns the credit that is out on loan.
func (s *Server) Lent() int {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	return budgetSize - s.budget.free
}

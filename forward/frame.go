package forward

import (
	"encoding/binary"
	"fmt"
)

// A kind is what a frame is for. Kinds are only ever appended.
type kind uint8

const (
	kindHello kind = iota + 1
	kindChallenge
	kindProof
	kindWelcome
	kindRefusal // the last frame of a connection that is turned away or cut off
	kindRequest
	kindReply
	kindPing
	kindPong
	kindWant   // the client asks for a loan of credit
	kindGrant  // the server makes it
	kindRecall // the server wants credit back
	kindReturn // the client gives it
	kindGoodbye
	kindNotice      // only with featureNotices
	kindAcknowledge // the client has handled a notice
)

const prefixSize = 32

// A prefix starts every frame. The header and then the payload follow it.
type prefix struct {
	kind    kind
	op      op
	header  int
	payload int
	credit  int    // what a request costs, or the amount of a credit frame
	id      uint64 // of a request and its reply; magic in the handshake; a pong's epoch
	stamp   uint64 // the server's clock: as it is, or as the client last saw it
}

func (p *prefix) put(b []byte) {
	b[0], b[1], b[2], b[3] = byte(p.kind), byte(p.op), 0, 0
	binary.BigEndian.PutUint32(b[4:], uint32(p.header))
	binary.BigEndian.PutUint32(b[8:], uint32(p.payload))
	binary.BigEndian.PutUint32(b[12:], uint32(p.credit))
	binary.BigEndian.PutUint64(b[16:], p.id)
	restamp(b, p.stamp)
}

func restamp(frame []byte, stamp uint64) { binary.BigEndian.PutUint64(frame[24:], stamp) }

// appendTo appends a frame that is only a prefix.
func (p prefix) appendTo(b []byte) []byte {
	b = append(b, make([]byte, prefixSize)...)
	p.put(b[len(b)-prefixSize:])
	return b
}

// parsePrefix checks the sizes before anything is allocated for them.
func parsePrefix(b *[prefixSize]byte) (prefix, error) {
	header, payload, credit := binary.BigEndian.Uint32(b[4:]), binary.BigEndian.Uint32(b[8:]), binary.BigEndian.Uint32(b[12:])
	switch {
	case header > maxHeader:
		return prefix{}, fmt.Errorf("a header of %d bytes is larger than the limit of %d", header, maxHeader)
	case payload > maxPayload:
		return prefix{}, fmt.Errorf("a payload of %d bytes is larger than the limit of %d", payload, maxPayload)
	case credit > maxLoan:
		return prefix{}, fmt.Errorf("a credit of %d bytes is larger than the limit of %d", credit, maxLoan)
	}
	return prefix{
		kind: kind(b[0]), op: op(b[1]), header: int(header), payload: int(payload), credit: int(credit),
		id: binary.BigEndian.Uint64(b[16:]), stamp: binary.BigEndian.Uint64(b[24:]),
	}, nil
}

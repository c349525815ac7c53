package agent

import (
	"encoding/binary"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// These are the definitions of client/mpiio/src/link.h. Numbers are in the machine's order.

// version is the protocol's. An agent serves every version up to its own.
const version = 1

// An op is what a packet asks for. Ops are only ever appended.
type op int64

const (
	opHello    op = iota // version, the number of a hold or 0, 1 if it allows closing behind, 1 if it closes mirrored; returns the agent's id
	opAttach             // with the descriptor of a new bulk area
	opSeat               // token; returns the seat as text
	opOpen               // token, flags, mode, length of the description; with a ring's descriptor if it writes
	opDelete             // length of the path
	opSetView            // displacement, length of the datatype, 0 only to check it; returns 1 if the view has no gaps
	opNudge              // the ring is filling; there is no reply
	opFlush              // 1 if the aggregators must have it too
	opWrite              // position, length
	opWriteAll           // position, length
	opRead               // position, length; returns the count
	opSize               // 1 for the bytes of the view that are in the file
	opOffset             // position; returns its offset
	opPointer            // amount, 1 to set rather than add; returns the old shared pointer
	opSync
	opTruncate  // size
	opSetAtomic // 1 or 0
	opClose
	opHints    // returns them as text
	opExtend   // size: fills the file with zeros up to it
	opFinalize // the rank leaves the file open, and so will the others
	opStatus   // returns JSON as text
	opDrain
	opLeave    // the last to leave a transient agent gets its status, once it has committed
	opHold     // returns the number with which ranks put their failures in this connection's care
	opUnstored // returns about how many bytes a drain has to wait for
)

// A request is one packet. Bytes that go with it are at the start of the bulk area.
type request struct {
	Op   op
	Args [4]int64
}

// A result goes back as the errno, the value, and then text. With an error, that is its cause.
type result struct {
	value int64
	text  string
	file  int // a descriptor to pass, or 0
}

const (
	requestSize = 40
	replySize   = 16
	maxText     = 4000
)

var errMalformed = zoidfs.Errorf(syscall.EPROTO, "the rank sent a malformed request")

func (r *request) parse(packet []byte) error {
	if len(packet) < requestSize {
		return errMalformed
	}
	r.Op = op(word(packet, 0))
	for i := range r.Args {
		r.Args[i] = word(packet, 1+i)
	}
	return nil
}

func word(p []byte, i int) int64 { return int64(binary.NativeEndian.Uint64(p[8*i:])) }

func words(values ...int64) (p []byte) {
	for _, v := range values {
		p = binary.NativeEndian.AppendUint64(p, uint64(v))
	}
	return p
}

func (r result) packet(err error) []byte {
	if err != nil {
		r.text = err.Error()
	}
	return append(words(int64(zoidfs.Errno(err)), r.value), r.text[:min(len(r.text), maxText)]...)
}

// maskedShift says where the mode of an open has the permissions that the rank's umask has taken out of it.
const maskedShift = 16

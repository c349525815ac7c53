package forward

import (
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/internal/dlist"
	"github.com/iofwd/iofwd/zoidfs"
)

// A job is a request on the server, from its first byte to its reply.
type job struct {
	link    dlist.Node[job]
	conn    *conn
	id      uint64
	cost    int
	ctx     context.Context // the session's lease, with the caller
	arrived time.Time       // if calls are observed
	joined  *job            // the next piece of a write, which is done and freed with this one

	codec codec
	req   request
	rep   reply

	data, out *bufpool.Buffer // the payloads of the request and of the reply
	vector    [2][]byte
	message   Message
	frame     []byte // the reply's prefix and header
	taken     bool   // the reply has gone, but for conn.remainder
}

var jobs = sync.Pool{New: func() any {
	j := new(job)
	j.link.Value = j
	return j
}}

func newJob(c *conn, p *prefix) *job {
	j := jobs.Get().(*job)
	j.conn, j.id, j.cost, j.taken = c, p.id, p.credit, false
	j.req.reset(p.op)
	j.req.features = c.features
	j.rep = reply{op: p.op}
	return j
}

// free accepts nil.
func (j *job) free() {
	if j == nil {
		return
	}
	j.joined.free()
	j.joined = nil
	bufpool.Put(j.data)
	bufpool.Put(j.out)
	j.conn, j.ctx, j.data, j.out, j.vector, j.req.args = nil, nil, nil, nil, [2][]byte{}, nil
	j.req.path, j.rep.dirs, j.req.claim.Locks, j.req.claim.Path = nil, nil, nil, ""
	// Storage that grew for a large request must not ride along with small ones,
	// whose credit does not cover it.
	if cap(j.req.io.Extents) <= 64 && j.codec.out.Cap() <= 1024 {
		jobs.Put(j)
	}
}

func (j *job) slot() uint64 { return j.id % slots }

func (j *job) payload() []byte {
	if j.data == nil {
		return nil
	}
	return j.data.Bytes
}

// room returns the buffer for the reply's payload.
func (j *job) room() []byte {
	if j.out == nil {
		j.out = bufpool.Get(j.req.room())
	}
	return j.out.Bytes
}

func (j *job) parse(header []byte) error {
	r, payload := &j.req, len(j.payload())
	if r.op >= numOps { // its arguments cannot be told from its user
		return errUnknownCall(r.op)
	}
	if err := j.codec.decode(header, r); err != nil {
		return zoidfs.Errorf(syscall.EPROTO, "%v", err)
	}
	switch {
	case r.length() > maxPayload:
		return zoidfs.Errorf(syscall.EPROTO, "the extents of one request must cover 0 to %d bytes", maxPayload)
	case r.room() > maxPayload:
		return zoidfs.Errorf(syscall.EPROTO, "the answer to a message may have at most %d bytes", maxPayload)
	case payload > 0 && !r.op.definition().takesPayload:
		return zoidfs.Errorf(syscall.EPROTO, "call %d takes no payload", r.op)
	case r.cost(len(header), payload) > j.cost:
		return zoidfs.Errorf(syscall.EPROTO, "the request costs %d bytes of credit, not %d", r.cost(len(header), payload), j.cost)
	}
	return nil
}

// run does the call and prepares the reply. With noWait it returns false instead
// if the call would have to wait.
func (j *job) run(noWait bool) bool {
	server, session := j.conn.server, j.conn.session
	if last := &session.answers[j.slot()]; j.once() && last.id == j.id && last.header != nil {
		if j.joined != nil && !j.joined.run(noWait) {
			return false
		}
		server.repeats.Add(1)
		j.frame = append(make([]byte, prefixSize), last.header...)
		return true
	}
	j.req.io.NoWait, j.req.io.Taker = noWait, nil
	j.checkBackEnd(nil)
	err := session.lease.Err()
	if err == nil {
		err = j.call()
		j.checkBackEnd(err)
	}
	if noWait && errors.Is(err, zoidfs.ErrWouldBlock) {
		return false
	}
	for p := j; p != nil; p = p.joined {
		p.rep.receipt = j.rep.receipt
		p.conclude(err)
	}
	return true
}

// once reports whether the session must remember the reply.
func (j *job) once() bool { return j.req.op.mutates() || j.req.op.definition().reportsOnce }

// conclude prepares the reply to a call that has been made, and accounts for it.
func (j *job) conclude(err error) {
	dirs := j.rep.dirs // they are left out of the reply that is remembered, which must stay small
	j.rep.dirs = nil
	if j.answer(err); err == nil {
		j.count()
	}
	if observe := j.conn.server.opts.Observe; observe != nil {
		observe(j.req.op.String(), len(j.payload())+j.rep.payload, time.Since(j.arrived))
	}
	if j.once() {
		last := &j.conn.session.answers[j.slot()]
		last.id, last.header = j.id, append(last.header[:0], j.frame[prefixSize:]...)
	}
	if j.rep.dirs = dirs; dirs != nil {
		j.answer(err)
	}
}

func (j *job) count() {
	if j.req.op.definition().subject == groupMember {
		return
	}
	for _, t := range [...]*traffic{&j.conn.server.traffic, &j.conn.session.traffic} {
		t.read.Add(uint64(j.rep.payload))
		t.written.Add(uint64(len(j.payload())))
	}
}

func (j *job) answer(err error) {
	j.rep.fault = faultOf(err)
	j.frame = j.codec.encode(&j.rep)
}

func (j *job) seal(stamp uint64) {
	(&prefix{kind: kindReply, op: j.req.op, header: len(j.frame) - prefixSize, payload: j.rep.payload, id: j.id, stamp: stamp}).put(j.frame)
}

// Take implements [zoidfs.Taker]. On the event loop, it sends a large reply straight from the cache,
// and copies only what the socket has no room for. It passes gnet by, which on an error would close
// the connection under the cache's lock.
func (j *job) Take(data []byte) {
	c, sent := j.conn, 0
	if lease := c.session.lease; len(c.remainder) == 0 && c.gc.OutboundBuffered() == 0 && !lease.Expired() {
		j.rep.payload = len(data)
		j.answer(nil)
		j.seal(uint64(lease.Age()))
		if n, _ := unix.SendmsgN(c.gc.Fd(), j.frame, nil, nil, unix.MSG_MORE); n > 0 { // the next flush meets the same error
			if j.taken = true; n < len(j.frame) {
				c.remainder = append(c.remainder, slices.Clone(j.frame[n:]))
			} else {
				n, _ = unix.Write(c.gc.Fd(), data)
				sent = max(n, 0)
			}
		}
	}
	if rest := j.room()[sent:len(data)]; copy(rest, data[sent:]) > 0 && j.taken {
		c.remainder = append(c.remainder, rest)
	}
}

func (j *job) appendReply(vector [][]byte, stamp uint64) [][]byte {
	if j.taken {
		return vector
	}
	j.seal(stamp)
	if vector = append(vector, j.frame); j.rep.payload > 0 {
		vector = append(vector, j.out.Bytes[:j.rep.payload])
	}
	return vector
}

// call makes the request's call.
func (j *job) call() error {
	d, fsys := j.req.op.definition(), j.conn.session.fsys
	if fsys == nil && d.subject != groupMember {
		return zoidfs.Errorf(syscall.ENOSYS, "this is a member of a group, not an I/O node")
	}
	return j.serveWithRiders(fsys)
}

// salt is mixed into the session's verifiers and readers, to set them apart from those of others.
func (j *job) salt() uint64 { return j.conn.session.id }

func (j *job) io(data []byte) *zoidfs.IO {
	j.vector[0] = data
	j.req.io.Data = j.vector[:1]
	return &j.req.io
}

func (s *Server) status() (string, error) {
	if s.opts.Status == nil {
		return "{}", nil
	}
	status := s.opts.Status()
	if len(status) > maxStatus {
		return "", zoidfs.Errorf(syscall.EOVERFLOW, "a status of %d bytes is larger than the limit of %d", len(status), maxStatus)
	}
	return string(status), nil
}

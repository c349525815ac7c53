package forward

import (
	"context"
	"fmt"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// A definition is all that the client and the server know about one call. The definitions are in ops.go
// and optional.go. Name, class and serve are required.
type definition struct {
	name  string
	class class

	// repeatableIf, if set, picks the requests of a call of class mustHappenOnce that may be repeated.
	repeatableIf func(*request) bool
	// reportsOnce says that the call may report a failure only once. So the session remembers its reply,
	// as it does for every call that changes something.
	reportsOnce bool

	// Arguments and results list the fields of the request and of the reply. Once a call is released its
	// arguments are fixed, because the user comes right after them.
	arguments func(*codec, *request)
	results   func(*codec, *reply)
	// addedArguments lists those that one feature adds. It is called for each feature of the connection.
	addedArguments func(*codec, *request, featureSet)

	takesPayload bool
	// replyHeader and replyPayload bound the bytes of the reply, for which the request takes credit. The
	// first is needed only for a header that may be much larger than one file's attributes.
	replyHeader, replyPayload func(*request) int

	subject     subject
	siteKeyOnly bool // a user's key may not make the call
	opens       bool // it may ask for a hold; see hold.go
	checksPath  bool // it may carry a path to be checked first; see riders.go
	takesTicket bool // it may be made under a claim; see claims.go
	inline      bool // it is first tried on the event loop, with io.NoWait set
	inPieces    bool // its requests may have to be done in order; see pieces.go

	// serve makes the call on the server, and leaves the results in j.rep.
	serve func(ctx context.Context, fsys zoidfs.FS, j *job) error
}

// A class says what would follow if a call were done late or twice. The zero class is invalid, so that no
// call can get the wrong one by default.
type class uint8

const (
	// A call that only reads can be sent to any node at any time.
	reads class = iota + 1
	// A call that may be repeated changes something, but doing it twice gives what doing it once would. It
	// is sent again in a new session, once the old node can no longer do it.
	mayBeRepeated
	// A call that must happen once is sent again only in the same session, which remembers its reply.
	// Otherwise it fails with zoidfs.ErrUnknownOutcome.
	mustHappenOnce
)

// A subject is what a call is addressed to.
type subject uint8

const (
	files       subject = iota // the FS; the call is made for a user, who must be admitted
	storage                    // all that the node has cached, whoever wrote it
	daemon                     // the node itself, which answers even if its back end is lost
	groupMember                // the Handler
)

// definitions has an entry for every op that a frame can name.
var definitions [1 << 8]definition

// The table is filled here because its functions refer back to it.
func init() {
	for o := range definitions {
		definitions[o] = definition{name: "unknown"} // job.parse refuses it
	}
	released := releasedCalls()
	all := optionalCalls()
	copy(all[:], released[:])
	for o, d := range all {
		if err := d.check(); err != nil {
			panic(fmt.Sprintf("forward: call %d %v", o, err))
		}
		definitions[o] = d
	}
}

func errUnknownCall(o op) error {
	return zoidfs.Errorf(syscall.ENOSYS, "the I/O node does not know call %d", o)
}

func (d *definition) check() error {
	switch {
	case d.name == "" || d.serve == nil:
		return fmt.Errorf("(%q) needs a name and a function that serves it", d.name)
	case d.class < reads || d.class > mustHappenOnce:
		return fmt.Errorf("(%q) needs a class", d.name)
	}
	return nil
}

func (o op) definition() *definition { return &definitions[o] }

func (o op) String() string { return o.definition().name }

// mutates reports whether doing the call late or twice could matter.
func (o op) mutates() bool { return o.definition().class != reads }

// repeatable reports whether doing the call twice gives what doing it once
// would, so that it can be sent to a node that knows nothing of the first time.
func (r *request) repeatable() bool {
	d := r.op.definition()
	return d.class == reads || d.class == mayBeRepeated || d.repeatableIf != nil && d.repeatableIf(r)
}

// room returns the most bytes in the payload of the reply.
func (r *request) room() int {
	if size := r.op.definition().replyPayload; size != nil {
		return size(r)
	}
	return 0
}

// cost returns the credit that the request takes until it is answered: a bound
// on the server's memory for it and for its reply.
func (r *request) cost(header, payload int) int {
	const overhead, perExtent, perArg, perLock = 2048, 16, 8, 48
	cost := overhead + header + payload + perExtent*len(r.io.Extents) + perArg*len(r.args) + perLock*len(r.claim.Locks) + r.room() + r.riders.cost()
	if size := r.op.definition().replyHeader; size != nil {
		cost += size(r)
	}
	return cost
}

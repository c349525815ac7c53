// Package forward carries the calls of [zoidfs.FS] over TCP or a unix socket. A
// [Server] serves any FS, and a [Client] is one.
//
// Many requests are in flight on one connection, and are answered in any order.
// Credits bound the memory that they take on the server. A session outlives its
// connections: a client that reconnects in time sends its unanswered requests
// again, and the server answers those it has already done from memory. A session
// that is not renewed expires, and with it the right to store its writes; only
// then does a client turn to another node.
//
// Compute nodes that form a group use the same frames among themselves; see [Peer].
//
// docs/protocol.md specifies the bytes on the wire.
package forward

import "time"

// Limits of the protocol. The client splits calls that exceed them.
const (
	maxPayload = 1 << 20   // bytes of data in one frame
	maxHeader  = 128 << 10 // bytes in one frame's header
	maxExtents = 4096      // in one request
	maxPolled  = 256       // handles in one null request
	maxText    = 512       // bytes in an error's text
	maxStatus  = 16 << 10  // bytes in a status

	// slots is how many requests a session may have in flight.
	slots = 64

	// baseWindow is the credit that a connection always has. It can borrow
	// up to maxLoan more from a budget that all connections share.
	baseWindow = 64 << 10
	maxLoan    = 16 << 20

	// handshakeTime is how long a new connection has to prove the key.
	handshakeTime = 5 * time.Second
)

package forward

// A featureSet holds additions to version 1 of the protocol. The client offers a set in its hello, and the
// server's challenge names the part of it that both will use on that connection. The proofs cover both.
// Features are only ever appended.
//
// A feature may add arguments to calls. They follow the user, in the order of the features, and are
// all present if the connection has the feature, so both sides know what each position means.
type featureSet uint64

const (
	featureWriteTime  featureSet = 1 << iota // a write says when it was made; see clock.go
	featureWriteOrder                        // a piece of a write names the one before it; see pieces.go
	featureHolds                             // see hold.go
	featureNotices                           // see notice.go
	featureUmask                             // a create or mkdir says which permissions the umask has taken
	featureRiders                            // see riders.go
	featureSharing                           // see claims.go

	allFeatures featureSet = 1<<iota - 1
)

func (s featureSet) has(feature featureSet) bool { return s&feature != 0 }

// releasedOps is how many calls a server knows if its challenge does not say.
const releasedOps = opEvict + 1

// terms are what the handshake has settled for one connection.
type terms struct {
	features featureSet
	ops      uint32 // how many calls the server knows
}

// knows reports whether the server knows a call. The first release must not be sent one that it does not
// know, since it would take the arguments for the user and answer EPROTO.
func (t terms) knows(o op) bool { return o < releasedOps || uint32(o) < t.ops }

// offer returns the features that the client asks for.
func (c *Client) offer() featureSet {
	switch {
	case c.peer: // none of them concerns messages
		return 0
	case c.opts.OnNotice == nil:
		return allFeatures &^ featureNotices
	}
	return allFeatures
}

package forward

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// The versions of the protocol that this package speaks.
	oldestVersion, newestVersion = 1, 1

	// magic, "iofwd\r\n\x00", is the id of every frame of the handshake.
	magic = 0x696f6677640d0a00

	maxHandshakeHeader = 1024
	maxName            = 64 // of a client

	// MinKey is the fewest bytes in a key.
	MinKey = 16
)

// ErrWrongKey says that the two sides have different keys. It matches EACCES.
var ErrWrongKey = zoidfs.Errorf(syscall.EACCES, "the key is wrong: both sides need the same key file")

func checkKey(key []byte) error {
	if len(key) < MinKey {
		return fmt.Errorf("a key needs at least %d bytes, but this one has %d", MinKey, len(key))
	}
	return nil
}

type (
	nonce    [32]byte
	clientID [16]byte
)

type hello struct {
	oldest, newest uint32
	client         clientID
	nonce          nonce
	claim          string // of a user key
	name           string // for people
	features       featureSet
}

func (m *hello) fields(c *codec) {
	unsigned(c, &m.oldest)
	unsigned(c, &m.newest)
	c.fixed(m.client[:])
	c.fixed(m.nonce[:])
	c.text(&m.claim)
	c.text(&m.name)
	unsigned(c, &m.features)
}

type challenge struct {
	version uint32
	nonce   nonce
	terms
}

func (m *challenge) fields(c *codec) {
	unsigned(c, &m.version)
	c.fixed(m.nonce[:])
	unsigned(c, &m.features)
	unsigned(c, &m.ops)
}

type proof [sha256.Size]byte

func (m *proof) fields(c *codec) { c.fixed(m[:]) }

type welcome struct {
	proof   proof
	session uint64 // the same as before if the session was resumed
	lease   int64  // nanoseconds
	place   string // the same for two servers only if they cannot listen at once
	stamp   uint64 // the session's, at present
	epoch   int64  // the time of day at stamp 0, in Unix nanoseconds

	// The terms travel in the challenge. Greet copies them here once the proof has shown them to be genuine.
	terms
}

func (m *welcome) fields(c *codec) {
	c.fixed(m.proof[:])
	unsigned(c, &m.session)
	c.signed(&m.lease)
	c.text(&m.place)
	unsigned(c, &m.stamp)
	c.signed(&m.epoch)
}

type refusal struct {
	text     string
	wrongKey bool
}

func (m *refusal) fields(c *codec) {
	c.text(&m.text)
	c.flag(&m.wrongKey)
}

func (m *refusal) err() error {
	if m.wrongKey {
		return ErrWrongKey
	}
	return fmt.Errorf("the I/O node refused: %.*q", maxText, m.text)
}

// A transcript is the headers of hello and challenge as they were sent, so that
// a proof covers both nonces, the versions, the features, and fields not yet invented.
type transcript []byte

func (t *transcript) add(header []byte) {
	*t = append(binary.BigEndian.AppendUint32(*t, uint32(len(header))), header...)
}

// prove shows that one side, "client" or "server", has the key.
func (t transcript) prove(key []byte, side string) (p proof) {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte("iofwd " + side))
	mac.Write(t)
	mac.Sum(p[:0])
	return p
}

func (t transcript) proves(p proof, key []byte, side string) bool {
	want := t.prove(key, side)
	return hmac.Equal(p[:], want[:])
}

func newNonce() (n nonce) {
	_, _ = rand.Read(n[:]) // never fails
	return n
}

func newClientID() clientID {
	n := newNonce()
	return clientID(n[:])
}

// handshakeFrame returns a whole frame.
func handshakeFrame(k kind, m message) []byte {
	frame := new(codec).encode(m)
	(&prefix{kind: k, header: len(frame) - prefixSize, id: magic}).put(frame)
	return frame
}

var errNotIofwd = errors.New("the other side does not speak the iofwd protocol")

// parseHandshakePrefix is parsePrefix for a peer who has proved nothing.
func parseHandshakePrefix(b *[prefixSize]byte) (prefix, error) {
	if binary.BigEndian.Uint64(b[16:]) != magic {
		return prefix{}, errNotIofwd
	}
	p, err := parsePrefix(b)
	if err == nil && (p.header > maxHandshakeHeader || p.payload > 0) {
		err = fmt.Errorf("a handshake frame of %d bytes is larger than the limit of %d", p.header+p.payload, maxHandshakeHeader)
	}
	return p, err
}

// greet is the client's side of the handshake. It proves the key first, so that
// a server gives strangers nothing to guess at.
func greet(conn net.Conn, key []byte, id clientID, offer featureSet) (welcome, error) {
	var (
		t  transcript
		ch challenge
		w  welcome
	)
	opening := handshakeFrame(kindHello, &hello{oldestVersion, newestVersion, id, newNonce(), claimOf(key), ownName(), offer})
	t.add(opening[prefixSize:])
	header, err := exchange(conn, opening, kindChallenge, &ch)
	if err != nil {
		return w, err
	}
	if ch.version < oldestVersion || ch.version > newestVersion {
		return w, fmt.Errorf("the I/O node chose protocol version %d, which was not offered", ch.version)
	}
	if extra := ch.features &^ offer; extra != 0 {
		return w, fmt.Errorf("the I/O node chose the features %#x, which were not offered", uint64(extra))
	}
	t.add(header)
	p := t.prove(key, "client")
	if _, err := exchange(conn, handshakeFrame(kindProof, &p), kindWelcome, &w); err != nil {
		return w, err
	}
	if !t.proves(w.proof, key, "server") {
		return w, ErrWrongKey
	}
	w.terms = ch.terms
	return w, checkLease(time.Duration(w.lease))
}

// ownName is the host, the program and the process id.
var ownName = sync.OnceValue(func() string {
	host, _ := os.Hostname() // it is only for people
	host, _, _ = strings.Cut(host, ".")
	return fmt.Sprintf("%.24s %.15s[%d]", host, filepath.Base(os.Args[0]), os.Getpid())
})

// exchange sends a frame and decodes the answer, whose header it returns.
func exchange(conn net.Conn, frame []byte, want kind, answer message) ([]byte, error) {
	_, sendErr := conn.Write(frame) // a refusal may be waiting all the same
	var b [prefixSize]byte
	if _, err := io.ReadFull(conn, b[:]); err != nil {
		if errors.Is(err, io.EOF) {
			err = errors.New("the connection was closed during the handshake")
		}
		return nil, cmp.Or(sendErr, err)
	}
	p, err := parseHandshakePrefix(&b)
	if err != nil {
		return nil, err
	}
	header := make([]byte, p.header)
	if _, err := io.ReadFull(conn, header); err != nil {
		return nil, err
	}
	switch p.kind {
	case want:
		return header, new(codec).decode(header, answer)
	case kindRefusal:
		return nil, refused(header)
	default:
		return nil, errNotIofwd
	}
}

func refused(header []byte) error {
	var r refusal
	return cmp.Or(new(codec).decode(header, &r), r.err())
}

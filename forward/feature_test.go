package forward

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/zoidfs"
)

var someKey = []byte("a site key of some length")

func must[V any](v V, err error) V {
	if err != nil {
		panic(err)
	}
	return v
}

func serveOn(t *testing.T, fsys zoidfs.FS) *Server {
	s := must(Listen(fsys, ServerOptions{Address: "127.0.0.1:0", Key: someKey}))
	t.Cleanup(func() { s.Close() })
	return s
}

func dialAll(t *testing.T, addresses ...string) *Client {
	c := must(Dial(t.Context(), ClientOptions{Addresses: addresses, Key: someKey}))
	t.Cleanup(func() { c.Close() })
	return c
}

// acceptOne runs serve for the first connection to the address that it returns.
func acceptOne(t *testing.T, serve func(net.Conn)) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			listener.Close()
			serve(conn)
		}
	}()
	return listener.Addr().String()
}

func readFrame(conn net.Conn) (p prefix, header []byte, err error) {
	var b [prefixSize]byte
	if _, err := io.ReadFull(conn, b[:]); err != nil {
		return p, nil, err
	}
	p = must(parsePrefix(&b))
	body := make([]byte, p.header+p.payload)
	_, err = io.ReadFull(conn, body)
	return p, body[:p.header], err
}

// playServer shakes hands with the given terms, and returns the header of the first request. It then says
// goodbye, so the client takes that request to its next address.
func playServer(conn net.Conn, chosen terms) (header []byte) {
	var t transcript
	var p prefix
	_, header, _ = readFrame(conn)
	frame := handshakeFrame(kindChallenge, &challenge{1, newNonce(), chosen})
	t.add(header)
	t.add(frame[prefixSize:])
	_, _ = conn.Write(append(frame, handshakeFrame(kindWelcome, &welcome{proof: t.prove(someKey, "server"), session: 2, lease: int64(time.Minute)})...))
	for err := error(nil); err == nil && p.kind != kindRequest; {
		p, header, err = readFrame(conn)
	}
	_, _ = conn.Write(GoodbyeFrame())
	_, _ = io.Copy(io.Discard, conn)
	return header
}

func TestEachSetOfFeaturesCarriesItsArgumentsAndNoOthers(t *testing.T) {
	for features := range allFeatures + 1 {
		for o := range numOps {
			sent, got := fullRequest(o), request{op: o, features: features}
			sent.features, sent.io.Time = features, time.Unix(1, 2)
			if err := new(codec).decode(header(sent), &got); err != nil || !reflect.DeepEqual(got.user, sent.user) {
				t.Fatalf("%v with features %b: got user %v, %v", o, features, got.user, err)
			}
			if got.io.Time.Equal(sent.io.Time) != (o == opWrite && features.has(featureWriteTime)) ||
				(got.after == sent.after) != (o == opWrite && features.has(featureWriteOrder)) ||
				(got.hold == sent.hold) != (o.carriesHolds() && features.has(featureHolds)) {
				t.Errorf("%v with features %b: got time %v, after %d and hold %d", o, features, got.io.Time, got.after, got.hold)
			}
		}
	}
}

// dated passes on the time of each write.
type dated struct {
	zoidfs.FS
	times chan time.Time
}

func (d dated) Write(_ context.Context, _ zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	d.times <- req.Time
	return zoidfs.Receipt{}, nil
}

func TestARequestIsEncodedAgainForANodeWithOtherFeatures(t *testing.T) {
	headers, fsys := make(chan []byte, 1), dated{times: make(chan time.Time, 1)}
	released := acceptOne(t, func(conn net.Conn) { headers <- playServer(conn, terms{}) })
	req := zoidfs.At([]byte("x"), 0)
	req.Time = time.Unix(1e9, 0)
	must(dialAll(t, released, serveOn(t, fsys).Addr()).Write(t.Context(), zoidfs.Handle{1}, req))
	var first version1Write
	if err := new(codec).decode(<-headers, &first); err != nil || first.handle != (zoidfs.Handle{1}) || first.skipped != 0 {
		t.Errorf("the node without features got %d added arguments: %v", first.skipped, err)
	}
	if got := <-fsys.times; !got.Equal(req.Time) {
		t.Errorf("the node with features got the time %v", got)
	}
}

func TestAServerChoosesTheOfferedFeaturesThatItKnows(t *testing.T) {
	s := serveOn(t, new(layertest.Spy))
	for offer, want := range map[featureSet]featureSet{0: 0, featureHolds: featureHolds, math.MaxUint64: allFeatures} {
		conn := must(net.Dial("tcp", s.Addr()))
		if w, err := greet(conn, someKey, newClientID(), offer); err != nil || w.terms != (terms{want, uint32(numOps)}) {
			t.Errorf("an offer of %b gives %+v: %v", offer, w.terms, err)
		}
		conn.Close()
	}
}

func TestAClientRefusesFeaturesThatItDidNotOffer(t *testing.T) {
	address := acceptOne(t, func(conn net.Conn) { playServer(conn, terms{features: featureNotices}) })
	if _, err := Dial(t.Context(), ClientOptions{Addresses: []string{address}, Key: someKey}); !strings.Contains(fmt.Sprint(err), "not offered") {
		t.Errorf("got %v", err)
	}
}

func TestFeaturesThatChangeOnTheWayFailTheProof(t *testing.T) {
	s := serveOn(t, new(layertest.Spy))
	address := acceptOne(t, func(client net.Conn) {
		server := must(net.Dial("tcp", s.Addr()))
		defer server.Close()
		var h hello
		_, header, _ := readFrame(client)
		_ = new(codec).decode(header, &h)
		h.features = 0
		_, _ = server.Write(handshakeFrame(kindHello, &h))
		go func() { _, _ = io.Copy(server, client) }()
		_, _ = io.Copy(client, server)
	})
	if _, err := Dial(t.Context(), ClientOptions{Addresses: []string{address}, Key: someKey}); !errors.Is(err, ErrWrongKey) {
		t.Errorf("got %v", err)
	}
}

func TestACallThatTheServerDoesNotKnowGivesENOSYS(t *testing.T) {
	s := serveOn(t, new(layertest.Spy))
	if err := dialAll(t, s.Addr()).do(t.Context(), numOps, func(*call) {}, nil); !errors.Is(err, syscall.ENOSYS) || s.Stats().Requests != 0 {
		t.Errorf("the client gives %v after %d requests", err, s.Stats().Requests)
	}

	conn := must(DialRaw(s.Addr(), someKey))
	defer conn.Close()
	frame := new(codec).encode(fullRequest(opResize))
	(&prefix{kind: kindRequest, op: numOps, header: len(frame) - prefixSize, credit: 4096}).put(frame)
	must(conn.Write(frame))
	if err := NextVerdict(conn); !errors.Is(err, syscall.ENOSYS) {
		t.Errorf("the server gives %v", err)
	}
}

func TestTheLargestNoticeFitsItsRoom(t *testing.T) {
	n := Notice{Topic: math.MaxUint8}
	for range maxNoticeArgs {
		n.Args = append(n.Args, math.MinInt64)
	}
	if size := len(new(codec).encode(&n)); size > maxNoticeFrame {
		t.Errorf("it has %d bytes", size)
	}
}

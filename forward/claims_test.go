package forward_test

import (
	"context"
	"errors"
	"reflect"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/access"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

// A readableHome has one file, which others than its owner may only read.
type readableHome struct {
	zoidfs.FS
	asked chan claim.Request
}

func (readableHome) GetAttr(_ context.Context, _ zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if check&zoidfs.MayWrite != 0 {
		return zoidfs.Attr{}, syscall.EACCES
	}
	return zoidfs.Attr{Mode: syscall.S_IFREG | 0o644}, nil
}

func (h readableHome) Claim(_ context.Context, _ zoidfs.Handle, req claim.Request) (claim.Answer, error) {
	h.asked <- req
	return claim.Answer{Mode: claim.Shared, Epoch: 2, Member: 3, Conflict: zoidfs.Lock{Type: zoidfs.ReadLock, Length: 4}}, nil
}

func TestAClaimArrivesWhole(t *testing.T) {
	home := readableHome{asked: make(chan claim.Request, 1)}
	c := testbed.Dial(t, testbed.Serve(t, home, forward.ServerOptions{}).Addr())
	req := claim.Request{
		Ticket: claim.Ticket{Holder: 1 << 63, Serial: 2, Epoch: 3, Mode: claim.Synced, Relayed: true}, Verb: claim.SetLocks, Want: claim.Alone,
		Extent: zoidfs.Extent{Offset: 4, Length: 5}, Path: "/a/\xff", Test: true,
	}
	for i := range int64(claim.MaxLocks) {
		req.Locks = append(req.Locks, zoidfs.Lock{Type: zoidfs.WriteLock, Owner: 1 << 63, Offset: 1<<61 + i, Length: 1 << 61})
	}
	answer := testbed.Must(c.Claim(t.Context(), zoidfs.Handle{1}, req))
	got := <-home.asked
	if want, _ := home.Claim(t.Context(), zoidfs.Handle{}, req); answer != want || !reflect.DeepEqual(got, req) {
		t.Errorf("the answer is %+v, and the request was %+v", answer, got.Ticket)
	}
}

func TestAUserClaimsOnlyWhatTheyMayUse(t *testing.T) {
	server := testbed.Serve(t, access.NewGuard(readableHome{asked: make(chan claim.Request, 3)}), forward.ServerOptions{})
	key := testbed.Must(forward.DeriveKey(testbed.Key, zoidfs.User{UID: 1000, GID: 1000}))
	c := testbed.Must(forward.Dial(t.Context(), forward.ClientOptions{Addresses: []string{server.Addr()}, Key: key}))
	defer c.Close()
	for name, try := range map[string]struct {
		req  claim.Request
		want error
	}{
		"reading":        {claim.Request{Want: claim.Reading}, nil},
		"writing":        {claim.Request{Want: claim.Writing}, syscall.EACCES},
		"as an I/O node": {claim.Request{Ticket: claim.Ticket{Relayed: true}}, syscall.EACCES},
	} {
		if _, err := c.Claim(t.Context(), zoidfs.Handle{1}, try.req); !errors.Is(err, try.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAClientIsAssuredOnlyWhileItsLeaseIsRenewed(t *testing.T) {
	const lease = 2 * time.Second
	server := testbed.Serve(t, readableHome{}, forward.ServerOptions{Lease: lease})
	proxy := testbed.NewProxy(t, server.Addr())
	c, began := testbed.Dial(t, proxy.Addr()), time.Now()
	isAssured := func() bool {
		_, left := c.Assured()
		return left > 0
	}
	testbed.Eventually(t, "a renewal has been confirmed", func() bool { return time.Since(began) > lease && isAssured() })
	proxy.Darken()
	testbed.Eventually(t, "the session has expired", func() bool { return len(server.Clients()) == 0 })
	if isAssured() {
		t.Error("the client is still assured")
	}
}

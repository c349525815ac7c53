package forward_test

import (
	"context"
	"errors"
	"reflect"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

func listen(t *testing.T, address string, onNotice func(forward.Notice)) *forward.Client {
	c := testbed.Must(forward.Dial(t.Context(), forward.ClientOptions{Addresses: []string{address}, Key: testbed.Key, OnNotice: onNotice}))
	t.Cleanup(func() { c.Close() })
	return c
}

func numbered(i int) forward.Notice {
	return forward.Notice{Topic: 1, Handle: zoidfs.Handle{2}, Args: []int64{int64(i)}}
}

func TestNoticesAreBoundedKeepTheirOrderAndHoldUpNoCall(t *testing.T) {
	r, heard := newRig(t, forward.ServerOptions{}), make(chan forward.Notice)
	c := listen(t, r.Addr(), func(n forward.Notice) {
		select {
		case heard <- n:
		case <-t.Context().Done():
		}
	})
	lease := r.Clients()[0].Lease
	for i := range 64 {
		testbed.OK(t, r.Notify(lease, numbered(i)))
	}
	testbed.Must(c.Null(t.Context()))
	if err := r.Notify(lease, numbered(64)); !errors.Is(err, zoidfs.ErrWouldBlock) {
		t.Fatalf("a notice past the limit gives %v", err)
	}
	for i := range 100 {
		if n := <-heard; !reflect.DeepEqual(n, numbered(i)) {
			t.Fatalf("notice %d is %+v", i, n)
		}
		testbed.Eventually(t, "there is room for another", func() bool { return r.Notify(lease, numbered(64+i)) == nil })
	}
	if err := r.Notify(lease, forward.Notice{Args: make([]int64, 9)}); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("too many arguments give %v", err)
	}
}

// notifying answers each write on the event loop, after it has sent the writer a notice.
type notifying struct {
	zoidfs.FS
	server chan *forward.Server
}

func (n notifying) Write(ctx context.Context, _ zoidfs.Handle, _ *zoidfs.IO) (zoidfs.Receipt, error) {
	return zoidfs.Receipt{}, (<-n.server).Notify(zoidfs.LeaseOf(ctx), numbered(0))
}

func TestANoticeMayComeFromTheEventLoopAndBeAnsweredWithACall(t *testing.T) {
	fsys := notifying{server: make(chan *forward.Server, 1)}
	server := testbed.Serve(t, fsys, forward.ServerOptions{})
	fsys.server <- server
	client, answered := make(chan *forward.Client, 1), make(chan error, 1)
	c := listen(t, server.Addr(), func(forward.Notice) { answered <- testbed.Err((<-client).Status(t.Context())) })
	client <- c
	testbed.Must(c.Write(t.Context(), zoidfs.Root(), zoidfs.At([]byte("x"), 0)))
	testbed.OK(t, <-answered)
}

func TestNoticesGoOnlyToAClientThatListens(t *testing.T) {
	r := newRig(t, forward.ServerOptions{})
	c := testbed.Dial(t, r.Addr())
	if err := r.Notify(r.Clients()[0].Lease, numbered(0)); !errors.Is(err, syscall.ENOTCONN) {
		t.Errorf("a client that has not asked gives %v", err)
	}
	testbed.Must(c.Null(t.Context()))
}

func TestNoticesFollowASessionToItsNextConnectionAndEndWithIt(t *testing.T) {
	r, heard := newRig(t, forward.ServerOptions{}), make(chan forward.Notice, 1)
	proxy := testbed.NewProxy(t, r.Addr())
	c := listen(t, proxy.Addr(), func(n forward.Notice) { heard <- n })
	lease := r.Clients()[0].Lease
	proxy.Cut()
	testbed.Must(c.Null(t.Context()))
	testbed.OK(t, r.Notify(lease, numbered(7)))
	if n := <-heard; !reflect.DeepEqual(n, numbered(7)) {
		t.Errorf("got %+v", n)
	}
	testbed.OK(t, c.Close())
	testbed.Eventually(t, "the client is gone", func() bool { return r.Stats().Connections == 0 })
	if err := r.Notify(lease, numbered(8)); !errors.Is(err, syscall.ENOTCONN) {
		t.Errorf("a client that has left gives %v", err)
	}
}

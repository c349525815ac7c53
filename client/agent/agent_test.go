package agent

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
)

func startAgent(t *testing.T) (a *Agent, name, dir string) {
	name, dir = "test-"+rand.Text(), t.TempDir()
	c := testbed.Must(client.Dial(context.Background(), testbed.StartNode(t, ion.Config{Root: dir}).Addr(), client.WithKey(testbed.Key)))
	a = New(c, Options{})
	a.Serve(testbed.Must(Listen(name)))
	t.Cleanup(func() { _, _ = a.Close(), c.Close() })
	return a, name, dir
}

// A fakeRank does what the C library does, unless a test has it do otherwise.
type fakeRank struct {
	socket              *net.UnixConn
	bulk, ring, tickets memory
	head                uint64
}

func (r *fakeRank) call(fd int, values ...int64) (passed int, err error) {
	var rights []byte
	if fd >= 0 {
		rights = unix.UnixRights(fd)
		defer unix.Close(fd)
	}
	packet, control := make([]byte, replySize+maxText), make([]byte, 64)
	if _, _, err := r.socket.WriteMsgUnix(words(append(values, 0, 0, 0, 0)[:5]...), rights, nil); err != nil {
		return -1, err
	}
	_, n, _, _, err := r.socket.ReadMsgUnix(packet, control)
	if errno := syscall.Errno(word(packet, 0)); err == nil && errno != 0 {
		err = errno
	}
	return descriptorIn(control[:n]), err
}

func (r *fakeRank) do(o op, args ...int64) error {
	return testbed.Err(r.call(-1, append([]int64{int64(o)}, args...)...))
}

// openFake opens the file f as one of so many ranks.
func openFake(t *testing.T, name string, token int64, ranks int) (*fakeRank, error) {
	r := &fakeRank{socket: testbed.Must(net.DialUnix("unixpacket", nil, address(name)))}
	t.Cleanup(func() { r.socket.Close() })
	bulk, fd, _ := newShared(4096)
	if _, err := r.call(fd, int64(opAttach)); err != nil {
		return nil, err
	}
	r.bulk = bulk
	r.ring, fd, _ = newShared(ringStart + 1024)
	n := copy(bulk, "f\x00\x00"+strings.Repeat("\x00", ranks))
	fd, err := r.call(fd, int64(opOpen), token, int64(os.O_RDWR|os.O_CREATE), 0o600, int64(n))
	if err == nil {
		defer unix.Close(fd)
		r.tickets, err = mapShared(fd)
	}
	return r, err
}

func (r *fakeRank) put(position int64, data string) {
	record := r.ring[ringStart+r.head:]
	copy(record[copy(record, words(int64(r.tickets.word(0).Add(1)-1), position, int64(len(data)), 0)):], data)
	r.head += (uint64(len(data)) + 2*header - 1) / header * header
	r.ring.word(atHead).Store(r.head)
}

func TestRingsAreWrittenInTheOrderOfTheirTickets(t *testing.T) {
	_, name, dir := startAgent(t)
	a, b := testbed.Must(openFake(t, name, 1, 1)), testbed.Must(openFake(t, name, 2, 1))
	a.put(0, "aaaa")
	b.put(1, "bbb")
	a.put(2, "cc")
	b.put(3, "d")
	testbed.OK(t, errors.Join(b.do(opRead, 0, 4), b.do(opSync)))
	testbed.Same(t, "the read", b.bulk[:4], []byte("abcd"))
	testbed.Holds(t, dir+"/f", []byte("abcd"))
}

func TestNothingInSharedMemoryIsTrusted(t *testing.T) {
	_, name, dir := startAgent(t)
	honest := testbed.Must(openFake(t, name, 0, 1))
	for i, c := range []struct {
		at, value uint64
		want      error
	}{
		{atHead, 1 << 40, syscall.EPROTO}, {atHead, 33, syscall.EPROTO}, {atHead, ^uint64(31), syscall.EPROTO},
		{ringStart + 16, 33, syscall.EPROTO}, {ringStart + 16, 1 << 63, syscall.EPROTO}, {ringStart + 16, wrapMark, syscall.EPROTO},
		{ringStart + 8, 1 << 63, syscall.EINVAL}, {ringStart + 8, 1<<63 - 2, syscall.EFBIG},
		{ringStart, 1 << 63, nil}, {atTail, 999, nil},
	} {
		r := testbed.Must(openFake(t, name, int64(1+i), 1))
		copy(r.ring[ringStart:], words(0, 0, 1, 0, 'x'))
		r.ring.word(c.at).Store(c.value)
		r.ring.word(atHead).CompareAndSwap(0, 64)
		if err := r.do(opClose); !errors.Is(err, c.want) {
			t.Errorf("%d at %d gives %v", c.value, c.at, err)
		}
	}
	for _, req := range [][]int64{{int64(opWrite), 0, 4097}, {int64(opRead), 0, -1}, {int64(opSetView), 0, 56, 1}, {int64(opOpen), 0, 0, 0, 9}} {
		if _, err := honest.call(-1, req...); !errors.Is(err, syscall.EPROTO) {
			t.Errorf("%v gives %v", req, err)
		}
	}
	shrinkable := testbed.Must(unix.MemfdCreate("test", 0))
	testbed.OK(t, unix.Ftruncate(shrinkable, 4096))
	if _, err := honest.call(shrinkable, int64(opAttach)); !errors.Is(err, syscall.EPROTO) {
		t.Errorf("memory that can shrink gives %v", err)
	}
	honest.put(0, "still served")
	testbed.OK(t, honest.do(opClose))
	testbed.Holds(t, dir+"/f", []byte("still served"))
}

func TestARankThatDiesFailsTheOthersAndLosesNoWrite(t *testing.T) {
	a, name, dir := startAgent(t)
	ranks := make([]*fakeRank, 2)
	testbed.All(t, 2, func(i int) (err error) {
		ranks[i], err = openFake(t, name, 1, 2)
		return err
	})
	ranks[0].put(0, "last ")
	testbed.OK(t, ranks[0].socket.Close())
	ranks[1].put(5, "words")
	if err := ranks[1].do(opClose); !errors.Is(err, syscall.EIO) {
		t.Errorf("the close gives %v", err)
	}
	testbed.Eventually(t, "the file is closed", func() bool { return a.Status().OpenFiles == 0 })
	testbed.OK(t, a.Close())
	testbed.Holds(t, dir+"/f", []byte("last words"))
}

func TestARankThatIsCutOffIsToldToLeaveNoMore(t *testing.T) {
	a, name, _ := startAgent(t)
	r := testbed.Must(openFake(t, name, 1, 1))
	if testbed.OK(t, a.Close()); r.ring.word(atThrough).Load() == 0 {
		t.Error("its writes would go on succeeding")
	}
}

func TestHints(t *testing.T) {
	h := parseHints("cb_nodes=9\n striping_unit = 4194304\niofwd_placement=First_Touch\niofwd_keepers=x\niofwd_typo=1\nromio_cb_write=enable\n", 4, os.O_RDWR, 0)
	want := collective.Options{Placement: collective.FirstTouch, Aggregators: 4, Keepers: 4, Block: 1 << 20, Buffer: 1}
	if h.Options != want || h.writeBehind || strings.Join(h.ignored, " ") != "iofwd_keepers=x iofwd_typo=1" {
		t.Errorf("%+v", h)
	}
}

func FuzzDatatype(f *testing.F) {
	integer := []int64{combinerNamed, 4, 0, 4, 0, 1, 4}
	f.Add(words(append(integer, combinerIndexed, 12, 0, 20, 1, 5, 2, 1, 2, 0, 3)...))
	f.Add(words(append(integer, combinerDarray, 8, 0, 16, 1, 8, 2, 1, 1, 4, 0, 0, 2, 0)...))
	f.Add(words(append(integer, combinerSubarray, 8, 0, 16, 1, 5, 1, 4, 2, 1, 0)...))
	f.Fuzz(func(t *testing.T, description []byte) {
		v, err := newFileView(0, description, false)
		if offset, bad := v.offset(0); err == nil && bad == nil && !v.unordered && offset < 0 {
			t.Errorf("the view begins at %d", offset)
		}
	})
}

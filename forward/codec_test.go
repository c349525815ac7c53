package forward

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/iofwd/iofwd/zoidfs"
)

func header(m message) []byte { return bytes.Clone(new(codec).encode(m)[prefixSize:]) }

var (
	someAttr = zoidfs.Attr{
		Handle: zoidfs.Handle{1}, Ino: 1 << 63, Mode: 3, Nlink: 4, UID: 5, GID: 6, Size: 7, Blocks: 8,
		Atime: time.Unix(-9, 9), Mtime: time.Unix(1<<40, 10), Ctime: time.Unix(11, 11), Version: 12,
	}
	someName    = zoidfs.Name{Dir: zoidfs.Handle{2}, Name: "\xff"}
	someReceipt = zoidfs.Receipt{Span: zoidfs.Span{Verifier: 1, First: 2, Last: 3}, Stable: 4, Failed: 5}
	someLock    = zoidfs.Lock{Type: zoidfs.WriteLock, Owner: 1, Offset: 2, Length: 3, Test: true, Flock: true}

	someRequests = []request{
		{op: opNull, files: []zoidfs.Handle{{1}, {2}}},
		{op: opGetAttr, handle: zoidfs.Handle{1}, check: 5},
		{op: opSetAttr, set: zoidfs.SetAttr{Fields: 1, Mode: 2, UID: 3, GID: 4, Atime: time.Unix(5, 6), Mtime: time.Unix(7, 8)}},
		{op: opLookup, names: []string{"a", "b"}},
		{op: opRead, io: zoidfs.IO{Extents: []zoidfs.Extent{{Offset: 1 << 50, Length: 2}}, Reader: 3, Hint: zoidfs.Hint{Stride: 4, Phase: 5, Length: 6}}},
		{op: opGetAttr, features: allFeatures, hold: 1, letGo: []uint64{2}, hasUser: true},
		{op: opWrite, features: allFeatures, io: zoidfs.IO{Time: time.Unix(1, 2)}, after: 3, user: zoidfs.User{UID: 4}, hasUser: true},
		{op: opCommit, span: someReceipt.Span},
		{op: opCreate, at: someName, how: zoidfs.Create{Mode: 1, Exclusive: true, Token: 2}},
		{op: opRemove, at: someName, isDir: true},
		{op: opRename, at: someName, to: zoidfs.Name{Name: "to"}, flags: 1},
		{op: opSymlink, at: someName, target: "t"},
		{op: opReadDir, cookie: 1 << 63, limit: 2},
		{op: opResize, size: 1, user: zoidfs.User{UID: 1, GID: 2, Groups: []uint32{3}}, hasUser: true},
		{op: opEvict, extent: zoidfs.Extent{Offset: 1, Length: 2}},
		{op: opLock, lock: someLock},
		{op: opMessage, verb: 1, args: []int64{-2, 3}, limit: 4, news: fault{5, "why"}},
	}
	someReplies = []reply{
		{op: opNull, receipts: []zoidfs.Receipt{someReceipt}},
		{op: opLookup, attrs: []zoidfs.Attr{someAttr}},
		{op: opCreate, attr: someAttr, flag: true},
		{op: opRename, moved: zoidfs.Handle{1}, unlinked: zoidfs.Unlinked{Handle: zoidfs.Handle{2}, Gone: true}},
		{op: opReadDir, entries: []zoidfs.DirEntry{{Name: "n", Cookie: 1, Attr: someAttr}}, flag: true},
		{op: opStatFS, statFS: zoidfs.StatFS{Bytes: 1, FreeBytes: 2, AvailBytes: 3, Files: 4, FreeFiles: 5, Stripe: 6}},
		{op: opLock, lock: someLock},
		{op: opMessage, results: []int64{-1}},
		{op: opWrite, fault: fault{3, "why"}},
	}
)

func TestMessagesSurviveTheWire(t *testing.T) {
	for _, want := range someRequests {
		got := request{op: want.op, features: want.features}
		if err := new(codec).decode(header(&want), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v: %v", got, want, err)
		}
	}
	for _, want := range someReplies {
		got := reply{op: want.op}
		if err := new(codec).decode(header(&want), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v: %v", got, want, err)
		}
	}
}

// These bytes are version 1, as docs/protocol.md describes it.
func TestTheWireFormatStaysAsItIs(t *testing.T) {
	frame := new(codec).encode(&request{op: opWrite, handle: zoidfs.Handle{0xaa}, io: zoidfs.IO{Extents: []zoidfs.Extent{{Offset: 4096, Length: 5}}}})
	(&prefix{kind: kindRequest, op: opWrite, header: len(frame) - prefixSize, payload: 5, credit: 2116, id: 65, stamp: 9}).put(frame)
	want := "06060000" + "0000002f" + "00000005" + "00000844" + "0000000000000041" + "0000000000000009" +
		"dc0002" + "c420aa" + strings.Repeat("00", 31) + "dc0001" + "dc0002" + "cd1000" + "05"
	if got := fmt.Sprintf("%x", frame); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if f := faultOf(syscall.ESTALE); f.code != 39 || faultOf(zoidfs.ErrLost).code != 2 || opEvict != 22 || kindGoodbye != 14 {
		t.Errorf("codes have moved: ESTALE is %d", f.code)
	}
}

func TestUnknownFieldsAreSkippedAndMissingOnesAreZero(t *testing.T) {
	future := []any{map[string]any{"k": []any{1.5, nil, "s"}}, []byte{1}}
	raw, err := msgpack.Marshal([]any{make([]byte, 32), []any{append([]any{1, 2}, future...), []any{3}}, 7, 8, 9, 10, append([]any{1, 1, []any{}}, future...), future})
	if err != nil {
		t.Fatal(err)
	}
	got := request{op: opRead}
	want := zoidfs.IO{Extents: []zoidfs.Extent{{Offset: 1, Length: 2}, {Offset: 3}}, Reader: 7, Hint: zoidfs.Hint{Stride: 8, Phase: 9, Length: 10}}
	if err := new(codec).decode(raw, &got); err != nil || !reflect.DeepEqual(got.io, want) {
		t.Errorf("got %+v: %v", got.io, err)
	}
}

func TestDeclaredLengthsAndDepthCostNothing(t *testing.T) {
	handle := append([]byte{0xc4, 32}, make([]byte, 32)...)
	for name, raw := range map[string][]byte{
		"huge array":   {0xdd, 0xff, 0xff, 0xff, 0xff},
		"huge bytes":   {0x91, 0xc6, 0x7f, 0xff, 0xff, 0xff},
		"huge unknown": bytes.Join([][]byte{{0x93}, handle, {0, 0xdb, 0x7f, 0xff, 0xff, 0xff}}, nil),
		"deep":         bytes.Join([][]byte{{0x93}, handle, {0}, bytes.Repeat([]byte{0x91}, 100_000)}, nil),
		"too wide":     bytes.Join([][]byte{{0x92}, handle, {0xcd, 1, 0}}, nil),
		"short handle": {0x91, 0xc4, 1, 0},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := new(codec).decode(raw, &request{op: opGetAttr})
		runtime.ReadMemStats(&after)
		if spent := after.TotalAlloc - before.TotalAlloc; err == nil || spent > 64<<10 {
			t.Errorf("%s: error %v after allocating %d bytes", name, err, spent)
		}
	}
}

func TestErrorsKeepTheirCauseAndText(t *testing.T) {
	for _, c := range []struct{ err, is error }{
		{syscall.ENOENT, fs.ErrNotExist},
		{fmt.Errorf("syncing: %w", syscall.ENOSPC), syscall.ENOSPC},
		{zoidfs.Errorf(syscall.EINVAL, "odd"), fs.ErrInvalid},
		{zoidfs.ErrLost, zoidfs.ErrLost},
		{syscall.ENOMEDIUM, syscall.EIO},
		{errors.New("strange"), syscall.EIO},
	} {
		if got := faultOf(c.err).err(); !errors.Is(got, c.is) || got.Error() != c.err.Error() {
			t.Errorf("%v arrives as %v", c.err, got)
		}
	}
	if err := (fault{code: 1000}).err(); !errors.Is(err, syscall.EIO) {
		t.Errorf("an unknown code gives %v", err)
	}
}

func TestAddresses(t *testing.T) {
	for text, want := range map[string]string{
		"ion1:99": "ion1:99", " ion1 ": "ion1:7600", ":99": "127.0.0.1:99", "[::1]:99": "[::1]:99", "::1": "[::1]:7600",
		"0.0.0.0": "0.0.0.0:7600", "unix:/a#b": "/a#b", "unix:///a": "/a",
		"": "", "99": "", "a:b": "", "a:65536": "", "a:1:2": "", "tcp://a:1": "", "/a": "", "unix:": "", "a:": "",
	} {
		if _, got, err := parseAddress(text); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q, %v; want %q", text, got, err, want)
		}
	}
}

// roundTrip checks that whatever decodes can be sent on, and means the same.
func roundTrip(t *testing.T, raw []byte, first, second message) {
	if new(codec).decode(raw, first) != nil {
		return
	}
	again := header(first)
	if err := new(codec).decode(again, second); err != nil || !bytes.Equal(header(second), again) {
		t.Fatalf("%x decodes to %+v, but that to %+v: %v", raw, first, second, err)
	}
}

func FuzzRequest(f *testing.F) {
	for _, r := range someRequests {
		f.Add(byte(r.op), header(&r))
	}
	f.Fuzz(func(t *testing.T, o byte, raw []byte) {
		roundTrip(t, raw, &request{op: op(o)}, &request{op: op(o)})
		r := &request{op: op(o), features: allFeatures}
		roundTrip(t, raw, r, &request{op: op(o), features: allFeatures})
		if cost := r.cost(len(raw), 0); cost < len(raw) {
			t.Fatalf("%+v costs %d", r, cost)
		}
	})
}

func FuzzReply(f *testing.F) {
	for _, r := range someReplies {
		f.Add(byte(r.op), header(&r))
	}
	f.Fuzz(func(t *testing.T, o byte, raw []byte) {
		r := &reply{op: op(o)}
		if roundTrip(t, raw, r, &reply{op: op(o)}); (r.fault.err() == nil) != (r.fault.code == 0) {
			t.Fatalf("code %d gives %v", r.fault.code, r.fault.err())
		}
	})
}

func FuzzHandshake(f *testing.F) {
	for _, m := range []message{
		&hello{1, 2, clientID{3}, nonce{4}, "c", "n", 5}, &challenge{1, nonce{2}, terms{3, 4}}, &proof{1},
		&welcome{proof{1}, 2, 3, "h", 4, 5, terms{}}, &refusal{"no", true},
	} {
		f.Add(header(m))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		roundTrip(t, raw, new(hello), new(hello))
		roundTrip(t, raw, new(challenge), new(challenge))
		roundTrip(t, raw, new(proof), new(proof))
		roundTrip(t, raw, new(welcome), new(welcome))
		roundTrip(t, raw, new(refusal), new(refusal))
	})
}

func FuzzPrefix(f *testing.F) {
	f.Add(handshakeFrame(kindHello, &hello{}))
	f.Fuzz(func(t *testing.T, raw []byte) {
		var b [prefixSize]byte
		copy(b[:], raw)
		p, err := parsePrefix(&b)
		if b[2], b[3] = 0, 0; err == nil && (p.header > maxHeader || p.payload > maxPayload || !bytes.Equal(p.appendTo(nil), b[:])) {
			t.Fatalf("%x gives %+v", b, p)
		}
	})
}

package forward

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/zoidfs"
)

// fullRequest and fullReply have a different value in every field that version 1 sends.
func fullRequest(o op) *request {
	return &request{
		op: o, handle: zoidfs.Handle{1}, at: someName, to: zoidfs.Name{Dir: zoidfs.Handle{3}, Name: "to"},
		names: []string{"a", "b"}, files: []zoidfs.Handle{{4}, {5}, {6}},
		io:   zoidfs.IO{Extents: []zoidfs.Extent{{Offset: 7, Length: 8}}, Reader: 9, Hint: zoidfs.Hint{Stride: 10, Phase: 11, Length: 12}},
		span: someReceipt.Span, extent: zoidfs.Extent{Offset: 13, Length: 14}, lock: someLock,
		set: zoidfs.SetAttr{Fields: 15, Mode: 16, UID: 17, GID: 18, Atime: time.Unix(19, 20), Mtime: time.Unix(21, 22)},
		how: zoidfs.Create{Mode: 23, Exclusive: true, Token: 24}, target: "target", size: 25, cookie: 26, limit: 27, check: 28, flags: 29,
		isDir: true, verb: 30, args: []int64{31}, news: fault{32, "news"},
		user: zoidfs.User{UID: 33, GID: 34, Groups: []uint32{35}}, hasUser: true,
		after: 36, hold: 37, letGo: []uint64{38}, // these must not be sent without their features
	}
}

func fullReply(o op) *reply {
	return &reply{
		op: o, attr: someAttr, attrs: []zoidfs.Attr{someAttr}, entries: []zoidfs.DirEntry{{Name: "n", Cookie: 1, Attr: someAttr}},
		receipt: someReceipt, receipts: []zoidfs.Receipt{someReceipt}, moved: zoidfs.Handle{2},
		unlinked: zoidfs.Unlinked{Handle: zoidfs.Handle{3}, Gone: true}, lock: someLock, text: "text", offset: 4, flag: true,
		statFS: zoidfs.StatFS{Bytes: 5, FreeBytes: 6, AvailBytes: 7, Files: 8, FreeFiles: 9, Stripe: 10}, results: []int64{11},
	}
}

func describe(o op) string {
	r := fullRequest(o)
	return fmt.Sprintf("%v request=%.4x reply=%.4x cost=%d mutates=%v repeatable=%v",
		o, sha256.Sum256(header(r)), sha256.Sum256(header(fullReply(o))), r.cost(0, 0), o.mutates(), r.repeatable())
}

// The lines were printed by the released code. The digests are those of the headers.
func TestEveryReleasedCallKeepsItsBytesItsCostAndItsClass(t *testing.T) {
	for o, want := range []string{
		"null request=d9391e65 reply=48fdd90c cost=2456 mutates=false repeatable=true",
		"getattr request=e5c9ecae reply=668258b5 cost=2072 mutates=false repeatable=true",
		"setattr request=4cbf841a reply=668258b5 cost=2072 mutates=true repeatable=true",
		"lookup request=1dd414e5 reply=7d7e70d7 cost=2456 mutates=false repeatable=true",
		"readlink request=f0bf2e81 reply=48efb238 cost=6167 mutates=false repeatable=true",
		"read request=6820705d reply=ad83fae7 cost=2080 mutates=false repeatable=true",
		"write request=17a066f4 reply=19771258 cost=2072 mutates=true repeatable=true",
		"commit request=3d7f1a25 reply=ad83fae7 cost=2072 mutates=false repeatable=true",
		"create request=60236566 reply=838110c4 cost=2072 mutates=true repeatable=false",
		"remove request=56b9f13c reply=592b33a5 cost=2072 mutates=true repeatable=false",
		"rename request=efc220ff reply=05366eba cost=2072 mutates=true repeatable=false",
		"link request=a80f8ab6 reply=668258b5 cost=2072 mutates=true repeatable=false",
		"symlink request=342deebc reply=668258b5 cost=2072 mutates=true repeatable=false",
		"mkdir request=60236566 reply=668258b5 cost=2072 mutates=true repeatable=false",
		"readdir request=2965d13a reply=8ca91a3d cost=14141 mutates=false repeatable=true",
		"resize request=74ea7ee3 reply=ad83fae7 cost=2072 mutates=true repeatable=true",
		"statfs request=f0bf2e81 reply=e7fa08fc cost=2072 mutates=false repeatable=true",
		"append request=f0bf2e81 reply=bd44b52d cost=2072 mutates=true repeatable=false",
		"lock request=bab08681 reply=0fa7c3e5 cost=2072 mutates=true repeatable=true",
		"status request=47682d7d reply=48efb238 cost=18456 mutates=false repeatable=true",
		"drain request=47682d7d reply=ad83fae7 cost=2072 mutates=false repeatable=true",
		"message request=57080970 reply=0ad3d6e8 cost=2099 mutates=false repeatable=true",
		"evict request=7783c357 reply=ad83fae7 cost=2072 mutates=false repeatable=true",
	} {
		if got := describe(op(o)); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestADefinitionWithoutAClassIsRefused(t *testing.T) {
	d := *opResize.definition()
	if err := d.check(); err != nil {
		t.Fatal(err)
	}
	if d.class = 0; d.check() == nil {
		t.Error("the zero class is accepted")
	}
}

func TestEveryCallOfAnFSHasADefinitionOfTheSameClass(t *testing.T) {
	unmatched := map[string]op{}
	for o := range numOps {
		if o.definition().subject == files && o != opClaim { // that is no call of package zoidfs, and has tests of its own
			unmatched[o.String()] = o
		}
	}
	for _, call := range layertest.Calls {
		if call.Name == "Pin" { // it does not cross the network
			continue
		}
		name := strings.ToLower(call.Name)
		if o, ok := unmatched[name]; !ok || o.mutates() != call.Mutates() {
			t.Errorf("%s has no definition, or one of another class", call.Name)
		}
		delete(unmatched, name)
	}
	if len(unmatched) > 0 {
		t.Errorf("the layers are not tested with %v", unmatched)
	}
}

package recovery

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

var allFiles = []string{layertest.File, layertest.Dir, layertest.Entry}

// afterFailover returns an FS that got its handles from one node and is connected to another, which spy plays.
func afterFailover(t *testing.T, spy *layertest.Spy) *FS {
	spy.Issuer = localhandle.Issuer{1}
	address := testbed.Serve(t, spy, forward.ServerOptions{Workers: 1}).Addr()
	r := testbed.Must(Dial(t.Context(), forward.ClientOptions{Addresses: []string{address}, Key: testbed.Key}))
	t.Cleanup(func() { testbed.OK(t, r.Close()) })
	for _, name := range allFiles {
		old := new(layertest.Spy).Handle(name)
		r.Names.Learn(zoidfs.Name{Name: name}, &zoidfs.Attr{Handle: old, Mode: syscall.S_IFREG, Nlink: 1})
		r.Client.pair(old, spy.Handle(name))
	}
	return r
}

// eachRemoteCall leaves out Pin, which the FS answers by itself.
func eachRemoteCall(t *testing.T, test func(*testing.T, layertest.Call, *layertest.Spy)) {
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		if call.Name != "Pin" {
			test(t, call, spy)
		}
	})
}

func TestEveryCallHasItsHandlesTranslatedBothWays(t *testing.T) {
	eachRemoteCall(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		results, err := call.Make(t.Context(), t, afterFailover(t, spy))
		seen := spy.Seen(call.Name)
		if err != nil || len(seen) != 1 {
			t.Fatalf("got error %v, and the node saw %v", err, seen)
		}
		for _, name := range allFiles {
			if slices.Contains(seen[0].Handles, new(layertest.Spy).Handle(name)) {
				t.Errorf("the node was sent the old handle of %q", name)
			}
			if strings.Contains(fmt.Sprintf("%#v", results), strings.TrimPrefix(fmt.Sprintf("%#v", spy.Handle(name)), "zoidfs.Handle")) {
				t.Errorf("the caller was given the node's handle of %q", name)
			}
		}
	})
}

func TestEveryCallIsTriedAgainOnceItsStaleHandlesAreFound(t *testing.T) {
	eachRemoteCall(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		if call.Name == "Null" { // it does not resolve its handles, so they are never stale
			return
		}
		var first sync.Once
		spy.Answer = func(seen layertest.Seen) error {
			if seen.Name == call.Name {
				first.Do(func() { spy.Forget(seen.Handles...) })
			}
			return nil
		}
		if _, err := call.Make(t.Context(), t, afterFailover(t, spy)); err != nil || len(spy.Seen(call.Name)) < 2 {
			t.Errorf("got error %v, and the node saw %v", err, spy.Seen(call.Name))
		}
	})
}

func TestNoChangeOfDataIsSentAfterTheFilesLockIsLost(t *testing.T) {
	eachRemoteCall(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		if call.Effect < layertest.ChangesData {
			return
		}
		r := afterFailover(t, spy)
		r.enter(new(layertest.Spy).Handle(layertest.File), true).lost = true
		if _, err := call.Make(t.Context(), t, r); !errors.Is(err, ErrLockLost) || len(spy.Seen(call.Name)) > 0 {
			t.Errorf("got error %v, and the node saw %v", err, spy.Seen(call.Name))
		}
	})
}

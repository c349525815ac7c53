package access

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestReadOnlyRefusesEveryChangeAndNothingElse(t *testing.T) {
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		if !call.Mutates() {
			call.Passes(t.Context(), t, ReadOnly(spy), spy)
		} else if _, err := call.Make(t.Context(), t, ReadOnly(spy)); !errors.Is(err, syscall.EROFS) || len(spy.Seen(call.Name)) > 0 {
			t.Errorf("got error %v, and the layer below saw %v", err, spy.Seen(call.Name))
		}
	})
}

func TestTheGuardLetsNoCallReachAFileWithoutPermission(t *testing.T) {
	needs := map[layertest.Permission]zoidfs.Check{
		layertest.NeedsRead: zoidfs.MayRead, layertest.NeedsWrite: zoidfs.MayWrite,
		layertest.NeedsBoth: readAndWrite,
	}
	for name, denied := range map[string]zoidfs.Check{"none": 0, "read": zoidfs.MayRead, "write": zoidfs.MayWrite} {
		t.Run("denied "+name, func(t *testing.T) {
			layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
				spy.Answer = func(seen layertest.Seen) error {
					if seen.Check&denied != 0 {
						return syscall.EACCES
					}
					return nil
				}
				ctx := zoidfs.WithUser(t.Context(), &zoidfs.User{UID: 1000, GID: 1000})
				if needs[call.Permission]&denied == 0 {
					call.Passes(ctx, t, NewGuard(spy), spy)
				} else if _, err := call.Make(ctx, t, NewGuard(spy)); !errors.Is(err, syscall.EACCES) || len(spy.Seen(call.Name)) > 0 {
					t.Errorf("got error %v, and the layer below saw %v", err, spy.Seen(call.Name))
				}
			})
		})
	}
}

func TestTheGuardExplainsEveryRefusalToSquashedRoot(t *testing.T) {
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		spy.Answer = func(layertest.Seen) error { return syscall.EACCES }
		_, err := call.Make(zoidfs.WithUser(t.Context(), squashedRoot), t, NewGuard(spy))
		if !errors.Is(err, syscall.EACCES) || call.Permission != layertest.ShowsNothing && !strings.Contains(err.Error(), "squashes root") {
			t.Errorf("got error %v", err)
		}
	})
}

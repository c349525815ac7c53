package pvfs

import (
	"context"
	"errors"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/zoidfs"
)

// These tests run on synctest's clock, which moves only while the emulator sleeps.

// slowCalls takes a second to move a byte, and an hour for a call.
var slowCalls = Model{Servers: 1, Stripe: 1, Bandwidth: 1, Call: time.Hour}

func TestTheEmulatorPassesAndChargesEveryCall(t *testing.T) {
	noCall := map[string]bool{"Null": true, "Pin": true, "Read": true, "Write": true}
	onlyData := slowCalls
	onlyData.Call = 0
	layertest.Each(t, func(t *testing.T, call layertest.Call, _ *layertest.Spy) {
		for _, model := range []Model{onlyData, slowCalls} {
			var want time.Duration
			if call.MovesData() {
				want += time.Second
			}
			if !noCall[call.Name] {
				want += model.Call
			}
			synctest.Test(t, func(t *testing.T) {
				spy, began := new(layertest.Spy), time.Now()
				call.Passes(t.Context(), t, NewEmulator(model).Wrap(spy), spy)
				if took := time.Since(began); took != want {
					t.Errorf("with calls of %v it takes %v, want %v", model.Call, took, want)
				}
			})
		}
	})
}

func TestTheEmulatorChargesEachNameOfALookupThatFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		spy, began := &layertest.Spy{Answer: func(layertest.Seen) error { return syscall.ENOENT }}, time.Now()
		_, err := NewEmulator(slowCalls).Wrap(spy).Lookup(t.Context(), zoidfs.Root(), "a", "b", "c")
		if took := time.Since(began); !errors.Is(err, syscall.ENOENT) || took != 3*time.Hour {
			t.Errorf("got %v after %v", err, took)
		}
	})
}

func TestACancelledCallStopsWaitingForTheEmulatorAndKeepsItsResult(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		spy, began := new(layertest.Spy), time.Now()
		gone, err := NewEmulator(slowCalls).Wrap(spy).Remove(ctx, zoidfs.Name{Name: "a"}, false)
		if took := time.Since(began); err != nil || gone.Handle != spy.Handle("a") || took != time.Minute {
			t.Errorf("got %v and %v after %v", gone, err, took)
		}
	})
}

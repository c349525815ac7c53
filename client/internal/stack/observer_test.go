package stack

import (
	"testing"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/internal/testbed"
)

func TestTheObserverPassesEveryCallAndNotesChangesOfData(t *testing.T) {
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		address := testbed.Serve(t, new(layertest.Spy), forward.ServerOptions{Workers: 1}).Addr() // only for its clock
		s := testbed.Must(Dial(t.Context(), Options{ClientOptions: forward.ClientOptions{Addresses: []string{address}, Key: testbed.Key}}))
		defer s.recovery.Close()
		file := new(opened)
		s.opened[spy.Handle(layertest.File)] = file
		call.Passes(t.Context(), t, newObserver(spy, s), spy)

		// A write goes through the cache, which knows its time, and File notes its size.
		want := call.Effect >= layertest.ChangesData && call.Name != "Write"
		if noted := !file.history.ownTime.IsZero(); noted != want {
			t.Errorf("noted as this node's change: %v", noted)
		}
	})
}

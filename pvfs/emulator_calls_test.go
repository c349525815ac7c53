package pvfs

import (
	"testing"

	"github.com/iofwd/iofwd/internal/layer/layertest"
)

func TestTheEmulatorPassesEveryCallAndChargesThoseThatMoveData(t *testing.T) {
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		e := NewEmulator(Model{Servers: 1, Stripe: 1, Bandwidth: 1 << 30})
		call.Passes(t.Context(), t, e.Wrap(spy), spy)
		if charged := !e.busyUntil[0].IsZero(); charged != call.MovesData() {
			t.Errorf("charged is %v", charged)
		}
	})
}

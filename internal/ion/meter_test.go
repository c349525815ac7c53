package ion

import (
	"testing"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/layer/layertest"
)

func TestTheMeterPassesEveryCallAndCountsThoseThatMoveData(t *testing.T) {
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		m := &meter{block: 1}
		call.Passes(t.Context(), t, metered{layer.Pass(spy), m}, spy)
		if s := m.stats(); (s.BytesRead > 0) != (call.Effect == layertest.ReadsData) || (s.BytesWritten > 0) != (call.Effect == layertest.WritesData) {
			t.Errorf("the meter shows %+v", s)
		}
	})
}

package ioncache_test

import (
	"testing"

	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
)

func TestEveryCallThatIsNotCachedReachesTheLevelBelow(t *testing.T) {
	cached := map[string]bool{"Null": true, "Read": true, "Write": true, "Evict": true}
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		if call.Name == "Pin" { // nothing is stacked on a cache within one process
			return
		}
		c := testbed.Cache(t, spy, ioncache.DefaultConfig(1<<20, 1<<16))
		if cached[call.Name] {
			testbed.OK(t, testbed.Err(call.Make(t.Context(), t, c)))
		} else {
			call.Passes(t.Context(), t, c, spy)
		}
	})
}

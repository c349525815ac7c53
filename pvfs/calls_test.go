package pvfs_test

import (
	"reflect"
	"testing"

	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/pvfs"
)

// The conformance suite skips the optional calls that an FS lacks, so it would not notice.
func TestTheBackEndHasEveryCall(t *testing.T) {
	for _, call := range layertest.Calls {
		if _, ok := reflect.TypeFor[*pvfs.Backend]().MethodByName(call.Name); !ok && call.Name != "Evict" { // it has no cache
			t.Errorf("it lacks %s", call.Name)
		}
	}
}

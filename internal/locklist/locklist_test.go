package locklist

import (
	"math/rand/v2"
	"testing"

	"github.com/iofwd/iofwd/zoidfs"
)

func TestTheRecordOfLocksAgreesWithAByteMap(t *testing.T) {
	const size = 24
	rng := rand.New(rand.NewPCG(1, 1))
	var locks []zoidfs.Lock
	var want [2][size]zoidfs.LockType
	for step := range 5000 {
		next := zoidfs.Lock{Type: zoidfs.LockType(rng.IntN(3)), Owner: rng.Uint64N(2), Offset: rng.Int64N(16), Length: rng.Int64N(7)}
		locks = Apply(locks, next)
		for i := next.Offset; i < min(End(next), size); i++ {
			want[next.Owner][i] = next.Type
		}
		var got [2][size]zoidfs.LockType
		for _, l := range locks {
			for i := l.Offset; i < min(End(l), size); i++ {
				got[l.Owner][i] += l.Type // an overlap would show
			}
		}
		if got != want {
			t.Fatalf("step %d, after %+v: %+v", step, next, locks)
		}
	}
}

package pvfs

import (
	"sync"
	"sync/atomic"

	"github.com/iofwd/iofwd/zoidfs"
)

// The bounds on the threads that help callers, for one call and for all together.
const maxHelpersPerCall, maxHelpers = 7, 32

// spread calls do for each number below n, so that the waits for a file server overlap. The calling thread,
// which must be acting as u already, is joined by up to the given number of helpers, if they are free.
func (b *Backend) spread(u *zoidfs.User, n, helpers int, do func(i int)) {
	var taken atomic.Int64
	work := func() {
		for i := int(taken.Add(1)) - 1; i < n; i = int(taken.Add(1)) - 1 {
			do(i)
		}
	}
	var group sync.WaitGroup
	for range min(helpers, maxHelpersPerCall) {
		if !b.helpers.TryAcquire(1) {
			break
		}
		group.Go(func() {
			defer b.helpers.Release(1)
			// A helper that cannot act as u leaves the work to the others.
			_ = b.as(u, func() error {
				work()
				return nil
			})
		})
	}
	work()
	group.Wait()
}

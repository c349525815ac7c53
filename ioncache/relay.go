package ioncache

import (
	"context"

	"github.com/iofwd/iofwd/internal/layer"
)

// relay makes an optional call, which works on the bytes below. So the cached writes of its files are
// stored first, and what is cached of a file that it changes is void afterwards.
func (c *Cache) relay(ctx context.Context, call layer.Call) error {
	for _, h := range call.Handles() {
		if call.Target != nil && h == *call.Target {
			continue // settled below, in the call that changes it
		}
		if err := c.Settle(ctx, h); err != nil {
			return err
		}
	}
	if call.Target == nil {
		return call.Make(ctx, c.below)
	}
	k, err := c.begin(ctx, *call.Target, false)
	if err != nil {
		return err
	}
	defer k.end()
	if err := k.settle(); err != nil {
		return err
	}
	// If the answer were not waited for, the change could come after the cache has been filled again.
	if c.finishResizes {
		ctx = context.WithoutCancel(ctx)
	}
	err = k.unlocked(func() error { return call.Make(ctx, c.below) })
	c.table.expire(k.file)
	return err
}

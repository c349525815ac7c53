package pvfs

import (
	"context"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

func (b *Backend) PretendToBeNFS() { b.kind.Local, b.kind.FlockAsRange = false, true }

func (b *Backend) ShortenTurns(d time.Duration) { b.turnTime = d }

// TakeAppendTurn does what another node does before it appends.
func (b *Backend) TakeAppendTurn(h zoidfs.Handle) (end func(), err error) {
	d, err := b.acquire(h, forWrite)
	if err != nil {
		return nil, err
	}
	defer b.release(d)
	_, end, err = b.lockForAppend(context.Background(), d)
	return end, err
}

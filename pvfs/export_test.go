package pvfs

import (
	"context"
	"errors"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

func (b *Backend) PretendToBeNFS() { b.kind.Local, b.kind.FlockAsRange = false, true }

// AsNested calls do as outer, after a call as inner has been made from there.
func (b *Backend) AsNested(outer, inner *zoidfs.User, do func() error) error {
	return b.as(outer, func() error { return errors.Join(b.as(inner, do), do()) })
}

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

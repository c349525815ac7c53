package forward

import (
	"context"
	"errors"

	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

// pipelineDepth is how many requests of one read or write are in flight.
const pipelineDepth = 16

// errEnough ends a transfer early, and well.
var errEnough = errors.New("enough")

// A splitter cuts a read or write into requests that fit a frame.
type splitter struct {
	head zoidfs.Extent
	rest []zoidfs.Extent
	data iovec.Cursor
	left int64
}

func (s *splitter) fill(k *call) {
	io, room := &k.req.io, int64(maxPayload)
	for s.left > 0 && room > 0 && len(io.Extents) < maxExtents {
		for s.head.Length == 0 {
			s.head, s.rest = s.rest[0], s.rest[1:]
		}
		n := min(s.head.Length, room)
		io.Extents = append(io.Extents, zoidfs.Extent{Offset: s.head.Offset, Length: n})
		s.head = zoidfs.Extent{Offset: s.head.Offset + n, Length: s.head.Length - n}
		s.left, room = s.left-n, room-n
	}
	k.data = s.data.Take(k.data, int(maxPayload-room))
}

// transfer sends req as a pipeline of requests, and shows each to collect, in
// order, once it is answered.
func (c *Client) transfer(ctx context.Context, o op, h zoidfs.Handle, req *zoidfs.IO, collect func(*call) error) error {
	size, err := req.Size()
	if err != nil {
		return err
	}
	if req.NoWait {
		return zoidfs.ErrWouldBlock
	}
	var ring [pipelineDepth]*call
	var started, finished int
	defer func() {
		for ; finished < started; finished++ {
			c.release(ring[finished%pipelineDepth])
		}
	}()
	split := splitter{rest: req.Extents, data: iovec.Over(req.Data), left: size}
	for started == 0 || split.left > 0 || finished < started {
		// Waiting for a slot while holding one could deadlock.
		var k *call
		if finished == started {
			if k, err = c.acquire(ctx, o); err != nil {
				return err
			}
		} else if split.left > 0 && started-finished < pipelineDepth {
			k = c.tryAcquire(o)
		}
		if k != nil {
			ring[started%pipelineDepth] = k
			started++
			k.req.handle, k.req.io.Reader, k.req.io.Hint = h, req.Reader, req.Hint
			split.fill(k)
			err = c.start(ctx, k)
		} else {
			k = ring[finished%pipelineDepth]
			if err = c.await(ctx, k); err == nil {
				err = collect(k)
			}
			c.release(k)
			finished++
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Read implements [zoidfs.FS].
func (c *Client) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	var total int64
	err := c.transfer(ctx, opRead, h, req, func(k *call) error {
		if total += int64(k.rep.payload); k.rep.payload < k.room {
			return errEnough
		}
		return nil
	})
	if err != nil && !errors.Is(err, errEnough) {
		return 0, err
	}
	return total, nil
}

// Write implements [zoidfs.FS].
func (c *Client) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	for {
		var sum zoidfs.Receipt
		err := c.transfer(ctx, opWrite, h, req, func(k *call) error {
			part := k.rep.receipt
			if sum.Empty() {
				sum = part
			} else if !sum.Add(part.Span) {
				return errEnough // the first parts went to a node that is gone
			}
			sum.Stable, sum.Failed = max(sum.Stable, part.Stable), max(sum.Failed, part.Failed)
			return nil
		})
		if !errors.Is(err, errEnough) {
			return sum, err
		}
	}
}

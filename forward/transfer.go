package forward

import (
	"context"
	"errors"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/iovec"
	"github.com/iofwd/iofwd/zoidfs"
)

// pipelineDepth is how many requests of one read or write are in flight.
const pipelineDepth = 16

// errEnough ends a transfer early, and well.
var errEnough = errors.New("enough")

// errOutOfTurn says that a piece of a write was not sent, since the one before it has
// failed, or has been cut off and must be sent again first.
var errOutOfTurn = errors.New("out of turn")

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
// order, once it is answered. Unless session is 0, they are sent in no other.
func (c *Client) transfer(ctx context.Context, o op, session uint64, h zoidfs.Handle, req *zoidfs.IO, collect func(*call) error) error {
	size, err := req.Size()
	if err != nil {
		return err
	}
	if req.NoWait {
		return zoidfs.ErrWouldBlock
	}
	var ring [pipelineDepth]*call
	var started, finished int
	depth := pipelineDepth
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
			depth = pipelineDepth
			if k, err = c.acquire(ctx, o); err != nil {
				return err
			}
		} else if split.left > 0 && started-finished < depth {
			k = c.tryAcquire(o)
		}
		if k != nil {
			if o.definition().inPieces && finished < started {
				k.before = ring[(started-1)%pipelineDepth]
				k.req.after = k.before.id
			}
			ring[started%pipelineDepth] = k
			started++
			k.only = session
			k.req.handle, k.req.io.Reader, k.req.io.Hint, k.req.io.Time = h, req.Reader, req.Hint, req.Time
			split.fill(k)
			k.req.io.Commit = req.Commit && split.left == 0
			err = c.start(ctx, k)
			k.before = nil
			if errors.Is(err, errOutOfTurn) { // await will send it, and none is started until then
				k.wake <- struct{}{}
				err, depth = nil, 0
			}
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
	err := c.transfer(ctx, opRead, 0, h, req, func(k *call) error {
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

// Write implements [zoidfs.FS]. All its pieces go to one session: if that ends, it
// starts again from the first.
func (c *Client) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	// A shared write has the verifier of its file's home. Nobody reads there until lost bytes have been sent again.
	own := claim.TicketOf(ctx).Mode != claim.Shared
	for {
		c.mu.Lock()
		session, verifier := c.session, c.verifier
		c.mu.Unlock()
		if !allows(ctx, session) || own && req.Verifier != 0 && req.Verifier != verifier {
			return zoidfs.Receipt{}, zoidfs.ErrLost
		}
		receipt, err := c.writeIn(ctx, session, h, req)
		c.mu.Lock()
		ended := c.session != session
		if err == nil && !ended && own {
			c.verifier = receipt.Verifier
		}
		c.mu.Unlock()
		if again := errors.Is(err, errEnough) || ended && errors.Is(err, zoidfs.ErrLost); !again {
			return receipt, err
		}
	}
}

func (c *Client) writeIn(ctx context.Context, session uint64, h zoidfs.Handle, req *zoidfs.IO) (sum zoidfs.Receipt, err error) {
	err = c.transfer(ctx, opWrite, session, h, req, func(k *call) error {
		part := k.rep.receipt
		if sum.Empty() {
			sum = part
		} else if !sum.Add(part.Span) {
			return errEnough // the node has lost the first pieces
		}
		sum.Stable, sum.Failed = max(sum.Stable, part.Stable), max(sum.Failed, part.Failed)
		return nil
	})
	return sum, err
}

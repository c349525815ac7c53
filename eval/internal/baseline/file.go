// Package baseline has the methods that collective I/O is compared with: two-phase
// I/O, data sieving and plain independent I/O. They talk to the I/O node directly.
//
// They are not for users: nothing in them keeps caches coherent, and they do not
// outlive an I/O node.
package baseline

import (
	"cmp"
	"context"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/zoidfs"
)

// An Access is one rank's part of a call.
type Access = collective.Access

// A Method is how a file is read and written.
type Method uint8

// The methods.
const (
	Independent     Method = iota // a request for each contiguous run
	Sieving                       // whole windows, gaps included, rewritten under a lock
	TwoPhase                      // the range of a call is divided evenly among all members
	TwoPhaseAligned               // and at the boundaries of stripes
)

// A File is one member's end of a file. All its calls are collective.
type File struct {
	ctx     context.Context
	fsys    zoidfs.FS
	handle  zoidfs.Handle
	method  Method
	group   *group.Group
	channel *group.Channel
	grain   int64 // of file domains
	window  window

	mu       sync.Mutex
	unstable zoidfs.Span
}

// Open opens or creates a file in the exported directory.
func Open(g *group.Group, fsys zoidfs.FS, name string, method Method) (*File, error) {
	f := &File{ctx: g.Context(), fsys: fsys, method: method, group: g, grain: 1}
	f.channel = g.Open(&f.window)
	attr, _, err := fsys.Create(f.ctx, zoidfs.Name{Name: name}, zoidfs.Create{Mode: 0o600})
	if f.handle = attr.Handle; err == nil {
		_, err = fsys.GetAttr(f.ctx, f.handle, zoidfs.Revalidate)
	}
	if err == nil && method == TwoPhaseAligned {
		var st zoidfs.StatFS
		st, err = fsys.StatFS(f.ctx, f.handle)
		f.grain = max(st.Stripe, 1)
	}
	if err := f.channel.Agree("Open", []int64{f.grain}, err, "the I/O nodes see different stripe sizes"); err != nil {
		f.channel.Close()
		return nil, err
	}
	return f, nil
}

// Move reads or writes an access for each of the member's ranks. It is an error to
// read past the end of the file.
func (f *File) Move(writing bool, accesses []Access) error {
	switch f.method {
	case Independent:
		return f.independently(writing, accesses)
	case Sieving:
		return EachRank(accesses, func(rank int, a Access) error { return f.sieve(writing, rank, a) })
	default:
		return f.twoPhase(writing, accesses)
	}
}

func (f *File) independently(writing bool, accesses []Access) error {
	return EachRank(accesses, func(_ int, a Access) error {
		return EachRun(a, func(p []byte, offset int64) error { return f.move(writing, zoidfs.At(p, offset)) })
	})
}

// EachRank calls do for all accesses at once.
func EachRank(accesses []Access, do func(rank int, a Access) error) error {
	var ranks errgroup.Group
	for rank, a := range accesses {
		ranks.Go(func() error { return do(rank, a) })
	}
	return ranks.Wait()
}

// EachRun calls do for one contiguous run of a after another.
func EachRun(a Access, do func(p []byte, offset int64) error) error {
	c := a.View.Walk(a.Position, int64(len(a.Data)))
	for offset, n := c.Next(); n > 0; offset, n = c.Next() {
		if err := do(a.Data[:n], offset); err != nil {
			return err
		}
		a.Data = a.Data[n:]
	}
	return nil
}

// within returns the part of a that lies from lo up to hi in the file.
func within(a Access, lo, hi int64) Access {
	clamp := func(offset int64) int64 { return min(max(a.View.Before(offset)-a.Position, 0), int64(len(a.Data))) }
	from := clamp(lo)
	return Access{View: a.View, Position: a.Position + from, Data: a.Data[from:clamp(hi)]}
}

// bounds returns the offsets between which the bytes of a lie. It must have some.
func bounds(a Access) (lo, hi int64) {
	return a.View.Offset(a.Position), a.View.Offset(a.Position+int64(len(a.Data))-1) + 1
}

func (f *File) move(writing bool, req *zoidfs.IO) error {
	if !writing {
		n, err := f.fsys.Read(f.ctx, f.handle, req)
		if size, _ := req.Size(); err == nil && n < size {
			return io.ErrUnexpectedEOF
		}
		return err
	}
	receipt, err := f.fsys.Write(f.ctx, f.handle, req)
	f.mu.Lock()
	defer f.mu.Unlock()
	if err == nil && !f.unstable.Add(receipt.Span) {
		return zoidfs.ErrLost
	}
	return err
}

// Close returns when what the members wrote is stable.
func (f *File) Close() (err error) {
	defer f.channel.Close()
	if !f.unstable.Empty() {
		err = f.fsys.Commit(f.ctx, f.handle, f.unstable)
	}
	return cmp.Or(err, f.channel.Reduce("Close", group.Max, nil, err))
}

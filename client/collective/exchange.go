package collective

import (
	"cmp"
	"os"
	"slices"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/internal/group"
)

// maxStaged is the largest collective write that a member copies, so that the exchange
// can go on while its ranks compute.
const maxStaged = 16 << 20

// WriteAll is a collective write, with an access for each rank of this member, or with
// none. Their views are united, so that an aggregator gets one request for them all.
//
// Up to 16 MiB are copied, and sent in the background. The member's next call on the
// file waits until every member's bytes have arrived, so nothing can tell but the
// time, and that a failure comes from a later write, or from Sync or Close.
func (f *File) WriteAll(accesses ...Access) error {
	return f.do("write", func() error {
		refusal := f.permit(os.O_RDONLY, accesses...)
		if refusal != nil {
			accesses = nil
		}
		exchange := func() error { return f.meet("WriteAll", cmp.Or(refusal, f.write(accesses...))) }
		var size int
		for _, a := range accesses {
			size += len(a.Data)
		}
		if !f.staging || f.atomic.Load() || size > maxStaged {
			return exchange()
		}
		copies, done := bufpool.Get(size), make(chan struct{})
		accesses = slices.Clone(accesses)
		for i, rest := 0, copies.Bytes; i < len(accesses); i++ {
			n := copy(rest, accesses[i].Data)
			accesses[i].Data, rest = rest[:n], rest[n:]
		}
		earlier := f.behind.failed()
		f.exchange.Store(&done)
		go func() {
			defer close(done)
			f.behind.fail(exchange())
			bufpool.Put(copies)
			f.exchange.Store(nil)
		}()
		return cmp.Or(refusal, earlier)
	})
}

// awaitExchange returns when the latest collective write is complete on all members.
func (f *File) awaitExchange() {
	if done := f.exchange.Load(); done != nil {
		<-*done
	}
}

// ReadAll is the collective read that matches WriteAll. It returns the number of bytes
// read for each access.
func (f *File) ReadAll(accesses ...Access) (counts []int, err error) {
	counts = make([]int, len(accesses))
	return counts, f.do("read", func() error {
		_ = f.behind.flush() // a failure stays for Sync
		if err := f.meet("ReadAll", f.permit(os.O_WRONLY, accesses...)); err != nil {
			return err
		}
		var size int64
		if !f.atomic.Load() {
			size, err = f.read(f.size.Load(), accesses...)
		}
		for i := 0; i < len(accesses) && err == nil; i++ {
			if f.atomic.Load() {
				size, err = f.atomically(verbRead, accesses[i])
			}
			counts[i] = accesses[i].before(size)
		}
		return f.meet("ReadAll", err)
	})
}

// meet returns when all members have come, and takes the largest size that they know.
func (f *File) meet(call string, failure error) error {
	size := []int64{f.size.Load()}
	err := f.channel.Reduce(call, group.Max, size, failure)
	f.grow(size[0])
	return err
}

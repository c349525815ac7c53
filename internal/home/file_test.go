package home

import (
	"context"
	"errors"
	"testing"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// A bench is one home, whose holders all come through another node.
type bench struct {
	t        *testing.T
	table    *table
	serial   uint64
	recalled map[uint64]bool
}

type anyFile struct{ Backend }

func (anyFile) Hold(zoidfs.Handle) (func(), error) { return func() {}, nil }

var (
	theFile = zoidfs.Handle{1}
	relayer = zoidfs.NewLease(1 << 60)
)

func newBench(t *testing.T) *bench {
	b := &bench{t: t, recalled: map[uint64]bool{}}
	l := &Layer{cfg: Config{Backend: anyFile{}, Notify: func(_ *zoidfs.Lease, n forward.Notice) error {
		b.recalled[uint64(n.Args[0])] = true
		return nil
	}}}
	b.table = &l.newTerm(member.State{Self: 1, Place: relayer, View: member.View{Epoch: 1}}).table
	return b
}

// request numbers a request, which may be sent later.
func (b *bench) request(holder uint64, verb claim.Verb) claim.Request {
	b.serial++
	return claim.Request{Ticket: claim.Ticket{Holder: holder, Serial: b.serial}, Verb: verb, Want: claim.Writing}
}

func (b *bench) send(req claim.Request) (claim.Answer, error) {
	return b.table.answer(theFile, req, relayer)
}

// expect takes Idle for a "later".
func (b *bench) expect(req claim.Request, want claim.Mode) {
	b.t.Helper()
	if answer, err := b.send(req); answer.Mode != want || err != nil && !claim.IsLater(err) {
		b.t.Fatalf("verb %d of holder %d gave mode %d and %v, not mode %d", req.Verb, req.Holder, answer.Mode, err, want)
	}
}

// share leaves holders 1 and 2 shared.
func (b *bench) share() {
	b.expect(b.request(1, claim.Ask), claim.Cached)
	b.expect(b.request(2, claim.Ask), claim.Idle)
	b.expect(b.request(1, claim.Ask), claim.Shared)
	b.expect(b.request(2, claim.Ask), claim.Shared)
	clear(b.recalled)
}

func (b *bench) reserve(holder uint64, offset, length int64, want claim.Mode) {
	b.t.Helper()
	req := b.request(holder, claim.Reserve)
	req.Extent = zoidfs.Extent{Offset: offset, Length: length}
	b.expect(req, want)
}

func (b *bench) write(ticket claim.Ticket) error {
	return b.table.serve(claim.WithTicket(b.t.Context(), ticket), theFile, true, func(context.Context, zoidfs.FS) error { return nil })
}

func TestReadersCacheTogetherUntilOneWrites(t *testing.T) {
	b := newBench(t)
	for holder := range uint64(3) {
		req := b.request(1+holder, claim.Ask)
		req.Want = claim.Reading
		b.expect(req, claim.Cached)
	}
	b.expect(b.request(3, claim.Ask), claim.Idle)
	if !b.recalled[1] || !b.recalled[2] || b.recalled[3] {
		t.Fatalf("recalled: %v", b.recalled)
	}
	b.expect(b.request(1, claim.Yield), claim.Idle)
	b.expect(b.request(3, claim.Ask), claim.Idle)
	b.expect(b.request(2, claim.Release), claim.Idle)
	b.expect(b.request(3, claim.Ask), claim.Shared)
}

func TestLateMessagesChangeNothing(t *testing.T) {
	b := newBench(t)
	lateRelease, lateAsk, lateWrite := b.request(1, claim.Release), b.request(1, claim.Ask), b.request(1, 0)
	b.share()
	b.reserve(1, 0, 10, claim.Shared)
	b.expect(lateRelease, claim.Idle)
	b.expect(lateAsk, claim.Idle)
	b.reserve(2, 9, 1, claim.Idle)

	overtaken, write := b.request(1, 0), b.request(1, 0)
	if err := b.write(lateWrite.Ticket); !errors.Is(err, errOvertaken) {
		t.Errorf("a write from before the grant: %v", err)
	}
	if err := errors.Join(b.write(write.Ticket), b.write(write.Ticket)); err != nil {
		t.Errorf("two pieces of one write: %v", err)
	}
	if err := b.write(overtaken.Ticket); !errors.Is(err, errOvertaken) {
		t.Errorf("a write that another has overtaken: %v", err)
	}
	afterYield := b.request(1, 0)
	b.expect(b.request(1, claim.Yield), claim.Idle)
	if err := b.write(afterYield.Ticket); !errors.Is(err, errNoGrant) {
		t.Errorf("a write that arrives after the yield: %v", err)
	}
}

func TestARangeHasOneWriterUntilThatYields(t *testing.T) {
	b := newBench(t)
	b.share()
	b.reserve(1, regionSize-5, 10, claim.Shared)
	b.reserve(2, regionSize+5, 1, claim.Shared)
	b.reserve(2, regionSize-6, 1, claim.Shared)
	if len(b.recalled) > 0 {
		t.Fatalf("neighbours were recalled: %v", b.recalled)
	}
	b.reserve(2, regionSize+4, 1, claim.Idle)
	if !b.recalled[1] {
		t.Fatal("the first writer was not recalled")
	}
	b.expect(b.request(1, claim.Yield), claim.Idle)
	b.reserve(2, regionSize+4, 1, claim.Shared)
}

func TestReservedRangesAreBounded(t *testing.T) {
	b := newBench(t)
	b.share()
	for i := range int64(maxOwnRanges) {
		b.reserve(1, 2*i, 1, claim.Shared)
	}
	b.reserve(1, 1<<40, 1, claim.Idle)
	b.expect(b.request(1, claim.Ask), claim.Shared)
	if !b.recalled[1] || b.table.ranges.Load() != 0 {
		t.Errorf("recalled: %v; ranges left: %d", b.recalled, b.table.ranges.Load())
	}
}

func TestALateListBringsNoLockBack(t *testing.T) {
	b := newBench(t)
	locking := func(from uint64) claim.Request {
		req := b.request(from, claim.SetLocks)
		req.Locks = []zoidfs.Lock{{Type: zoidfs.WriteLock}}
		return req
	}
	conflict := func(req claim.Request) bool {
		answer, _ := b.send(req)
		return answer.Conflict.Type != zoidfs.Unlock
	}
	first := locking(1)
	if conflict(first) || !conflict(locking(2)) {
		t.Fatal("the lock does not exclude the second member")
	}
	b.expect(b.request(1, claim.SetLocks), claim.Idle)
	if _, err := b.send(first); !errors.Is(err, errOvertaken) || conflict(locking(2)) {
		t.Errorf("the late list was taken (%v)", err)
	}
}

func TestAMemberThatLeavesMovesOnlyItsOwnFiles(t *testing.T) {
	all := &term{view: member.View{Members: []member.Member{{ID: 1}, {ID: 2}, {ID: 3}, {ID: 4}}}}
	fewer := &term{view: member.View{Members: all.view.Members[:3]}}
	files := map[member.ID]int{}
	for i := range 4000 {
		h := zoidfs.Handle{6: byte(i >> 8), 7: byte(i)}
		home := all.homeOf(h).ID
		if files[home]++; home != 4 && fewer.homeOf(h).ID != home {
			t.Fatalf("file %d has moved", i)
		}
	}
	for _, m := range all.view.Members {
		if n := files[m.ID]; n < 850 || n > 1150 {
			t.Errorf("member %v is the home of %d of 4000 files", m.ID, n)
		}
	}
}

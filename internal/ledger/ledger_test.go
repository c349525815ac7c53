package ledger

import (
	"encoding/binary"
	"errors"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/zoidfs"
)

func TestFailureReachesEverySpanItTouches(t *testing.T) {
	l, h := New(), zoidfs.Handle{1}
	l.Fail(h, 5, 7, syscall.ENOSPC)
	for _, c := range []struct {
		first, last uint64
		want        error
	}{{1, 4, nil}, {1, 5, syscall.ENOSPC}, {6, 6, syscall.ENOSPC}, {7, 9, syscall.ENOSPC}, {8, 9, nil}, {0, 0, nil}} {
		if err := l.Check(h, l.Span(c.first, c.last)); !errors.Is(err, c.want) {
			t.Errorf("writes %d to %d: got %v, want %v", c.first, c.last, err, c.want)
		}
	}
	if err := l.Check(zoidfs.Handle{2}, l.Span(1, 9)); err != nil {
		t.Errorf("another file: %v", err)
	}
	if err := l.Check(h, New().Span(8, 9)); !errors.Is(err, zoidfs.ErrLost) {
		t.Errorf("another verifier: %v", err)
	}
	if r := l.Receipt(h, 0, 0, 20); r.Secures(l.Span(7, 9)) || !r.Secures(l.Span(8, 20)) || r.Secures(l.Span(8, 21)) {
		t.Errorf("receipt %+v secures the wrong writes", r)
	}
}

func TestOverflowForgetsTheCauseButNotTheFailure(t *testing.T) {
	l := New()
	handle := func(i uint64) (h zoidfs.Handle) { binary.BigEndian.PutUint64(h[:], i); return h }
	for range maxFiles + 1 {
		n := l.Next()
		l.Fail(handle(n), n, n, syscall.ENOSPC)
	}
	if err := l.Check(handle(1), l.Span(1, 1)); !errors.Is(err, zoidfs.ErrLost) {
		t.Errorf("the forgotten failure gives %v", err)
	}
	if err := l.Check(handle(1), l.Span(2, 2)); err != nil {
		t.Errorf("a later write gives %v", err)
	}
}

func TestUntold(t *testing.T) {
	l := New()
	l.Fail(zoidfs.Handle{1}, 1, 1, syscall.EIO)
	l.Fail(zoidfs.Handle{2}, 2, 2, syscall.ENOSPC)
	if l.Check(zoidfs.Handle{1}, l.Span(1, 1)) == nil {
		t.Fatal("no failure")
	}
	if err := l.Untold(); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("first: %v", err)
	}
	if err := l.Untold(); err != nil {
		t.Errorf("second: %v", err)
	}
}

package e2e

import (
	"cmp"
	"fmt"
	"slices"
	"sort"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// A register is the part of a file whose calls are checked together: one record, or the size.
type register struct {
	file   int
	offset int64
}

// fileSize in place of an offset stands for the size. A write raises it to the write's end, and an fstat reads it.
const fileSize = -1

func (r register) String() string {
	if r.offset == fileSize {
		return "the size of " + historyFile(r.file)
	}
	return fmt.Sprintf("the record at %d of %s", r.offset, historyFile(r.file))
}

type registerCall struct {
	who          string
	writes       bool
	value        uint64
	began, ended time.Duration
}

func (r register) linearizable(calls []registerCall) bool {
	first, write := uint64(0), func(_, value uint64) uint64 { return value }
	if r.offset == fileSize {
		first, write = firstSize, func(size, end uint64) uint64 { return max(size, end) }
	}
	model := porcupine.Model{
		Init: func() any { return first },
		Step: func(state, input, _ any) (bool, any) {
			call := input.(registerCall)
			if call.writes {
				return true, write(state.(uint64), call.value)
			}
			return call.value == state, state
		},
	}
	operations := make([]porcupine.Operation, len(calls))
	for i, call := range calls {
		operations[i] = porcupine.Operation{Input: call, Call: int64(call.began), Return: int64(call.ended)}
	}
	return porcupine.CheckOperations(model, operations)
}

// shortestViolation returns the calls up to the first read that cannot be explained, or nil if there is none.
func (r register) shortestViolation(calls []registerCall) []registerCall {
	if r.linearizable(calls) {
		return nil
	}
	calls = slices.SortedFunc(slices.Values(calls), func(a, b registerCall) int { return cmp.Compare(a.ended, b.ended) })
	upTo := func(last int) []registerCall { // with the writes that were under way then
		return slices.DeleteFunc(slices.Clone(calls), func(c registerCall) bool {
			return c.ended > calls[last].ended && (!c.writes || c.began > calls[last].ended)
		})
	}
	return upTo(sort.Search(len(calls), func(last int) bool { return !r.linearizable(upTo(last)) }))
}

// firstViolation describes the register that takes the fewest calls to show that it is not linearizable, if any is not.
func firstViolation(history map[register][]registerCall) string {
	var smallest register
	var calls []registerCall
	var records, sizes int
	for r, all := range history {
		found := r.shortestViolation(all)
		switch {
		case found == nil:
			continue
		case r.offset == fileSize:
			sizes++
		default:
			records++
		}
		if calls == nil || len(found) < len(calls) {
			smallest, calls = r, found
		}
	}
	if calls == nil {
		return ""
	}
	var text strings.Builder
	fmt.Fprintf(&text, "%d records and %d sizes are not linearizable. The calls on %v end with:", records, sizes, smallest)
	for _, c := range calls[max(len(calls)-30, 0):] {
		fmt.Fprintf(&text, "\n%11.6f s to %11.6f s: %s %s %d", c.began.Seconds(), c.ended.Seconds(), c.who, map[bool]string{false: "reads", true: "writes"}[c.writes], c.value)
	}
	return text.String()
}

func TestTheCheckOfRegisters(t *testing.T) {
	write := func(value uint64, began, ended time.Duration) registerCall {
		return registerCall{writes: true, value: value, began: began, ended: ended}
	}
	read := func(value uint64, at time.Duration) registerCall {
		return registerCall{value: value, began: at, ended: at + 1}
	}
	const small, large = firstSize + 1, firstSize + 2
	for name, c := range map[string]struct {
		offset int64
		calls  []registerCall
		want   int // calls in the shortest violation
	}{
		"a write under way":        {0, []registerCall{write(1, 0, 9), read(0, 2), read(1, 4)}, 0},
		"an old value after a new": {0, []registerCall{write(1, 0, 9), read(1, 2), read(0, 4), read(1, 6)}, 3},
		"a write that comes back":  {0, []registerCall{write(1, 0, 1), write(2, 2, 3), read(2, 4), read(1, 6), write(3, 8, 9)}, 4},
		"a write below the end":    {fileSize, []registerCall{write(large, 0, 1), write(small, 2, 3), read(large, 4)}, 0},
		"an old size":              {fileSize, []registerCall{write(small, 0, 1), read(firstSize, 2)}, 2},
	} {
		if got := len(register{offset: c.offset}.shortestViolation(c.calls)); got != c.want {
			t.Errorf("%s: a violation of %d calls, want %d", name, got, c.want)
		}
	}
}

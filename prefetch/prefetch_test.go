package prefetch

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

const block = 100

type script struct {
	Reader
	policy Policy
	size   int64
	stream *Stream
}

func newScript(depth int) *script { return &script{policy: Policy{block, depth}, size: 1 << 30} }

func (s *script) read(start, length int64, declared Pattern) (asked []int64) {
	if s.stream = s.Read(s.policy, start, start+length, declared); s.stream != nil {
		s.stream.Ahead(s.policy, s.size, func(b int64) bool { asked = append(asked, b); return true })
	}
	return asked
}

func expect(t *testing.T, got []int64, want ...int64) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("asked for blocks %v, want %v", got, want)
	}
}

func TestPlainPolicyFetchesTheAggregatorsNextBlock(t *testing.T) {
	s, third := newScript(1), Pattern{Stride: 4 * block, Phase: 2 * block, Length: block}
	expect(t, s.read(200, 100, third), 6)
	s.stream.Used()
	expect(t, s.read(600, 100, third), 10)
}

func TestAssignmentOfSeveralBlocks(t *testing.T) {
	s := newScript(8)
	expect(t, s.read(200, 100, Pattern{Stride: 800, Phase: 200, Length: 200}), 3, 10)
}

func TestSequential(t *testing.T) {
	s := newScript(8)
	expect(t, s.read(1000, 50, Pattern{}))
	expect(t, s.read(1050, 50, Pattern{}), 11, 12)
	expect(t, s.read(1100, 50, Pattern{}), 13)
	expect(t, s.read(1150, 50, Pattern{}))
	expect(t, s.read(0, 50, Pattern{}), 1, 2)
}

func TestStrided(t *testing.T) {
	s := newScript(8)
	expect(t, s.read(130, 10, Pattern{}))
	expect(t, s.read(880, 10, Pattern{}))
	expect(t, s.read(1630, 10, Pattern{}), 23, 31)
	expect(t, s.read(2380, 10, Pattern{}), 38)
}

func TestStridedFromTheStartOfTheFile(t *testing.T) {
	s := newScript(8)
	expect(t, s.read(0, 10, Pattern{}), 1, 2)
	expect(t, s.read(800, 10, Pattern{}))
	expect(t, s.read(1600, 10, Pattern{}), 24, 32)
}

func TestInterleavedStreams(t *testing.T) {
	s := newScript(1)
	s.read(1000, 100, Pattern{})
	s.read(5000, 100, Pattern{})
	expect(t, s.read(1100, 100, Pattern{}), 12)
	expect(t, s.read(5100, 100, Pattern{}), 52)
	expect(t, s.read(1200, 100, Pattern{}), 13)
}

func TestDepthFollowsUse(t *testing.T) {
	s := newScript(6)
	expect(t, s.read(0, 100, Pattern{}), 1, 2)
	s.stream.Used()
	expect(t, s.read(100, 100, Pattern{}), 3, 4, 5)
	s.stream.Used()
	expect(t, s.read(200, 100, Pattern{}), 6, 7, 8)
	s.stream.Wasted()
	for i := range int64(3) {
		expect(t, s.read(300+100*i, 100, Pattern{}))
	}
	expect(t, s.read(600, 100, Pattern{}), 9)
}

func TestRandomReadsFetchNothing(t *testing.T) {
	s, rng := newScript(8), rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		expect(t, s.read(1+rng.Int64N(s.size), 10, Pattern{}))
	}
}

func TestStopsAtTheEndOfTheFile(t *testing.T) {
	s := newScript(8)
	s.size = 150
	expect(t, s.read(0, 10, Pattern{}), 1)
}

func TestRefusedBlockIsOfferedAgain(t *testing.T) {
	s := newScript(8)
	s.Read(s.policy, 0, 10, Pattern{}).Ahead(s.policy, s.size, func(b int64) bool { return b == 1 })
	expect(t, s.read(10, 10, Pattern{}), 2)
}

func TestNonsensePatternsAreIgnored(t *testing.T) {
	for _, p := range []Pattern{{-1, 0, 1}, {10, -1, 1}, {10, 0, 11}, {math.MaxInt64, 0, 1}} {
		expect(t, newScript(8).read(500, 10, p))
	}
}

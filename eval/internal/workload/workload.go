// Package workload has the access patterns of the benchmarks, and the bytes that
// they write. It does no I/O.
package workload

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/iofwd/iofwd/client/view"
)

// Bounds of a Spec.
const (
	maxSide  = 1024
	maxSteps = 10_000
)

// A Spec names a workload and its size.
type Spec struct {
	Name  string
	Ranks int
	Side  int // of its cube or tile; 0 is the published one
	Steps int // 0 is the published number
}

// A Call is one rank's part of one collective call. All ranks make equally many, to
// the same files, which are numbered in the order of use. Together they write every
// byte of a file once.
type Call struct {
	File             int
	View             view.View
	Position, Length int64
}

// A Plan returns one rank's calls in a step.
type Plan func(step int) []Call

type kind struct {
	side, steps int
	oneFile     bool // it stays open from step to step
	check       func(Spec) error
	plan        func(s Spec, rank int) Plan
}

var kinds = map[string]kind{
	"btio":  {side: 12, steps: 40, oneFile: true, check: checkBTIO, plan: btio},
	"flash": {side: 16, steps: 1, plan: flash},
	"s3d":   {side: 50, steps: 10, plan: s3d},
	"tile":  {side: 1000, steps: 100, oneFile: true, plan: tile},
}

// Complete checks s, and fills in what it leaves open.
func (s Spec) Complete() (Spec, error) {
	k, ok := kinds[s.Name]
	s.Side, s.Steps = cmp.Or(s.Side, k.side), cmp.Or(s.Steps, k.steps)
	switch {
	case !ok:
		return s, fmt.Errorf("no workload is named %q (there are: %s)", s.Name, strings.Join(slices.Sorted(maps.Keys(kinds)), ", "))
	case s.Side < 1 || s.Side > maxSide:
		return s, fmt.Errorf("a side must have from 1 to %d points, not %d", maxSide, s.Side)
	case s.Steps < 1 || s.Steps > maxSteps:
		return s, fmt.Errorf("the number of steps must be from 1 to %d, not %d", maxSteps, s.Steps)
	case k.check != nil:
		return s, k.check(s)
	}
	return s, nil
}

// OneFile reports whether all steps write to one file. Otherwise each closes its own.
func (s Spec) OneFile() bool { return kinds[s.Name].oneFile }

// Plan returns a rank's plan. S must be complete.
func (s Spec) Plan(rank int) Plan { return kinds[s.Name].plan(s, rank) }

// Sizes returns the size of each file after all steps.
func (s Spec) Sizes() (sizes []int64) {
	for rank := range s.Ranks {
		plan := s.Plan(rank)
		for step := range s.Steps {
			for _, c := range plan(step) {
				if c.File == len(sizes) {
					sizes = append(sizes, 0)
				}
				sizes[c.File] += c.Length
			}
		}
	}
	return sizes
}

// Runs returns the number of contiguous runs in one step of all ranks, and their
// bytes. Independent I/O makes a request of each.
func (s Spec) Runs() (runs, bytes int64) {
	for rank := range s.Ranks {
		for _, c := range s.Plan(rank)(0) {
			cursor := c.View.Walk(c.Position, c.Length)
			for _, n := cursor.Next(); n > 0; _, n = cursor.Next() {
				runs, bytes = runs+1, bytes+n
			}
		}
	}
	return runs, bytes
}

// Fill stores the bytes of a call in p.
func (c Call) Fill(p []byte) {
	cursor := c.View.Walk(c.Position, c.Length)
	for offset, n := cursor.Next(); n > 0; offset, n = cursor.Next() {
		Fill(p[:n], c.File, offset)
		p = p[n:]
	}
}

// Fill stores the bytes that a file has from an offset on. No two of its words are
// alike, and none is zero.
func Fill(p []byte, file int, offset int64) {
	const step = 0x9e3779b97f4a7c15
	word := (uint64(file)<<48 + uint64(offset/8) + 1) * step
	var edge [8]byte
	for skip := offset % 8; len(p) > 0; word, skip = word+step, 0 {
		if skip == 0 && len(p) >= 8 {
			binary.LittleEndian.PutUint64(p, word)
			p = p[8:]
			continue
		}
		binary.LittleEndian.PutUint64(edge[:], word)
		p = p[copy(p, edge[skip:]):]
	}
}

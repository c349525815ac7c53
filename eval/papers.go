package eval

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Papers reruns the published experiments that iofwd is built on, with embedded nodes and emulated
// back ends, at a size that fits the machine.
type Papers struct {
	// Dir is where the nodes keep their files; by default, with the temporary ones.
	Dir string
	// Quick makes every run tiny, which shows only that all works.
	Quick bool
	// Progress, if set, is told of each measurement as it begins, and of how many there are.
	Progress func(what string, done, total int)
}

// A Report is the outcome of [Papers].
type Report struct {
	Date        time.Time    `json:"date"`
	Machine     string       `json:"machine"`
	Experiments []Experiment `json:"experiments"`
}

// An Experiment is one claim, and what was measured of it. Values has a row for each series, and
// in that a number for each group.
type Experiment struct {
	Name     string `json:"name"`
	Source   string `json:"source"`
	Claim    string `json:"claim"`
	Method   string `json:"method"`
	Test     string `json:"test"` // what counts as bearing the claim out
	BorneOut bool   `json:"borne_out"`

	Unit    string      `json:"unit"`
	Groups  []string    `json:"groups"`
	Series  []string    `json:"series"`
	Values  [][]float64 `json:"values"`
	Results []Result    `json:"results"`
	Growth  bool        `json:"growth"` // the groups double, so the chart is of lines on logarithmic axes

	// measure runs one series of one group.
	measure func(ctx context.Context, group, series int) ([]Result, error)
	value   func(Result) float64
	judge   func(values [][]float64) bool
}

// A scale is the size of the experiments.
type scale struct {
	ranks, side, steps int // of BTIO
	few, shrink        int // the ranks of the others, and by how much their sides are divided
	compute            time.Duration
	windows            []int
}

func (p *Papers) scale(memory uint64) scale {
	switch {
	case p.Quick:
		return scale{ranks: 4, side: 6, steps: 2, few: 4, shrink: 8, windows: []int{2, 4}}
	case runtime.NumCPU() >= 16 && memory >= 32<<30 && checkDescriptors(64) == nil:
		return scale{ranks: 64, side: 102, steps: 40, few: 16, shrink: 1, compute: 500 * time.Millisecond, windows: []int{4, 8, 16, 32, 64}}
	case memory >= 4<<30:
		return scale{ranks: 16, side: 64, steps: 10, few: 8, shrink: 1, compute: 200 * time.Millisecond, windows: []int{4, 8, 16}}
	}
	return scale{ranks: 9, side: 48, steps: 10, few: 4, shrink: 2, compute: 200 * time.Millisecond, windows: []int{4, 8, 16}}
}

// Run stops at the first error, which includes a wrong byte.
func (p *Papers) Run(ctx context.Context) (*Report, error) {
	var info unix.Sysinfo_t
	if err := unix.Sysinfo(&info); err != nil {
		return nil, err
	}
	memory := uint64(info.Totalram) * uint64(info.Unit) //nolint:unconvert // narrower on some processors
	report := &Report{
		Date: time.Now().Truncate(time.Second), Machine: fmt.Sprintf("%d cores (%s) and %.0f GiB", runtime.NumCPU(), runtime.GOARCH, float64(memory)/(1<<30)),
		Experiments: p.experiments(p.scale(memory)),
	}
	var done, total int
	for _, e := range report.Experiments {
		total += len(e.Groups) * len(e.Series)
	}
	for i := range report.Experiments {
		e := &report.Experiments[i]
		e.Values = make([][]float64, len(e.Series))
		for group := range e.Groups {
			for series := range e.Series {
				if p.Progress != nil {
					p.Progress(e.Name, done, total)
				}
				results, err := e.measure(ctx, group, series)
				if done++; err != nil {
					return nil, fmt.Errorf("%s: %w", e.Name, err)
				}
				e.Results, e.Values[series] = append(e.Results, results[0]), append(e.Values[series], e.value(results[0]))
			}
		}
		e.BorneOut = e.judge(e.Values)
	}
	return report, nil
}

func storing(r Result) float64 { return mibPerSecond(r.Bytes, r.Write+r.Close) }

// exceeds returns the judgement that, in every group, one series is more than factor times each of some others.
func exceeds(winner int, factor float64, others ...int) func([][]float64) bool {
	return func(values [][]float64) bool {
		for group, best := range values[winner] {
			if slices.ContainsFunc(others, func(other int) bool { return best <= factor*values[other][group] }) {
				return false
			}
		}
		return true
	}
}

// exponent returns the power of the ranks with which a series grows, as they double from group to group.
func exponent(series []float64) float64 {
	return math.Log2(series[len(series)-1]/series[0]) / float64(len(series)-1)
}

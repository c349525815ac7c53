package eval

import (
	"context"
	"fmt"
	"slices"
)

// The studies, by what they are about.
const (
	blueGene  = "Two-level write-back and prefetching on Blue Gene/P"
	twoStage  = "Client-side caching and two-stage write-behind for MPI-IO"
	alignment = "File domains that are aligned to stripes, on Lustre and GPFS"
	viewAware = "View-aware aggregation of the ranks on one node"
	dache     = "DAChe, a cache with one copy of each page"
)

func (p *Papers) experiments(s scale) []Experiment {
	return slices.Concat(p.simparIO(s), p.collectives(s), []Experiment{p.tiles(s), p.window(s)})
}

func (p *Papers) simparIO(s scale) []Experiment {
	records, phases := []int64{32 << 10, 128 << 10}, min(s.steps, 20)
	experiment := func(e Experiment, variants ...string) Experiment {
		e.Source, e.Groups, e.Unit = blueGene, []string{"records of 32 KiB", "128 KiB"}, "MiB/s"
		e.Method = fmt.Sprintf("SimParIO on emulated bgp: %d ranks, %d phases, %v of idle compute before each.", s.ranks, phases, s.compute)
		e.measure = func(ctx context.Context, group, series int) ([]Result, error) {
			cluster := Cluster{Psets: 1, Dir: p.Dir, Emulate: "bgp"}
			return (&SimParIO{Cluster: cluster, Ranks: s.ranks, Phases: phases, Record: records[group], Compute: s.compute, Variants: variants[series:][:1]}).Run(ctx)
		}
		return e
	}
	return []Experiment{
		experiment(Experiment{
			Name: "Write-back on the I/O node", Series: []string{"one call at a time", "no cache", "cache"},
			Claim: "With a write-back cache on the I/O node, ranks write far faster than with forwarding alone.",
			Test:  "In the write calls, the cache is more than twice as fast as either.",
			value: func(r Result) float64 { return mibPerSecond(r.Bytes, r.Write) }, judge: exceeds(2, 2, 0, 1),
		}, "serial", "uncached", "cached"),
		experiment(Experiment{
			Name: "Prefetching on the I/O node", Series: []string{"no cache", "prefetch, no compute", "prefetch"},
			Claim: "Prefetching pays when the reads can overlap with computing, and has little to gain when they cannot.",
			Test:  "With compute phases it is a tenth faster than either.",
			value: func(r Result) float64 { return mibPerSecond(r.Bytes, r.Read) }, judge: exceeds(2, 1.1, 0, 1),
		}, "uncached", "cached-no-compute", "cached"),
	}
}

// jobs completes an experiment whose groups are jobs, and whose series are variants.
func jobs(e Experiment, list ...Job) Experiment {
	e.Unit, e.value = "MiB/s, close included", storing
	e.measure = func(ctx context.Context, group, series int) ([]Result, error) {
		job := list[group]
		job.Variants = e.Series[series:][:1]
		return job.Run(ctx)
	}
	return e
}

func (p *Papers) collectives(s scale) []Experiment {
	bgp, lustre := Cluster{Psets: 1, Dir: p.Dir, Emulate: "bgp"}, Cluster{Psets: 4, Dir: p.Dir, Emulate: "lustre"}
	btio := func(c Cluster) Job {
		return Job{Cluster: c, Workload: "btio", Ranks: s.ranks, Side: s.side, Steps: s.steps, Compute: s.compute}
	}
	flash := Job{Cluster: lustre, Workload: "flash", Ranks: s.few, Side: 16 / s.shrink, Compute: s.compute}
	s3d := Job{Cluster: lustre, Workload: "s3d", Ranks: s.few, Side: 50 / s.shrink, Steps: min(s.steps, 3), Compute: s.compute}
	method := fmt.Sprintf("BTIO has %d ranks, %d points a side and %d steps, with %v of idle compute before each.", s.ranks, s.side, s.steps, s.compute)
	onLustre := "Emulated lustre, with 4 I/O nodes. " + method
	return []Experiment{
		jobs(Experiment{
			Name: "Two levels of write-back", Source: blueGene, Groups: []string{"BTIO"}, Series: []string{"TP", "VB-original", "VB-CNWB", "VB-2WB"},
			Claim:  "Writing gets faster with each degree of asynchrony: view-based I/O beats two-phase I/O, and each level of write-back adds to that.",
			Method: "Emulated bgp. " + method, Test: "Each variant is faster than the one before.",
			judge: func(v [][]float64) bool { return exceeds(1, 1, 0)(v) && exceeds(2, 1, 1)(v) && exceeds(3, 1, 2)(v) },
		}, btio(bgp)),
		jobs(Experiment{
			Name: "Write-behind for independent calls", Source: twoStage, Groups: []string{"BTIO"}, Series: []string{"independent", "TP", "independent-WB"},
			Claim:  "Independent BTIO is hopeless by itself, but with two stages of write-behind it beats even collective I/O.",
			Method: onLustre + " The independent variant runs on fewer steps.", Test: "Write-behind is faster than both others.", judge: exceeds(2, 1, 0, 1),
		}, btio(lustre)),
		jobs(Experiment{
			Name: "Aligned file domains", Source: alignment, Groups: []string{"BTIO"}, Series: []string{"TP", "TP-aligned"},
			Claim:  "Two-phase I/O is faster when its file domains end at stripes, since no two nodes then contend for a lock.",
			Method: onLustre, Test: "Aligned domains are a twentieth faster.", judge: exceeds(1, 1.05, 0),
		}, btio(lustre)),
		jobs(Experiment{
			Name: "Cooperative caching", Source: twoStage, Groups: []string{"BTIO", "FLASH", "S3D"}, Series: []string{"TP", "cooperative"},
			Claim:  "A cache that the ranks share beats the MPI library's own collective I/O on all three benchmarks.",
			Method: fmt.Sprintf("%s FLASH and S3D have %d ranks.", onLustre, s.few), Test: "It is faster on each.", judge: exceeds(1, 1, 0),
		}, btio(lustre), flash, s3d),
	}
}

func (p *Papers) tiles(s scale) Experiment {
	ranks, steps := 4*s.few, 2*s.steps
	return Experiment{
		Name: "Uniting the views of a node", Source: viewAware, Unit: "MiB/s, close included",
		Groups: []string{"tile I/O"}, Series: []string{"each rank by itself", "8 ranks united"},
		Claim:  "When the ranks on a node unite their views and send one request, writing small tiles gets faster.",
		Method: fmt.Sprintf("Emulated bgp: %d ranks, %d steps with no compute phase, and both caches.", ranks, steps),
		Test:   "United ranks are a tenth faster.", value: storing, judge: exceeds(1, 1.1, 0),
		measure: func(ctx context.Context, _, series int) ([]Result, error) {
			return (&Job{
				Cluster: Cluster{Psets: 1, Dir: p.Dir, Emulate: "bgp"}, Workload: "tile", Ranks: ranks, PerNode: 1 + 7*series,
				Side: 1000 / s.shrink, Steps: steps, Variants: []string{"VB-2WB"},
			}).Run(ctx)
		},
	}
}

func (p *Papers) window(s scale) Experiment {
	e := Experiment{
		Name: "The sliding window", Source: dache, Unit: "requests that leave the group", Series: []string{"direct", "first-touch"}, Growth: true,
		Claim:  "File system calls grow with the square of the ranks, but with the cache only in proportion.",
		Method: "Pages of 32 KiB, chunks of 64 KiB and 4 MiB of cache a rank, on a real directory.",
		Test:   "They grow with a power above 1.7 without the cache, and below 1.3 with it.",
		value:  func(r Result) float64 { return float64(r.Window.Leaving) },
		judge:  func(v [][]float64) bool { return exponent(v[0]) > 1.7 && exponent(v[1]) < 1.3 },
	}
	for _, ranks := range s.windows {
		e.Groups = append(e.Groups, fmt.Sprint(ranks, " ranks"))
	}
	e.measure = func(ctx context.Context, group, series int) ([]Result, error) {
		return (&Window{Cluster: Cluster{Psets: 1, Dir: p.Dir}, Ranks: s.windows[group], Loops: windowLoops / s.shrink, Variants: e.Series[series:][:1]}).Run(ctx)
	}
	return e
}

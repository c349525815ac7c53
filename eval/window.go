package eval

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/eval/internal/workload"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/ioncache"
)

// The published parameters of the sliding window.
const (
	windowPage  = 32 << 10
	windowChunk = 64 << 10
	windowCache = 4 << 20
	windowLoops = 40
)

// A Window is the sliding-window benchmark. In each loop the ranks take turns at as many
// chunks as there are ranks, until each has read them all. Then the window slides on. Every
// rank is a node, and I/O nodes that are embedded have no cache.
type Window struct {
	Cluster
	Team  Team
	Ranks int
	// Loops is 40 by default.
	Loops int
	// Keepers is how many members keep the locks. By default all do.
	Keepers int
	// Modify has each rank rewrite a chunk that it has read, for the next to check.
	Modify bool

	// Variants names those to run. By default they are all.
	Variants []string
	// Progress, if set, is told the name of each variant as it begins.
	Progress func(variant string)
}

// A WindowResult is what a [Window] adds to a Result. Counts are sums over all ranks.
type WindowResult struct {
	Accesses   int64   `json:"accesses"`     // the reads and writes that ranks made
	Leaving    int64   `json:"ion_requests"` // the requests that left the group, opens and commits included
	Locks      int64   `json:"locks"`
	QueueTime  float64 `json:"lock_queue_s"` // spent waiting behind other holders
	LockTime   float64 `json:"lock_s"`       // from asking to having, which includes that
	Migrations int64   `json:"migrations"`
}

// A windowOrder is the part of an order that only a Window has.
type windowOrder struct {
	Loops, Keepers int
	Modify         bool
}

func windowVariants() []variant {
	// As published, a page is written back only to make room. Runs leave in 16 pages.
	cache := ioncache.DefaultConfig(windowCache, windowPage).Plain()
	cache.Marks.High, cache.Marks.Low, cache.Stripe = cache.Marks.Capacity, cache.Marks.Capacity*3/4, 16*windowPage
	return []variant{
		{name: "direct"},
		{name: "first-touch", cache: &cache, options: collective.Options{Placement: collective.FirstTouch}, independent: true},
		{name: "round-robin", cache: &cache, independent: true},
	}
}

// Check reports parameters that make no sense, and fills in Loops.
func (w *Window) Check() error {
	if err := cmp.Or(w.checkRanks(w.Ranks, w.Ranks), w.Team.check(&w.Cluster, w.Ranks)); err != nil {
		return err
	}
	switch w.Loops = cmp.Or(w.Loops, windowLoops); {
	case w.Team.Launched.Size > 0 && w.Team.Launched.Size != w.Ranks:
		return fmt.Errorf("every process is one rank, so there are %d, not %d", w.Team.Launched.Size, w.Ranks)
	case w.Loops < 1 || w.Loops > maxPhases:
		return fmt.Errorf("the number of loops must be from 1 to %d, not %d", maxPhases, w.Loops)
	case w.Keepers < 0 || w.Keepers > w.Ranks:
		return fmt.Errorf("from 1 to %d members can keep locks, not %d", w.Ranks, w.Keepers)
	}
	_, err := choose(windowVariants(), w.Variants, variant.describe)
	return err
}

// Run is like [Job.Run].
func (w *Window) Run(ctx context.Context) ([]Result, error) {
	if err := w.Check(); err != nil {
		return nil, err
	}
	variants, _ := choose(windowVariants(), w.Variants, variant.describe) // checked
	return w.Team.run(ctx, w.Cluster, w.Ranks, func(cluster Cluster, crew *crew) ([]Result, error) {
		return measureAll(variants, variant.describe, w.Progress, func(v variant) (Result, error) { return w.measure(ctx, cluster, crew, v) })
	})
}

func (w *Window) measure(ctx context.Context, cluster Cluster, crew *crew, v variant) (result Result, err error) {
	size := int64(w.Ranks*w.Loops) * windowChunk
	result = cluster.result(v.name, w.Ranks, size*int64(w.Ranks), 0)
	site, err := cluster.open(nodeSetup{})
	if err != nil {
		return result, err
	}
	o := order{Variant: v.name, Window: &windowOrder{w.Loops, w.Keepers, w.Modify}, OneClock: w.Team.Launched.Size == 0, Prefix: "window-" + rand.Text()}
	defer func() { err = cmp.Or(err, site.remove(context.WithoutCancel(ctx), o.fileName(0)), site.close()) }()
	if err := site.create(ctx, o.fileName(0), size); err != nil {
		return result, err
	}
	t, below, err := site.observe(ctx, crew, o)
	if err != nil {
		return result, err
	}
	result.Read, result.Close, result.BackendReads, result.BackendWrites = t.calls.Seconds(), t.closing.Seconds(), below.reads, below.writes
	result.Window = &WindowResult{
		Accesses: int64(w.Ranks * w.Ranks * w.Loops), Leaving: int64(below.requests),
		Locks: t.locks, QueueTime: time.Duration(t.queueTime).Seconds(), LockTime: time.Duration(t.lockTime).Seconds(), Migrations: t.migrations,
	}
	if t.wrong > 0 {
		return result, fmt.Errorf("%w in %d reads", errWrongBytes, t.wrong)
	}
	version := 0
	if w.Modify {
		version, result.Window.Accesses = w.Ranks, 2*result.Window.Accesses
	}
	return result, site.inspect(ctx, o.fileName(0), func(r io.Reader) error { return checkFile(r, version, size) })
}

// create makes a file with the bytes of a workload's first.
func (s *site) create(ctx context.Context, name string, size int64) error {
	c, err := s.dial(ctx, 0, 1)
	if err != nil {
		return err
	}
	f, err := c.OpenFile(ctx, name, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return cmp.Or(err, c.Close())
	}
	chunk := make([]byte, windowChunk)
	for offset := int64(0); offset < size && err == nil; offset += windowChunk {
		workload.Fill(chunk, 0, offset)
		_, err = f.WithContext(ctx).Write(chunk)
	}
	return cmp.Or(err, f.Close(), c.Close())
}

// slide is one rank's part. A chunk that has been rewritten n times has the bytes of file n.
func (p *pass) slide() (err error) {
	flag := os.O_RDONLY
	if p.driver.options.Keepers = p.Window.Keepers; p.Window.Modify {
		flag = os.O_RDWR
	}
	f, err := p.driver.open(p.fileName(0), flag)
	if err != nil {
		return err
	}
	p.file = f
	if cached, ok := f.(groupFile); ok {
		if err := cached.SetAtomic(true); err != nil {
			return err
		}
	}
	rank, ranks := p.group.Rank(), p.group.Size()
	got, want := make([]byte, windowChunk), make([]byte, windowChunk)
	err = p.timed(&p.calls, func() error {
		for turn := range p.Window.Loops * ranks {
			a := collective.Access{Position: int64(turn/ranks*ranks+(rank+turn)%ranks) * windowChunk, Data: got}
			if err := p.visit(a, turn%ranks, want); err != nil {
				return err
			}
		}
		return nil
	})
	return cmp.Or(err, p.timed(&p.closing, p.closeFile))
}

func (p *pass) visit(a collective.Access, version int, want []byte) error {
	if !p.Window.Modify {
		version = 0
	}
	if err := p.file.Move(false, []collective.Access{a}); err != nil {
		return err
	}
	if workload.Fill(want, version, a.Position); !bytes.Equal(a.Data, want) {
		p.wrong++
	}
	if !p.Window.Modify {
		return nil
	}
	workload.Fill(a.Data, version+1, a.Position)
	return p.group.Main().Reduce("turn", group.Max, nil, p.file.Move(true, []collective.Access{a}))
}

func writeWindowTable(w io.Writer, results []Result) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "variant\ttime s\taccesses\trequests that left\tback-end calls\tlocks\tµs a lock\tof them queued\tmigrations\tverified\t")
	for _, r := range results {
		x := r.Window
		perLock := 1e6 / float64(max(x.Locks, 1))
		fmt.Fprintf(table, "%s\t%.3f\t%d\t%d\t%d\t%d\t%.0f\t%.1f\t%d\t%s\t\n", r.Variant, r.Read+r.Close, x.Accesses, x.Leaving,
			r.BackendReads+r.BackendWrites, x.Locks, x.LockTime*perLock, x.QueueTime*perLock, x.Migrations, verdict(r))
	}
	return table.Flush()
}

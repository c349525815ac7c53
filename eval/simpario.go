package eval

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/await"
)

// Bounds of a SimParIO run.
const (
	maxPhases = 10_000
	maxPhase  = 4 << 30 // bytes that all ranks move in one phase
)

// SimParIO alternates idle compute phases with I/O phases, in each of which every
// rank writes one record of a shared file. Then the ranks read the file back in
// the same way, from cold caches. Each rank has its own connection and no cache.
type SimParIO struct {
	Cluster
	Ranks   int
	Phases  int
	Record  int64 // bytes
	Compute time.Duration

	// Variants names those to run. By default they are all but "plain".
	Variants []string
	// Progress, if set, is told the name of each variant as it begins.
	Progress func(variant string)
}

type simVariant struct {
	name     string
	setup    nodeSetup
	computes bool
	optional bool
}

func (v simVariant) describe() (string, bool) { return v.name, v.optional }

func (s *SimParIO) variants() ([]simVariant, error) {
	full := ionCache()
	plain, blind := full.Plain(), full
	blind.Depth = 0
	all := []simVariant{
		{name: "serial", setup: nodeSetup{workers: 1}, computes: true},
		{name: "uncached", computes: true},
		{name: "cached", setup: nodeSetup{cache: &full}, computes: true},
		{name: "cached-no-compute", setup: nodeSetup{cache: &full}},
		{name: "no-prefetch-no-compute", setup: nodeSetup{cache: &blind}},
		{name: "plain", setup: nodeSetup{cache: &plain}, computes: true, optional: true},
	}
	if !s.embedded() { // they run as they were started
		all = []simVariant{{name: "given", computes: true}, {name: "given-no-compute"}}
	}
	return choose(all, s.Variants, simVariant.describe)
}

// Check reports parameters that make no sense.
func (s *SimParIO) Check() error {
	if err := s.checkRanks(s.Ranks, s.Ranks); err != nil {
		return err
	}
	switch {
	case s.Phases < 1 || s.Phases > maxPhases:
		return fmt.Errorf("the number of phases must be from 1 to %d, not %d", maxPhases, s.Phases)
	case s.Record < 1 || s.Record > maxPhase/int64(s.Ranks):
		return fmt.Errorf("a record must have from 1 to %d bytes for %d ranks, not %d", maxPhase/int64(s.Ranks), s.Ranks, s.Record)
	}
	_, err := s.variants()
	return err
}

// Run measures one variant after another. If bytes turn out wrong, it returns
// the results so far, that variant's included, and an error.
func (s *SimParIO) Run(ctx context.Context) ([]Result, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	variants, _ := s.variants() // checked
	return measureAll(variants, simVariant.describe, s.Progress, func(v simVariant) (Result, error) { return s.measure(ctx, v) })
}

// A simRun is one variant under way.
type simRun struct {
	*SimParIO
	site    *site
	name    string
	compute time.Duration
	records
}

func (s *SimParIO) measure(ctx context.Context, v simVariant) (result Result, err error) {
	r := &simRun{SimParIO: s, name: "simpario-" + rand.Text(), records: newRecords(s.Record, s.Ranks*s.Phases)}
	if v.computes {
		r.compute = s.Compute
	}
	result = s.result(v.name, s.Ranks, s.Record*int64(s.Ranks*s.Phases), r.compute*time.Duration(s.Phases))
	if r.site, err = s.open(v.setup); err != nil {
		return result, err
	}
	defer func() { err = cmp.Or(err, r.site.remove(context.WithoutCancel(ctx), r.name), r.site.close()) }()

	writes, err := r.pass(ctx, os.O_WRONLY|os.O_CREATE, func(f *client.File, _, i int) error {
		_, err := f.WriteAt(r.record(i), int64(i)*s.Record)
		return err
	}, nil)
	result.Write, result.Close, result.BackendWrites = writes.calls.Seconds(), writes.closing.Seconds(), writes.backend.writes
	if err != nil {
		return result, err
	}
	// The file is checked before anything is drained: close alone must do.
	if err := r.site.inspect(ctx, r.name, r.fileCheck(0, s.Ranks*s.Phases)); err != nil {
		return result, err
	}
	if err := r.site.chill(); err != nil {
		return result, err
	}

	bufs := slices.Collect(slices.Chunk(make([]byte, s.Record*int64(s.Ranks)), int(s.Record)))
	reads, err := r.pass(ctx, os.O_RDONLY, func(f *client.File, rank, i int) error {
		_, err := f.ReadAt(bufs[rank], int64(i)*s.Record)
		return err
	}, func(rank, i int) error { return r.checkRecord("as read back", i, bufs[rank]) })
	result.Read, result.BackendReads = reads.calls.Seconds(), reads.backend.reads
	return result, err
}

type simPass struct {
	calls, closing time.Duration
	backend        activity
}

// pass opens the file on every rank, runs the phases and closes it. Call moves
// record i, and check, if set, looks at it outside the measured time.
func (r *simRun) pass(ctx context.Context, flag int, call func(f *client.File, rank, i int) error, check func(rank, i int) error) (p simPass, err error) {
	p.backend, err = r.site.during(ctx, func() error { return r.phases(ctx, &p, flag, call, check) })
	return p, err
}

func (r *simRun) phases(ctx context.Context, p *simPass, flag int, call func(f *client.File, rank, i int) error, check func(rank, i int) error) (err error) {
	clients, files := make([]*client.Client, r.Ranks), make([]*client.File, r.Ranks)
	defer func() {
		for _, c := range clients {
			if c != nil {
				err = cmp.Or(err, c.Close())
			}
		}
	}()
	for rank := range r.Ranks {
		if clients[rank], err = r.site.dial(ctx, rank, r.Ranks, client.WithCache(0)); err != nil {
			return err
		}
		f, err := clients[rank].OpenFile(ctx, r.name, flag, 0o600)
		if err != nil {
			return err
		}
		files[rank] = f.WithContext(ctx)
	}
	for phase := range r.Phases {
		if err := await.Sleep(ctx, r.compute); err != nil {
			return err
		}
		first := phase * r.Ranks
		if err := r.together(&p.calls, func(rank int) error { return call(files[rank], rank, first+rank) }); err != nil {
			return err
		}
		for rank := 0; check != nil && rank < r.Ranks; rank++ {
			if err := check(rank, first+rank); err != nil {
				return err
			}
		}
	}
	return r.together(&p.closing, func(rank int) error { return files[rank].Close() })
}

// together runs do on every rank at once, and adds the time until the last is
// done to total.
func (r *simRun) together(total *time.Duration, do func(rank int) error) error {
	var group errgroup.Group
	began := time.Now()
	for rank := range r.Ranks {
		group.Go(func() error { return do(rank) })
	}
	err := group.Wait()
	*total += time.Since(began)
	return err
}

package eval

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/eval/internal/workload"
	"github.com/iofwd/iofwd/internal/group"
)

// An order tells the nodes of a job to write its files, or to read them back.
type order struct {
	Workload  workload.Spec
	Window    *windowOrder // in place of a workload
	Variant   string
	Writing   bool
	Compute   time.Duration
	OneClock  bool     // all nodes are on one machine
	Addresses []string // of the I/O nodes
	Prefix    string   // of the files' names
}

func (o *order) fileName(file int) string { return fmt.Sprint(o.Prefix, file) }

// A tally is what all nodes together made of an order.
type tally struct {
	calls, closing                         time.Duration
	wrong                                  int64 // calls that read other bytes than were written
	requests, admitted, aged               int64
	locks, lockTime, queueTime, migrations int64
}

// A pass is one node's work on one order.
type pass struct {
	order
	tally
	group    *group.Group
	driver   *driver
	plans    []workload.Plan // of the node's ranks
	bufs     [][]byte        // by call of a step, and by rank
	expect   []byte
	returned time.Time // from the latest call, which is when a compute phase begins

	file jobFile // the one that is open, if any
}

// obey is collective. An error leaves the group unusable.
func (o order) obey(g *group.Group, key []byte, addresses []string) (_ tally, err error) {
	variants, err := choose(append(jobVariants(), windowVariants()...), []string{o.Variant}, variant.describe)
	if err != nil {
		return tally{}, err
	}
	p := &pass{order: o, group: g, returned: time.Now()}
	if len(addresses) == 0 {
		addresses = psetFirst(o.Addresses, g.Rank(), g.Size())
	}
	if p.driver, err = variants[0].connect(g, addresses, key, &p.tally); err != nil {
		return tally{}, err
	}
	defer func() {
		if err != nil {
			g.Abort(err) // first, so that closing waits for nobody
			err = g.Blame(err)
		}
		err = cmp.Or(err, p.closeFile(), p.driver.close())
		if err == nil { // only then may the I/O nodes be stopped
			err = g.Barrier()
		}
	}()
	work := p.steps
	if o.Window != nil {
		work = p.slide
	}
	if err := work(); err != nil {
		return tally{}, err
	}
	if p.driver.client != nil {
		cache := p.driver.client.Stats()
		p.admitted, p.aged = int64(cache.Admitted), int64(cache.Aged)
	}
	return p.total()
}

func (p *pass) total() (tally, error) {
	counts := []*int64{&p.wrong, &p.requests, &p.admitted, &p.aged, &p.locks, &p.lockTime, &p.queueTime, &p.migrations}
	sums := make([]int64, len(counts))
	for i, count := range counts {
		sums[i] = *count
	}
	err := p.group.Main().Reduce("tally", group.Sum, sums, nil)
	for i, count := range counts {
		*count = sums[i]
	}
	return p.tally, err
}

func (p *pass) steps() error {
	ranks, node, nodes := p.Workload.Ranks, p.group.Rank(), p.group.Size()
	for rank := node * ranks / nodes; rank < (node+1)*ranks/nodes; rank++ {
		p.plans = append(p.plans, p.Workload.Plan(rank))
	}
	for step := range p.Workload.Steps {
		if err := p.step(step); err != nil {
			return err
		}
	}
	return nil
}

// step makes or checks its bytes outside the measured time.
func (p *pass) step(step int) error {
	var calls [][]workload.Call // by call, and by rank
	for _, plan := range p.plans {
		for i, c := range plan(step) {
			if i == len(calls) {
				calls = append(calls, nil)
			}
			calls[i] = append(calls[i], c)
		}
	}
	accesses := p.prepare(calls)
	select {
	case <-time.After(p.Compute - time.Since(p.returned)):
	case <-p.group.Context().Done():
	}
	for first := 0; first < len(calls); {
		file, end := calls[first][0].File, first
		for end < len(calls) && calls[end][0].File == file {
			end++
		}
		err := p.timed(&p.calls, func() error { return p.move(file, accesses[first:end]) })
		if err == nil && (!p.Workload.OneFile() || step == p.Workload.Steps-1) {
			err = p.timed(&p.closing, p.closeFile)
		}
		if first = end; err != nil {
			return err
		}
	}
	for i := 0; !p.Writing && i < len(calls); i++ {
		for rank, c := range calls[i] {
			p.expect = slices.Grow(p.expect[:0], int(c.Length))[:c.Length]
			if c.Fill(p.expect); !bytes.Equal(p.expect, accesses[i][rank].Data) {
				p.wrong++
			}
		}
	}
	return nil
}

func (p *pass) prepare(calls [][]workload.Call) [][]collective.Access {
	accesses, n := make([][]collective.Access, len(calls)), 0
	for i := range calls {
		for _, c := range calls[i] {
			if n == len(p.bufs) {
				p.bufs = append(p.bufs, make([]byte, c.Length)) // every step is alike
			}
			if p.Writing {
				c.Fill(p.bufs[n])
			} else {
				clear(p.bufs[n])
			}
			accesses[i], n = append(accesses[i], collective.Access{View: c.View, Position: c.Position, Data: p.bufs[n]}), n+1
		}
	}
	return accesses
}

func (p *pass) move(file int, calls [][]collective.Access) error {
	if p.file == nil {
		f, err := p.driver.open(p.fileName(file), openFlag(p.Writing))
		if err != nil {
			return err
		}
		p.file = f
	}
	for _, accesses := range calls {
		if err := p.file.Move(p.Writing, accesses); err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) closeFile() error {
	f := p.file
	if p.file = nil; f == nil {
		return nil
	}
	return f.Close()
}

// timed adds to total the time until the last node is done. If the nodes share a machine,
// one may be late because another has its core, so the time runs from when the first began.
func (p *pass) timed(total *time.Duration, do func() error) error {
	all := p.group.Main()
	if err := all.Reduce("start", group.Max, nil, nil); err != nil {
		return err
	}
	began := time.Now()
	if err := do(); err != nil {
		return err
	}
	p.returned = time.Now()
	times := []int64{0, int64(p.returned.Sub(began))}
	if p.OneClock {
		times = []int64{-began.UnixNano(), p.returned.UnixNano()}
	}
	err := all.Reduce("stop", group.Max, times, nil)
	*total += time.Duration(times[0] + times[1])
	return err
}

package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// A mirrorRole is what a node has to do with the latest checkpoint.
type mirrorRole string

const (
	theOwner     mirrorRole = "owner"
	thePartner   mirrorRole = "partner"
	theBystander mirrorRole = "bystander"
)

// A blow is a fault, and which node it strikes.
type blow struct {
	fault
	victim mirrorRole
}

// A mirrorSoak is one trial of the soak. Each fault comes right after a job has ended, and while a second is writing.
type mirrorSoak struct {
	*campaign
	ended, writing *writer
	*soakCounts
}

// soakCounts are added up over the trials.
type soakCounts struct {
	faults, jobs, ownersKilled, takeovers atomic.Int64
}

// straddling is the file that is open when a fault strikes.
const straddling = "straddling"

func (s *mirrorSoak) anyName() string { return fmt.Sprint("checkpoint", s.rng.IntN(4)) }

// anyContents plans a file that is new, replaces the old contents, or overwrites their beginning.
func (s *mirrorSoak) anyContents(name string) (first, second []fileCall) {
	return s.plan(name, []int{0, os.O_TRUNC}[s.rng.IntN(2)], 100+s.rng.IntN(60_000))
}

// checkpoint runs a job, and then changes names and attributes through any pset. It returns the name of the newest file.
func (s *mirrorSoak) checkpoint(pset int) string {
	s.jobs.Add(1)
	name, other := s.anyName(), s.anyName()
	var calls [][]fileCall
	if s.rng.IntN(3) == 0 && s.files[other] == nil && other != name { // so that some files are removed before they are stored
		first, second := s.anyContents(other)
		calls = append(calls, first, second)
	}
	first, second := s.anyContents(name)
	s.runJob(s.ended, pset, append(calls, first, second)...)

	for range s.rng.IntN(4) {
		dir, f := s.viewers[s.rng.IntN(len(s.viewers))].dir+"/", s.files[name]
		switch to := s.anyName(); s.rng.IntN(4) {
		case 0:
			f.mode = []os.FileMode{0o400, 0o600, 0o640, 0o755}[s.rng.IntN(4)]
			testbed.OK(s.t, os.Chmod(dir+name, f.mode))
		case 1:
			f.mtime = time.Unix(1e9+s.rng.Int64N(1e8), 0)
			testbed.OK(s.t, os.Chtimes(dir+name, f.mtime, f.mtime))
		case 2:
			testbed.OK(s.t, os.Rename(dir+name, dir+to))
			delete(s.files, name)
			s.files[to], name = f, to
		case 3:
			if other != name && s.files[other] != nil {
				testbed.OK(s.t, os.Remove(dir+other))
				delete(s.files, other)
			}
		}
	}
	return name
}

// otherThan returns one of the two other psets.
func (s *mirrorSoak) otherThan(pset int) int { return (pset + 1 + s.rng.IntN(2)) % 3 }

// takeoversSoFar holds each running process's count.
func (s *mirrorSoak) takeoversSoFar() map[*process]uint64 {
	counts := map[*process]uint64{}
	for _, d := range s.nodes {
		counts[d.process] = d.mirrors().Takeovers
	}
	return counts
}

// suffer begins and ends with three members, and with every byte on the back end.
func (s *mirrorSoak) suffer(b blow) {
	owner, before := s.rng.IntN(3), s.takeoversSoFar()
	s.writing.boot(s.psets, s.rng.IntN(3))
	begin, finish := s.anyContents(straddling)
	testbed.OK(s.t, s.writing.tryAll(begin...))

	// A busy machine can be slower than the back end, and closes wait for the back end for a while after a fault.
	var name string
	var partner int
	patiently(s.t, "a checkpoint is mirrored and not stored", func() (atRisk bool) {
		name = s.checkpoint(owner)
		s.checkListing(s.viewers[s.otherThan(owner)].dir, straddling)
		partner, atRisk = s.atRisk(name, owner)
		return atRisk
	})
	victim := map[mirrorRole]int{theOwner: owner, thePartner: partner, theBystander: 3 - owner - partner}[b.victim]
	s.t.Logf("%s: node %d, the %s of %s, is %s", time.Now().Format("15:04:05.000"), victim, b.victim, name, b.name)

	finished, delay := make(chan error, 1), time.Duration(s.rng.Int64N(int64(5*time.Millisecond)))
	go func() { finished <- errors.Join(s.writing.tryAll(finish...), s.writing.switchOff()) }()
	time.Sleep(delay)
	process, wasRead := s.nodes[victim].process, false
	read := func(pset int) {
		s.checkListing(s.viewers[pset].dir, straddling)
		s.checkContents(pset, name)
		wasRead = true
	}
	b.strike(s.psets, s.nodes[victim], s.rng, func() { read(s.otherThan(victim)) })
	if !wasRead { // the victim may be back before the bytes are stored
		read(s.rng.IntN(3))
	}
	testbed.OK(s.t, <-finished)
	s.checkContents(s.rng.IntN(3), straddling)

	awaitEachOther(s.t, s.nodes...)
	s.checkBackEnd(s.nodes...)
	s.checkListing(s.viewers[victim].dir)
	for p, count := range s.takeoversSoFar() {
		s.takeovers.Add(int64(count - before[p]))
	}
	if s.faults.Add(1); victim == owner && process.ended() && process.wait() != 0 {
		s.ownersKilled.Add(1)
	}
}

// randomBlows strikes the owner in three cases of five.
func randomBlows(seed uint64, count int) (blows []blow) {
	rng := rand.New(rand.NewPCG(seed, 1))
	faults := []fault{crash, death, orderlyRestart, shortFreeze, longFreeze, partition}
	victims := []mirrorRole{theOwner, theOwner, theOwner, thePartner, theBystander}
	for range count {
		blows = append(blows, blow{faults[rng.IntN(len(faults))], victims[rng.IntN(len(victims))]})
	}
	return blows
}

func TestMirroredCheckpointsOutlastFaults(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	plans := unlessShort([][]blow{
		{{crash, theOwner}, {partition, theOwner}, {death, thePartner}, {shortFreeze, theOwner}},
		{{death, theOwner}, {orderlyRestart, theOwner}, {longFreeze, theOwner}},
	}, [][]blow{{{crash, theOwner}, {death, theOwner}}})
	lease, latency := 3*time.Second, time.Second
	if *full { // 2,000 faults
		plans, lease, latency = make([][]blow, 25), 2*time.Second, 700*time.Millisecond
		for i := range plans {
			plans[i] = randomBlows(*seed*1000+uint64(i), 80)
		}
	}
	t.Setenv("GOMAXPROCS", "1") // for the many small processes, which then spend less on waking threads
	var counts soakCounts
	trials := map[string]func(*testing.T){}
	for i, blows := range plans {
		trials[fmt.Sprintf("trial%02d", i)] = func(t *testing.T) {
			time.Sleep(time.Duration(i) * 500 * time.Millisecond) // they would saturate the machine if all started at once
			s := &mirrorSoak{startCampaign(t, *seed*1000+uint64(i), lease, latency), startWriter(t), startWriter(t), &counts}
			for _, b := range blows {
				s.suffer(b)
			}
		}
	}
	sideBySide(t, trials)
	t.Logf("seed %d: %d faults, each while the back end lacked mirrored bytes, after %d jobs; %d owners killed, and %d takeovers",
		*seed, counts.faults.Load(), counts.jobs.Load(), counts.ownersKilled.Load(), counts.takeovers.Load())
	if counts.ownersKilled.Load() > 0 && counts.takeovers.Load() == 0 {
		t.Error("no partner has taken over, so the test showed nothing")
	}
}

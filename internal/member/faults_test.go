package member

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

var (
	seed   = flag.Uint64("seed", 1, "seed of the random test")
	faults = flag.Int("faults", 40, "how many faults the random test makes")
)

func isLink(op, name string) bool { return op == "create" && name != formatName }

func TestDeadMembersAreRemoved(t *testing.T) {
	c := newCluster(t)
	survivor, dead := c.join(brief), []*node{c.join(brief), c.join(brief), c.join(brief)}
	c.agree(append(dead, survivor)...)
	dead[1].claim(t)
	for _, n := range dead {
		n.Close()
	}
	if v := c.agree(survivor); v.OrphanEpoch == 0 {
		t.Errorf("the claims are forgotten in %+v", v)
	}
	eventually(t, "their heartbeats are removed", func() bool { return len(c.files(heartbeatPrefix)) == 1 })
}

// The cluster checks that the frozen member's place has expired first, although its term is the longer.
func TestFrozenMemberIsRemovedAndJoinsAgain(t *testing.T) {
	c := newCluster(t)
	frozen, other := c.join(2*brief), c.join(brief)
	c.agree(frozen, other)
	thaw := frozen.freeze(t)
	before := frozen.State()
	eventually(t, "it is removed", func() bool {
		_, listed := other.State().View.Find(before.Self)
		return !listed
	})
	<-before.Changed
	if err := frozen.Publish(t.Context(), before.Self, func(*Note) {}); !errors.Is(err, ErrLostPlace) {
		t.Errorf("publishing gives %v", err)
	}
	thaw()
	if _, listed := c.agree(frozen, other).Find(before.Self); listed {
		t.Error("it has its old ID")
	}
}

// The watch reads no clock but through its sightings, so the test ages those.
func TestWatch(t *testing.T) {
	c := newCluster(t)
	var nodes []*node
	for range 6 {
		nodes = append(nodes, c.join(never))
	}
	c.agree(nodes...)
	slices.SortFunc(nodes, func(a, b *node) int { return strings.Compare(a.State().Self.String(), b.State().Self.String()) })
	chain, latest, self := nodes[0].known()
	w := watch{seen: map[ID]sighting{}}
	after := func(quarters int, alive []*node, wantWatched, wantDead int) map[ID]bool {
		t.Helper()
		for id, s := range w.seen {
			w.seen[id] = sighting{s.content, s.since.Add(-time.Duration(quarters) * never / 4)}
		}
		for _, n := range alive {
			ok(t, n.Publish(t.Context(), n.State().Self, func(*Note) {}))
		}
		dead, _, err := w.survey(chain, latest, self.ID)
		if err != nil || len(w.seen) != wantWatched || len(dead) != wantDead {
			t.Fatalf("%d are watched and %d dead, want %d and %d: %v", len(w.seen), len(dead), wantWatched, wantDead, err)
		}
		return dead
	}
	nodes[2].claim(t)
	after(0, nodes, 1, 0)
	after(1, nodes, 1, 0)
	after(1, nodes[4:], 5, 0) // three have died: the next is silent, so all are read
	after(1, nodes[4:], 4, 0) // and from then on, those up to the first that lives
	after(2, nodes[4:], 4, 0) // a whole term is not yet enough
	after(1, nodes[4:], 4, 1)
	if dead := after(1, nodes[4:], 4, 3); dead[nodes[1].State().Self] || !dead[nodes[2].State().Self] {
		t.Errorf("the claims are %v", dead)
	}
}

func TestOutcomeOfACreateIsLearntByReading(t *testing.T) {
	for name, fault := range map[string]func(call func() error) error{
		"the winner gets EEXIST":   func(call func() error) error { return errors.Join(call(), unix.EEXIST) },
		"everybody gets EEXIST":    func(func() error) error { return unix.EEXIST },
		"the answer is lost":       func(call func() error) error { return errors.Join(call(), unix.ETIMEDOUT) },
		"the file system is full":  func(func() error) error { return unix.ENOSPC },
		"success, but no link yet": func(func() error) error { return nil },
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t)
			first, second := c.join(never), c.open(never)
			var struck atomic.Bool
			second.setFaults(func(op, name string, call func() error) error {
				if isLink(op, name) && !struck.Swap(true) {
					return fault(call)
				}
				return call()
			})
			second.Announce("second")
			eventually(t, "it joins", func() bool { return second.Object(t.Context(), "") == nil })
			if v := c.agree(first, second); v.Epoch != 2 {
				t.Errorf("two joins give %+v", v)
			}
		})
	}
}

func TestDeathAtEachCallOfAJoinBlocksNobody(t *testing.T) {
	c := newCluster(t)
	living := c.join(never)
	for calls, joined := int32(0), false; !joined; calls++ {
		dying, died := c.open(never), make(chan struct{})
		var count atomic.Int32
		dying.setFaults(func(_, _ string, call func() error) error {
			switch n := count.Add(1) - 1; {
			case n < calls:
				return call()
			case n == calls:
				close(died)
			}
			return unix.EIO
		})
		dying.Announce("dying")
		<-died
		dying.Close()
		joined = dying.State().Self != 0
		ok(t, living.Object(t.Context(), fmt.Sprint(calls)))
	}
	living.churn(t, 2*keptEpochs)
	if files, members := c.files(""), living.State().View.Members; len(files) > 2*keptEpochs+2+len(members) {
		t.Errorf("%d members leave %q", len(members), files)
	}
}

func TestSleeperThatMakesACleanedLinkAgainWinsNothing(t *testing.T) {
	c := newCluster(t)
	sleeper, busy, behind := c.join(never), c.join(never), c.join(never)
	old := c.agree(sleeper, busy, behind)
	atLink, linked := make(chan struct{}), make(chan struct{})
	wake, goOn := make(chan struct{}), make(chan struct{})
	var woken atomic.Bool
	sleeper.setFaults(func(op, name string, call func() error) error {
		switch {
		case op == "open" && strings.HasPrefix(name, epochPrefix) && !woken.Load(): // before its proposal, which so escapes cleaning
			close(atLink)
			<-wake
			woken.Store(true)
		case isLink(op, name) && strings.HasPrefix(name, fmt.Sprint(linkPrefix, old.Epoch, "-")):
			err := call()
			if err != nil {
				t.Errorf("the link has not been cleaned away: %v", err)
			}
			close(linked)
			<-goOn
			return err
		}
		return call()
	})
	objected := make(chan error, 1)
	go func() { objected <- sleeper.Object(t.Context(), "late") }()
	<-atLink
	busy.churn(t, 2*keptEpochs)
	close(wake)
	<-linked
	for _, n := range []*node{behind, c.open(never)} {
		if ok(t, n.Look(t.Context())); n.State().View.Epoch != busy.State().View.Epoch {
			t.Errorf("a node has followed the sleeper to %+v", n.State().View)
		}
	}
	close(goOn)
	ok(t, <-objected)
	v := c.agree(sleeper, busy, behind)
	if self, _ := v.Find(sleeper.State().Self); self.Objection != "late" || v.Epoch != old.Epoch+2*keptEpochs+1 {
		t.Errorf("it ends with %+v", v)
	}
}

func TestNodesRecoverFromARemovedStateDirectory(t *testing.T) {
	c := newCluster(t)
	n := c.join(brief)
	before := n.State()
	eventually(t, "it is removed", func() bool { return os.RemoveAll(c.dir) == nil })
	eventually(t, "the node reports the lost notes", func() bool { return n.State().View.OrphanEpoch != 0 })
	if v := c.agree(n); v.Epoch <= before.View.Epoch || v.Members[0].ID == before.Self {
		t.Errorf("after %+v comes %+v", before.View, v)
	}
}

// The cluster checks each State. In the end the survivors must agree, in a directory that is still small.
func TestRandomFaults(t *testing.T) {
	c, rng := newCluster(t), rand.New(rand.NewPCG(*seed, 0))
	t.Log("seed", *seed)
	nodes := make([]*node, 5)
	for i := range nodes {
		nodes[i] = c.start(brief)
	}
	var background sync.WaitGroup
	for step := range *faults {
		i := rng.IntN(len(nodes))
		n, pause := nodes[i], time.Duration(rng.Int64N(int64(2*brief)))
		switch rng.IntN(6) {
		case 0:
			background.Go(n.Close)
			nodes[i] = c.start(brief)
		case 1:
			background.Go(func() { _ = n.Leave(t.Context()) })
			nodes[i] = c.start(brief)
		case 2: // a freeze, at some call to come
			var left atomic.Int32
			left.Store(rng.Int32N(20))
			_, thaw := n.holdBefore(t, func(string, string) bool { return left.Add(-1) < 0 })
			background.Go(func() { time.Sleep(pause); thaw() })
		case 3: // calls fail, before or after their work
			end := time.Now().Add(pause)
			n.setFaults(func(op, _ string, call func() error) error {
				switch dice := rand.IntN(20); {
				case time.Now().After(end) || dice > 1:
					return call()
				case dice == 0 && op != "open":
					_ = call()
				}
				return unix.EIO
			})
		case 4:
			background.Go(func() { _ = n.Publish(t.Context(), n.State().Self, func(note *Note) { note.HasClaims = true }) })
		case 5:
			background.Go(func() {
				for round := range keptEpochs {
					_ = n.Object(t.Context(), fmt.Sprint(step, round))
				}
			})
		}
		time.Sleep(time.Duration(rng.Int64N(int64(brief / 10))))
	}
	background.Wait()
	for _, n := range nodes {
		n.setFaults(nil)
	}
	c.agree(nodes...)
	for round := 0; len(c.files("")) > 2*keptEpochs+2+len(nodes); round++ {
		if _ = nodes[0].Object(t.Context(), fmt.Sprint(round)); round == 100 {
			t.Fatalf("the directory holds %q", c.files(""))
		}
	}
}

func TestAnotherKeyNeitherJoinsNorForges(t *testing.T) {
	c := newCluster(t)
	ours := c.join(never)
	ownDir := filepath.Dir(c.files(firstLink)[0])
	theirs, err := Open(Config{Dir: c.dir, Key: []byte("another key"), Lease: never, Address: "theirs"})
	ok(t, err)
	defer theirs.Close()
	ok(t, errors.Join(theirs.Object(t.Context(), ""), theirs.Object(t.Context(), "a second epoch")))
	v := c.agree(ours)
	if other := theirs.State().View; v.Epoch != 1 || len(other.Members) != 1 {
		t.Fatalf("the views are %+v and %+v", v, other)
	}

	_, base, _ := ours.known()
	chain, forged, _ := theirs.known()
	name := forged.tag.name(epochPrefix)
	ok(t, errors.Join(os.Link(chain.path+"/"+name, ownDir+"/"+name), os.Symlink(name, ownDir+"/"+base.tag.link())))
	if err := ours.Look(t.Context()); err == nil || !strings.Contains(err.Error(), "not written with this key") || ours.State().View.Epoch != 1 {
		t.Errorf("a forged epoch gives %v and %+v", err, ours.State().View)
	}
}

func TestOpenSaysWhyANodeMustWorkAlone(t *testing.T) {
	answer := func(op string, err error) interceptor {
		return func(called, _ string, call func() error) error {
			if called != op {
				return call()
			}
			if err == nil {
				_ = call()
			}
			return err
		}
	}
	type setUp struct {
		prepare   func(dir string) error
		intercept interceptor
	}
	cases := map[string]setUp{
		"is not a directory":       {prepare: func(dir string) error { return os.Symlink(".", dir) }},
		"holds other files":        {prepare: func(dir string) error { return os.MkdirAll(dir+"/results", 0o755) }},
		`has format "2"`:           {prepare: func(dir string) error { return errors.Join(os.Mkdir(dir, 0o700), os.Symlink("2", dir+"/format")) }},
		"read-only file system":    {intercept: answer("mkdir", unix.EROFS)},
		"operation not permitted":  {intercept: answer("create", unix.EPERM)},
		"although the name exists": {intercept: answer("create", nil)},
	}
	if os.Geteuid() == 0 {
		cases["belongs to user 12"] = setUp{prepare: func(dir string) error { return errors.Join(os.Mkdir(dir, 0o777), os.Chown(dir, 12, 12)) }}
	}
	for want, c := range cases {
		dir := t.TempDir() + "/state"
		if c.prepare != nil {
			ok(t, c.prepare(dir))
		}
		if _, err := Open(Config{Dir: dir, Key: testKey, Lease: never, intercept: c.intercept}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestStateDirectoryIsMadePrivate(t *testing.T) {
	c := newCluster(t)
	ok(t, os.Mkdir(c.dir, 0o755))
	c.open(never)
	if info, err := os.Stat(c.dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("it is %v: %v", info, err)
	}
}

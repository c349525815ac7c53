package collective_test

import (
	"os"
	"slices"
	"testing"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
)

var firstTouch = collective.Options{Placement: collective.FirstTouch}

func hoarding() *ioncache.Config { return new(caches(256, page).Plain()) }

func (c *cluster) write(member int, p []byte) {
	c.t.Helper()
	testbed.OK(c.t, testbed.Err(c.files[member].WriteAt(p, 0)))
}

func (c *cluster) reads(member int, want []byte, offset int64) {
	c.t.Helper()
	got := make([]byte, len(want))
	testbed.OK(c.t, testbed.Err(c.files[member].ReadAt(got, offset)))
	testbed.Same(c.t, "the read", got, want)
}

func TestAPageStaysWhereItIsFirstUsedUntilAnotherUsesItTwice(t *testing.T) {
	c, want := newCluster(t, 3, 1, hoarding()).open(firstTouch), testbed.Noise(1, page)
	heldBy := func(owner int) {
		t.Helper()
		for member, cl := range c.clients {
			if s := cl.Stats(); (s.Used == 1) != (member == owner) || s.Used > 1 {
				t.Fatalf("member %d has %d pages", member, s.Used)
			}
		}
	}
	c.write(2, want)
	for _, member := range []int{1, 0, 1, 2, 1} {
		c.reads(member, want, 0)
		heldBy(2)
	}
	c.reads(1, want, 0)
	heldBy(1)
	before := c.files[1].Stats()
	if c.reads(1, want, 0); c.files[1].Stats() != before || before.Migrations != 1 {
		t.Errorf("a use at home took the counters from %+v to %+v", before, c.files[1].Stats())
	}
	if calls := slices.Concat(c.tap.Calls("Read"), c.tap.Calls("Write")); len(calls) > 0 {
		t.Errorf("the back end saw %v", calls)
	}
	c.all(closeFile)
	testbed.Holds(t, c.path(), want)
}

// Without a cache on the members, every byte is on an I/O node, whose blocks have four pages.
func TestNoCopyStaysBehindWhenAPageChangesPset(t *testing.T) {
	c := newClusterOf(t, 2, 2, nil, new(caches(64, 4*page).Plain()))
	file := testbed.Noise(1, 2*page)
	testbed.OK(t, os.WriteFile(c.path(), file, 0o600))
	c.open(collective.Options{Placement: collective.FirstTouch, Block: page})
	c.reads(1, file[page:], page) // which brings the first page to that I/O node too
	for round := range uint64(4) {
		from, to := int(round%2), int(1-round%2)
		copy(file, testbed.Noise(round+2, page))
		c.write(from, file[:page])
		for range 3 {
			c.reads(to, file[:page], 0)
		}
		if dirty := c.nodes[from].Status().Cache.Held; dirty > 0 || c.files[to].Stats().Migrations != round/2+1 {
			t.Errorf("%d blocks stay dirty after %d migrations", dirty, c.files[to].Stats().Migrations)
		}
		testbed.Holds(t, c.path(), file)
	}
	c.all(closeFile)
}

func TestCloseGathersNeighboursSoThatTheyLeaveTogether(t *testing.T) {
	const members, pages = 4, 64
	c, want := newClusterOf(t, members, 2, hoarding(), nil).open(firstTouch), testbed.Noise(1, pages*page)
	c.all(func(member int, f *collective.File) error {
		return f.Write(partOf(interleaved(member, members, page), want))
	})
	c.all(closeFile)
	testbed.Holds(t, c.path(), want)
	writes := c.tap.Calls("Write")
	if len(writes) > pages/2 || slices.ContainsFunc(writes, func(w testbed.Call) bool { return len(w.Extents) > 1 }) {
		t.Errorf("%d pages left in %d writes: %v", pages, len(writes), writes)
	}
}

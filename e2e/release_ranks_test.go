package e2e

// Where I/O nodes cannot know of every rank, they must keep the first release's promise to ranks.

import (
	"testing"
	"time"
)

func startReleasedHistory(t *testing.T, back string) *history {
	return startHistory(t, historyOptions{seed: *seed, beat: 50 * time.Millisecond, back: back, asReleased: true})
}

// The released mount arrives while the others have cached writes.
func TestReleaseMixesAmongRanks(t *testing.T) {
	released, _ := versions(t)
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	p := startPsets(t, root, root, 3*time.Second)
	h := startReleasedHistory(t, root)
	for i := range 2 {
		h.join(i, mount(t, p.addresses(i), patientMount...).dir, mpiRank)
	}
	h.advance(10)
	h.note("the released mount starts")
	h.join(2, released.mount(t, p.addresses(0), patientMount...).dir, mpiRank)
	h.advance(unlessShort[int64](30, 10))
	h.verify()
}

func TestRanksShareFilesUnderAnUnwritableRoot(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	t.Setenv("IOFWD_KEY", sharedDir(t)+"/key") // where the daemons' user can make it
	root := openTempDir(t)
	nodes := []*daemon{serveUnder(t, as(alice, ""), root), serveUnder(t, as(alice, ""), root)}
	h := startReleasedHistory(t, root)
	for i := range historyMounts {
		h.join(i, mount(t, nodes[i%2].addr, patientMount...).dir, mpiRank)
	}
	h.advance(unlessShort[int64](30, 10))
	h.verify()
	if m := nodes[0].status().Membership; m.Count > 0 || m.Alone+m.Trouble == "" {
		t.Errorf("the daemon does not say that it works alone: %+v", m)
	}
}

// An old daemon cannot be detected, so new ones work alone until none is left. Then all are restarted together.
func TestReleaseIsUpgradedUnderRanks(t *testing.T) {
	released, today := versions(t)
	if !withFUSE(t) {
		return
	}
	const lease = "--lease=3s"
	root := t.TempDir()
	p := &psets{nodes: []*daemon{released.serve(t, root, lease), released.serve(t, root, lease)}}
	h := startReleasedHistory(t, root)
	for i := range historyMounts {
		h.join(i, mount(t, p.addresses(i), patientMount...).dir, mpiRank)
	}
	replace := func(nodes []int, flags ...string) {
		h.note("nodes ", nodes, " are replaced by today's, with the flags ", flags)
		for _, i := range nodes {
			p.nodes[i].stop()
		}
		for _, i := range nodes {
			p.nodes[i] = today.serve(t, root, append(flags, lease, "--listen", p.nodes[i].addr)...)
		}
		// Mounts stay on the node that they have failed over to, so a new one makes sure that this node is used.
		h.join(nodes[0], mount(t, p.addresses(nodes[0]), patientMount...).dir, mpiRank)
		h.advance(unlessShort[int64](10, 4))
	}
	h.advance(4)
	replace([]int{0}, "--state=none")
	replace([]int{1}, "--state=none")
	replace([]int{0, 1})
	awaitEachOther(t, p.nodes...)
	h.advance(4)
	h.verify()
}

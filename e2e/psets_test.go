package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/keyfile"
	"github.com/iofwd/iofwd/internal/testbed"
)

// psets are I/O nodes on one back end. They reach each other through proxies, while their clients reach them
// directly. A test that uses them must be isolated, because they have fixed ports.
type psets struct {
	t     *testing.T
	lease time.Duration
	nodes []*daemon
	links []*testbed.Proxy // to each node
}

var portsTaken atomic.Int32

// startPsets starts two nodes, and takes the back end as each has it.
func startPsets(t *testing.T, first, second string, lease time.Duration) *psets {
	return startPsetsOn(t, []string{first, second}, lease)
}

// startPsetsOn starts a node on each root.
func startPsetsOn(t *testing.T, roots []string, lease time.Duration, flags ...string) *psets {
	p := &psets{t: t, lease: lease}
	for _, root := range roots {
		address := fmt.Sprint("127.0.0.1:", 7600+portsTaken.Add(1))
		link := testbed.NewProxy(t, address)
		node := serve(t, root, append([]string{"--listen", address, "--advertise", link.Addr(), "--lease", lease.String()}, flags...)...)
		p.nodes, p.links = append(p.nodes, node), append(p.links, link)
	}
	awaitEachOther(t, p.nodes...)
	return p
}

// addresses returns --ion for a mount that belongs to one pset, and fails over to the others.
func (p *psets) addresses(pset int) string {
	var list []string
	for i := range p.nodes {
		list = append(list, p.nodes[(pset+i)%len(p.nodes)].addr)
	}
	return strings.Join(list, ",")
}

// patientMount are the flags of a small mount that outwaits every fault.
var patientMount = []string{"--cache=16M", "--timeout=" + patience.String()}

// patiently waits for what may take several leases, and asks seldom.
func patiently(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (d *daemon) membership() *ion.Membership { return d.cheapStatus().Membership }

// cheapStatus starts no process, so that it can be asked often. It outwaits the moment in which a daemon that has lost
// its place refuses sessions.
func (d *daemon) cheapStatus() (s ion.Status) {
	d.t.Helper()
	ctx, cancel := context.WithTimeout(d.t.Context(), patience)
	defer cancel()
	var c *forward.Client
	patiently(d.t, "the daemon at "+d.addr+" takes a session", func() bool {
		c, _ = forward.Dial(ctx, forward.ClientOptions{Addresses: []string{d.addr}, Key: testbed.Must(keyfile.Load(""))})
		return c != nil
	})
	defer c.Close()
	text, err := c.Status(ctx)
	testbed.OK(d.t, err)
	testbed.OK(d.t, json.Unmarshal(text, &s))
	return s
}

// awaitEachOther waits until the daemons, and no others, are the members of one epoch, and none objects to sharing.
func awaitEachOther(t *testing.T, daemons ...*daemon) {
	t.Helper()
	objects := func(m ion.MemberStatus) bool { return m.Objection != "" }
	patiently(t, "no member objects", func() bool { return !slices.ContainsFunc(agreeOnMembers(t, daemons...).Members, objects) })
}

// A fault strikes one of the nodes, and is over when strike returns. To call outlast is to wait until every
// process of the test has got on in spite of the fault.
type fault struct {
	name   string
	strike func(p *psets, victim *daemon, rng *rand.Rand, outlast func())
}

var (
	crash = fault{"killed and restarted at once", func(_ *psets, d *daemon, _ *rand.Rand, _ func()) { d.restart() }}

	death = fault{"killed and restarted later", func(_ *psets, d *daemon, _ *rand.Rand, outlast func()) {
		d.kill()
		outlast()
		d.start()
	}}

	orderlyRestart = fault{"stopped with SIGTERM and restarted", func(_ *psets, d *daemon, _ *rand.Rand, _ func()) {
		d.stop()
		d.start()
	}}

	shortFreeze = fault{"frozen for less than a lease", func(p *psets, d *daemon, rng *rand.Rand, _ func()) {
		d.signal(syscall.SIGSTOP)
		defer d.signal(syscall.SIGCONT)
		p.sleep(rng, 0.2, 0.95)
	}}

	// The node thaws while the others wait for it or take over, or when they have done so.
	longFreeze = fault{"frozen for more than a lease", func(p *psets, d *daemon, rng *rand.Rand, outlast func()) {
		d.signal(syscall.SIGSTOP)
		defer d.signal(syscall.SIGCONT)
		if p.sleep(rng, 1.05, 2.5); !*full || rng.IntN(2) == 0 {
			outlast()
		}
	}}

	// No node can call another. In the long form, a partition may end before anyone has noticed it, or stop only the
	// calls to the victim.
	partition = fault{"cut off from the other nodes", func(p *psets, d *daemon, rng *rand.Rand, outlast func()) {
		oneWay := *full && rng.IntN(4) == 0
		for i, link := range p.links {
			if !oneWay || p.nodes[i] == d {
				link.Darken()
				defer link.Mend()
			}
		}
		if p.sleep(rng, 0.2, 1.5); !*full || rng.IntN(3) > 0 {
			outlast()
		}
	}}
)

// sleep takes a random time between two numbers of leases.
func (p *psets) sleep(rng *rand.Rand, least, most float64) {
	time.Sleep(time.Duration((least + (most-least)*rng.Float64()) * float64(p.lease)))
}

// stop ends the daemon with SIGTERM, at which it must store everything.
func (d *daemon) stop() {
	d.t.Helper()
	d.signal(syscall.SIGTERM)
	if !d.endsWithin(patience) || d.wait() != 0 {
		d.t.Fatalf("after SIGTERM, the daemon at %s has failed or lives on", d.addr)
	}
}

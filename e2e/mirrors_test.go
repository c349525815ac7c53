package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// overwriteAcross has a fault strike while the first node has a file's bytes unstored. A job in the third pset then
// overwrites them on the back end. Ending the fault returns the nodes that run from then on.
func overwriteAcross(t *testing.T, strike func(*campaign) (end func() []*daemon)) {
	const name, size = "checkpoint", 50_000
	c, w := startCampaign(t, *seed, 3*time.Second, time.Second), startWriter(t)
	var partner int
	patiently(t, "the file is mirrored and not stored", func() (atRisk bool) {
		first, second := c.plan(name, 0, size)
		c.runJob(w, 0, first, second)
		partner, atRisk = c.atRisk(name, 0)
		return atRisk
	})
	end := strike(c)
	first, second := c.plan(name, 0, size)
	third := 3 - partner // on the partner itself, the open would wait until its copies are gone
	c.runJob(w, third, first, second)
	c.checkContents(third, name)
	testbed.Holds(t, c.root+"/"+name, c.files[name].data)

	running := end()
	awaitEachOther(t, running...)
	c.checkBackEnd(running...)
	for pset, d := range c.nodes {
		if !d.ended() {
			c.checkContents(pset, name)
		}
	}
	for _, d := range running { // this would store whatever they have left
		d.stop()
	}
	c.checkBackEnd()
}

func TestOldMirroredBytesDoNotReplaceNewerOnes(t *testing.T) {
	testbed.Lengthy(t)
	if !withFUSE(t) {
		return
	}
	sideBySide(t, map[string]func(*testing.T){
		"frozen owner": func(t *testing.T) {
			overwriteAcross(t, func(c *campaign) func() []*daemon {
				c.nodes[0].signal(syscall.SIGSTOP)
				return func() []*daemon {
					c.nodes[0].signal(syscall.SIGCONT)
					return c.nodes
				}
			})
		},
		// The partner never hears that its copies are stored, and then loses the owner.
		"partition": func(t *testing.T) {
			overwriteAcross(t, func(c *campaign) func() []*daemon {
				for _, link := range c.links {
					link.Darken()
				}
				return func() []*daemon {
					c.nodes[0].kill()
					for _, link := range c.links {
						link.Mend()
					}
					return c.nodes[1:]
				}
			})
		},
	})
}

// outlastFullBackEnd has a user close a file for which there is no room. The state directory is on the same file system.
func outlastFullBackEnd(t *testing.T, ownerDies bool) {
	const name, cause = "/checkpoint", "no space left on device"
	root, source, data := t.TempDir(), openTempDir(t)+"/source", testbed.Noise(*seed, 100_000)
	testbed.OK(t, errors.Join(os.WriteFile(source, data, 0o644), syscall.Mount("tmpfs", root, "tmpfs", 0, "size=1m,mode=1777")))
	t.Cleanup(func() { _ = syscall.Unmount(root, syscall.MNT_DETACH) })
	p := startPsetsOn(t, []string{root, root}, 10*time.Second, "--metrics=127.0.0.1:0") // a member that lost its place could not rejoin
	owner, partner := p.nodes[0], p.nodes[1]
	health := func(d *daemon) (int, string) { return fetch("http://" + d.await(`metrics=(\S+)`)[1] + "/healthz") }
	namesBoth := func(text string) bool { return strings.Contains(text, name) && strings.Contains(text, cause) }

	w := startWriter(t)
	w.boot(p, 0)
	wantError(t, "filling the back end", os.WriteFile(root+"/filler", make([]byte, 1<<20+1), 0o644), syscall.ENOSPC)
	patiently(t, "a close is mirrored", func() bool { // one is not if the partner is slow to answer, and then it fails
		_ = os.Remove(w.dir + name)
		return command(t, as(alice, "", "dd", "if="+source, "of="+w.dir+name, "bs=1M")...).Run() == nil
	})
	testbed.OK(t, w.switchOff())

	owner.await("mirrored bytes cannot be stored.*path=" + name + ".*" + cause)
	for until := time.Now().Add(map[bool]time.Duration{false: 2 * time.Second, true: time.Minute}[*full]); ; time.Sleep(2 * time.Second) {
		if status, text := health(owner); status != http.StatusServiceUnavailable || !namesBoth(text) {
			t.Fatalf("/healthz answers %d: %s", status, text)
		}
		for _, d := range p.nodes {
			if out, err := command(t, "iofwd", "drain", "--ion", d.addr).CombinedOutput(); err == nil || !namesBoth(string(out)) {
				t.Fatalf("a drain of %s ends with %v: %s", d.addr, err, out)
			}
		}
		if time.Now().After(until) {
			break
		}
	}

	running := p.nodes
	if ownerDies { // the partner takes over only once there is room for a new epoch
		owner.kill()
		running = []*daemon{partner}
	}
	// The kernel clears this bit when a user writes, but not when root does.
	testbed.OK(t, errors.Join(os.Chmod(root+name, os.ModeSetuid|0o755), os.Remove(root+"/filler")))
	awaitStored(t, running...)
	testbed.Holds(t, root+name, data)
	if ownedBy(t, root+name, alice, alice); stat(t, root+name).Mode&syscall.S_ISUID != 0 {
		t.Error("the bytes were written as root")
	}
	run(t, "iofwd", "drain", "--ion", running[0].addr)
	patiently(t, "the node is healthy", func() bool {
		status, _ := health(running[0])
		return status == http.StatusOK
	})
}

func TestMirroredBytesOutlastAFullBackEnd(t *testing.T) {
	need(t, "setpriv")
	if !withFUSE(t) {
		return
	}
	tests := map[string]func(*testing.T){"the owner dies": func(t *testing.T) { outlastFullBackEnd(t, true) }}
	if !testing.Short() {
		tests["both nodes stay"] = func(t *testing.T) { outlastFullBackEnd(t, false) }
	}
	sideBySide(t, tests)
}

func TestRestartingAllNodesInTurnFailsNoMirroredWriter(t *testing.T) {
	testbed.Lengthy(t)
	if !withFUSE(t) {
		return
	}
	root, w := t.TempDir(), startWriter(t)
	p := startPsetsOn(t, []string{root, root, root}, 3*time.Second, "--emulate=bgp,servers=64,latency=300ms")
	w.boot(p, 0)

	// Each step writes a file, and adds a record to one that stays open.
	const journal = "journal"
	contents := func(step int64) []byte { return testbed.Noise(uint64(step), 20_000) }
	record := func(step int64) []byte { return fmt.Appendf(nil, "%9d\n", step) }
	var steps atomic.Int64
	var stop atomic.Bool
	var running sync.WaitGroup
	w.do(fileCall{Op: "open", Name: journal, Flag: os.O_WRONLY | os.O_CREATE})
	running.Go(func() {
		for step := int64(0); !stop.Load(); step = steps.Add(1) {
			first, second := inTwoParts(fmt.Sprint(step), os.O_EXCL, contents(step))
			note := []fileCall{{Op: "write", Name: journal, Data: record(step), Offset: 10 * step}, {Op: "flush", Name: journal}}
			if err := w.tryAll(slices.Concat(first, note, second)...); err != nil {
				t.Error(err)
				return
			}
			time.Sleep(100 * time.Millisecond)
		}
	})
	finish := func() {
		stop.Store(true)
		running.Wait()
	}
	defer finish()

	for _, d := range p.nodes {
		goal := steps.Load() + 3
		patiently(t, "the writer has got on, and has bytes that are not stored", func() bool {
			return t.Failed() || steps.Load() >= goal && slices.ContainsFunc(p.nodes, func(d *daemon) bool { return d.mirrors().CopyBytes > 0 })
		})
		orderlyRestart.strike(p, d, nil, nil)
		awaitEachOther(t, p.nodes...)
	}
	finish()
	testbed.OK(t, errors.Join(w.tryAll(fileCall{Op: "close", Name: journal}), w.switchOff()))
	awaitStored(t, p.nodes...)
	var records []byte
	for step := range steps.Load() {
		testbed.Holds(t, fmt.Sprint(root, "/", step), contents(step))
		records = append(records, record(step)...)
	}
	testbed.Holds(t, root+"/"+journal, records)
}

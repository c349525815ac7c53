package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
)

// A heldPair is two I/O nodes in this process, whose back end takes no write until release is called.
type heldPair struct {
	*testbed.Cluster
	t       *testing.T
	tap     testbed.Tap
	release func()
}

// holdPair sets variables, so the test must be isolated. Only other processes may touch a mount of it.
func holdPair(t *testing.T) *heldPair {
	p, key := &heldPair{t: t}, t.TempDir()+"/key"
	testbed.OK(t, os.WriteFile(key, testbed.Key, 0o600))
	t.Setenv("IOFWD_KEY", key)
	p.Cluster = testbed.StartCluster(t, 2, ion.Config{Wrap: p.tap.Wrap, Server: testbed.PatientServer})
	p.release = p.tap.Hold("Write")
	t.Cleanup(p.release)
	return p
}

func (p *heldPair) node(i int) *daemon { return &daemon{addr: p.Nodes[i].Addr()} }

func (p *heldPair) begin(args ...string) *process { return start(p.t, command(p.t, args...)) }

// endsWell fails the test unless a process ends, with the status 0.
func (p *heldPair) endsWell(process *process) {
	p.t.Helper()
	testbed.Eventually(p.t, strings.Join(process.cmd.Args, " ")+" ends", process.ended)
	if status := process.wait(); status != 0 {
		p.t.Fatalf("%s: status %d: %s", process.cmd.Args, status, process.log.String())
	}
}

func TestCommandsEndWithoutTheBackEndAndDrainsWaitForIt(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	p, local, want := holdPair(t), t.TempDir(), testbed.Noise(1, 600<<10)
	testbed.OK(t, os.WriteFile(local+"/f", want, 0o640))
	p.endsWell(p.begin(p.node(0).cn("cp", "-rp", "--close=mirrored", local, "iofwd:/copied")...))
	p.endsWell(p.begin(p.node(1).cn("mv", "/copied/f", "/moved")...))

	t.Setenv("IOFWD_CLOSE", "mirrored")
	stopped, drained := mount(t, p.node(0).addr, "--cache=256K"), mount(t, p.node(1).addr, "--cache=0")
	p.endsWell(p.begin("sh", "-ec", `cd $0; cp -p $1 new; mv new saved; chmod 600 saved; touch -c saved; ls -l; cp $1 old; rm old
		PMI_RANK=0 cp $1 ranked; cp $1 $2/drained`, stopped.dir, local+"/f", drained.dir))
	stopped.signal(syscall.SIGTERM)
	if p.endsWell(stopped.process); !strings.Contains(stopped.log.String(), "or mirrored on two I/O nodes") {
		t.Errorf("the mount has said %s", stopped.log.String())
	}

	waiting := []*process{
		p.begin("dd", "if="+local+"/f", "of="+drained.dir+"/fsync", "bs=1M", "conv=fsync"),
		p.begin("dd", "if="+local+"/f", "of="+drained.dir+"/osync", "bs=1M", "oflag=sync"),
		p.begin("cnclient", "drain", drained.dir), p.begin("iofwd", "drain", "--ion", p.node(0).addr),
	}
	for _, drain := range waiting[2:] {
		drain.await(`draining: \S+ left`)
	}
	for _, w := range waiting {
		if w.ended() {
			t.Errorf("%s has not waited for the back end", w.cmd.Args)
		}
	}
	p.release()
	for _, w := range waiting {
		p.endsWell(w)
	}
	for _, name := range []string{"moved", "saved", "ranked", "drained", "fsync", "osync"} {
		testbed.Holds(t, p.Root+"/"+name, want)
	}

	p.tap.Fail("Write", syscall.ENOSPC)
	p.endsWell(p.begin("sh", "-c", `echo a > $0/full`, drained.dir))
	refused(t, "full", "cnclient", "drain", drained.dir)
	p.tap.Set(nil)
	testbed.Eventually(t, "a drain succeeds", func() bool { return command(t, "cnclient", "drain").Run() == nil })
	testbed.Holds(t, p.Root+"/full", []byte("a\n"))
}

func TestEachJobClosesInItsOwnWay(t *testing.T) {
	if !isolated(t) {
		return
	}
	program, p := mpich.compile(t, "checks.c"), holdPair(t)
	job := func(mode, check, name string, nodes ...*daemon) *process {
		return p.begin(withVariable("IOFWD_CLOSE", mode, mpich.launch(2, fast(nodes, program, check, "iofwd:/"+name)...))...)
	}
	refused(t, "must be sync, mirrored or behind", "cnclient", "run", "--close=mirror", "true")
	p.endsWell(job("mirrored", "closed", "two-agents", p.node(0), p.node(1)))

	plain, mirroring := p.begin(p.node(0).cn("agent", "--cache=1M")...), p.begin(p.node(1).cn("agent", "--cache=1M", "--close=mirrored")...)
	plain.await("msg=serving")
	mirroring.await("msg=serving")
	p.endsWell(job("mirrored", "unclosed", "left-open", p.node(0)))
	plain.signal(syscall.SIGTERM)
	p.endsWell(plain)

	p.release()
	p.endsWell(p.begin("iofwd", "drain", "--ion", p.node(1).addr))
	before := p.Nodes[1].Status().Mirrors.StoredBytes
	p.endsWell(job("sync", "closed", "stored", p.node(1)))
	for _, name := range []string{"two-agents", "left-open", "stored"} {
		testbed.Holds(t, p.Root+"/"+name, counting(3<<20))
	}
	if after := p.Nodes[1].Status().Mirrors.StoredBytes; after != before {
		t.Errorf("%d bytes of a job that has not asked for it were mirrored", after-before)
	}
}

func TestARefusedFileIsShownAndCanBeGivenUp(t *testing.T) {
	if !isolated(t) {
		return
	}
	root, local := t.TempDir(), t.TempDir()+"/big"
	testbed.OK(t, syscall.Mount("tmpfs", root, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { testbed.OK(t, syscall.Unmount(root, syscall.MNT_DETACH)) })
	state := "--state=" + t.TempDir() + "/state"
	owner, partner := serve(t, root, state, "--metrics=:0"), serve(t, root, state)
	agreeOnMembers(t, owner, partner)
	writeNoise(t, root+"/filler", 1)
	testbed.OK(t, os.WriteFile(local, make([]byte, 64<<10), 0o600))
	run(t, owner.cn("cp", "--close=mirrored", local, "iofwd:/big")...)
	refused(t, "no space left", "iofwd", "drain", "--ion", partner.addr)

	_, metrics := fetch("http://" + owner.await(`metrics=(\S+)`)[1] + "/metrics")
	for text, wants := range map[string][]string{
		run(t, "iofwd", "status", "--ion", owner.addr):                                {"64KiB in 1 files not yet stored", partner.addr + "; 0 takeovers", "big, 64KiB: ", "no space left", "0 claims"},
		run(t, "iofwd", "top", "--count=1", "--interval=10ms", "--ion", partner.addr): {"64KiB of copies", "0 recalls"},
		metrics: {"iofwd_mirror_bytes 65536\n", "iofwd_mirror_refused_files 1\n", "iofwd_mirror_partner 1\n", "iofwd_sharing_claims 0\n"},
	} {
		for _, want := range wants {
			if !strings.Contains(text, want) {
				t.Errorf("%q is missing from\n%s", want, text)
			}
		}
	}

	giveUp := func(d *daemon, args ...string) []string {
		return append([]string{"iofwd", "giveup", "--ion", d.addr}, args...)
	}
	refused(t, "too few arguments", giveUp(owner)...)
	refused(t, "starts at the exported directory", giveUp(owner, root+"/big")...)
	refused(t, "no mirrored bytes", giveUp(owner, "filler")...)
	refused(t, "works alone", giveUp(serve(t, t.TempDir(), "--state=none"), "big")...)
	refused(t, "site key", giveUp(owner, "--key", userKey(t, "1234:1234"), "big")...)
	run(t, giveUp(partner, "iofwd:/big")...)
	run(t, "iofwd", "drain", "--ion", owner.addr)
	if owner.terminate() != 0 || partner.terminate() != 0 {
		t.Error("the daemons do not stop cleanly")
	}
}

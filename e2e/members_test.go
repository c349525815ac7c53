package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/internal/testbed/imitation"
)

// agreeOnMembers waits until the daemons are the members, and all of them know it.
func agreeOnMembers(t *testing.T, daemons ...*daemon) (m *ion.Membership) {
	t.Helper()
	patiently(t, "the daemons agree on their membership", func() bool {
		m = daemons[0].membership()
		differs := func(d *daemon) bool {
			own := d.membership()
			return own.Self == "" || own.Epoch != m.Epoch || !slices.Equal(own.Members, m.Members)
		}
		return m.Count == len(daemons) && !slices.ContainsFunc(daemons, differs)
	})
	return m
}

func TestDaemonsFindEachOtherAndComeAndGo(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	// Under a lease of an hour, only leaving or a restart can remove a member.
	first, second := serve(t, root, "--lease=2s", "--metrics=127.0.0.1:0"), serve(t, root, "--lease=2s")
	patient := serveUnder(t, []string{"env", "IOFWD_ADVERTISE=localhost:1"}, root, "--lease=1h")
	agreeOnMembers(t, first, second, patient)
	text := run(t, "iofwd", "status", "--ion", first.addr)
	for _, want := range []string{" in epoch ", first.addr, second.addr, "localhost:1"} {
		if !strings.Contains(text, want) {
			t.Errorf("the status lacks %q:\n%s", want, text)
		}
	}
	testbed.Eventually(t, "the metrics count three members", func() bool {
		_, metrics := fetch("http://" + first.await(`metrics=(\S+)`)[1] + "/metrics")
		return strings.Contains(metrics, "\niofwd_members 3\n") && strings.Contains(metrics, "\niofwd_member 1\n")
	})
	patient.restart()
	agreeOnMembers(t, patient, first, second)
	if status := patient.terminate(); status != 0 {
		t.Errorf("exit status %d", status)
	}
	agreeOnMembers(t, first, second)

	second.signal(syscall.SIGSTOP)
	agreeOnMembers(t, first)
	second.signal(syscall.SIGCONT)
	agreeOnMembers(t, first, second)
	first.kill()
	agreeOnMembers(t, second)

	if out := run(t, second.cn("ls", "/")...); out != "" {
		t.Errorf("a client sees %q", out)
	}
	refused(t, "reserved for the I/O nodes' state", second.cn("mkdir", ".iofwd")...)
}

func worksAlone(t *testing.T, d *daemon, why string) {
	t.Helper()
	line := regexp.MustCompile(`working alone.*` + regexp.QuoteMeta(why))
	if len(line.FindAllString(d.log.String(), -1)) != 1 || !strings.Contains(run(t, "iofwd", "status", "--ion", d.addr), why) {
		t.Errorf("its log or status does not say %q: %s", why, d.log.String())
	}
}

func TestADaemonSaysWhyItWorksAlone(t *testing.T) {
	t.Parallel()
	root, config := t.TempDir(), t.TempDir()+"/config.toml"
	put(t, config, "[serve]\nstate = \"none\"\n")
	alone := serve(t, root, "--config", config)
	worksAlone(t, alone, "--state none")
	worksAlone(t, serve(t, root, "--read-only"), "read-only")
	if left := testbed.Must(os.ReadDir(root)); len(left) > 0 {
		t.Errorf("they have made %v", left)
	}

	elsewhere := serve(t, root, "--state", root+"/state")
	agreeOnMembers(t, elsewhere)
	if out := run(t, elsewhere.cn("ls", "/")...) + run(t, alone.cn("ls", "state")...); out != "format\n" {
		t.Errorf("clients see %q", out)
	}
	shell(t, root, "mkdir .iofwd; ln -s 2 .iofwd/format")
	worksAlone(t, serve(t, root), "knows only format 1")
}

// outlivesAMember takes the back end as each of two I/O nodes has it. The first daemon has looked for the next
// epoch, in vain, before the second makes it.
func outlivesAMember(t *testing.T, first, second string) {
	one := serve(t, first, "--lease=2s")
	agreeOnMembers(t, one)
	other := serve(t, second, "--lease=2s")
	before := agreeOnMembers(t, one, other)
	if *full { // heartbeats that only a cache hides would cost a member its place
		time.Sleep(6 * time.Second)
		if after := agreeOnMembers(t, one, other); after.Epoch != before.Epoch {
			t.Errorf("idle members went from epoch %d to %d", before.Epoch, after.Epoch)
		}
	}
	other.kill()
	agreeOnMembers(t, one)
}

func TestMembershipOnEachProfile(t *testing.T) {
	testbed.Lengthy(t)
	onEachProfile(t, func(t *testing.T, p imitation.Profile, first, second string) {
		switch {
		case p.MadeUpInodes:
			worksAlone(t, serve(t, first), "makes up its own inode numbers")
		case p.CacheTime > 0 || *full:
			outlivesAMember(t, first, second)
		default:
			t.Skip("it runs with -full")
		}
	})
}

func TestMembershipOnMooseFSAndGlusterFS(t *testing.T) {
	if !*full {
		t.Skip("it runs with -full")
	}
	need(t, "mfsmaster", "mfschunkserver", "mfsmount", "glusterd", "gluster", "glusterfs")
	if withFUSE(t) {
		for _, client := range [][]string{mooseFS(t, t.TempDir()), glusterFS(t, t.TempDir(), true)} {
			outlivesAMember(t, mountPeer(t, client).dir, mountPeer(t, client).dir)
		}
	}
}

// callsOn counts a daemon's system calls on a directory and all below it, for a while.
func callsOn(t *testing.T, d *daemon, dir string) (rate func() float64) {
	log := t.TempDir() + "/calls"
	tracer := start(t, command(t, "strace", "-f", "-y", "-o", log, "-p", fmt.Sprint(d.cmd.Process.Pid)))
	began := time.Now() // early, so a late start can only lower the rate
	if tracer.await("attached") == nil {
		t.Fatalf("strace says: %s", tracer.log.String())
	}
	return func() float64 {
		tracer.terminate()
		calls := regexp.MustCompile(`(?m)^\d+ +\w+\(.*`+regexp.QuoteMeta(dir)).FindAll(testbed.Must(os.ReadFile(log)), -1)
		return float64(len(calls)) / time.Since(began).Seconds()
	}
}

// Each daemon has a network namespace and a host name of its own, and the default lease.
func TestManyDaemonsAgreeAndAreQuiet(t *testing.T) {
	need(t, "strace", "nsenter")
	if testbed.Lengthy(t); !isolated(t) {
		return
	}
	count, root := 4, t.TempDir()
	if *full {
		count = 64
	}
	var names []string
	for i := range count {
		names = append(names, fmt.Sprint("ion", i))
	}
	hosts(t, names...)
	run(t, "ip", "address", "add", "192.0.2.254/24", "dev", "br0")
	run(t, "iofwd", "key")
	daemons, began := make([]*daemon, count), time.Now()
	for i, name := range names { // all at once
		line := on(name, "iofwd", "serve", "--root", root, "--listen=0.0.0.0:7600", "--cache=0")
		daemons[i] = &daemon{process: start(t, command(t, line...)), addr: name}
	}
	for _, d := range daemons {
		d.await("msg=serving")
	}
	m := agreeOnMembers(t, daemons...)
	t.Logf("%d daemons agree on epoch %d after %v", count, m.Epoch, time.Since(began))
	if len(m.Members) != count || m.Members[0].Address != "ion0.example.org:7600" {
		t.Errorf("the members are %v", m.Members)
	}
	// A busy machine makes heartbeats late, and then members are right to read more of them.
	if !*full {
		return
	}
	var rates []func() float64
	for _, d := range daemons {
		rates = append(rates, callsOn(t, d, root))
	}
	time.Sleep(20 * time.Second)
	var perSecond []float64
	for _, rate := range rates {
		perSecond = append(perSecond, rate())
	}
	least, most := slices.Min(perSecond), slices.Max(perSecond)
	if t.Logf("each makes %.2f to %.2f calls a second on the back end", least, most); least == 0 || most > 5 {
		t.Error("that should be up to 5")
	}
	began = time.Now()
	for _, d := range daemons[1:] {
		d.signal(syscall.SIGKILL)
	}
	agreeOnMembers(t, daemons[0])
	t.Logf("the last has removed all the others after %v", time.Since(began))
}

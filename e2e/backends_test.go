package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/probe"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/internal/testbed/imitation"
	"github.com/iofwd/iofwd/zoidfs"
)

// copiesAndFailsOver takes a file system as each of two I/O nodes has it, and a tree to copy.
func copiesAndFailsOver(t *testing.T, first, second, tree string) {
	a, b := serve(t, first, "--lease=2s"), serve(t, second, "--lease=2s")
	m, out := mount(t, a.addr+","+b.addr), t.TempDir()
	run(t, "cp", "-r", tree, m.dir+"/tree")
	run(t, b.cn("cp", "-r", "iofwd:/tree", out+"/tree")...)
	run(t, "diff", "-r", tree, out+"/tree")
	if links := stat(t, m.dir+"/tree/"+testbed.Must(os.ReadDir(tree))[0].Name()).Nlink; links == 0 {
		t.Error("a file that has a name shows no link")
	}
	verifiedResults(t, run(t, "cnclient", "bench", "btio", "--json", "--steps=2", "--compute=0", "--variants=TP,VB-2WB",
		"--ranks=4", "--per-node=2", "--processes", "--ion", a.addr+","+b.addr), 2, 4, 2)

	// One file moves while it is open, and another takes its name. Neither may get the other's bytes.
	want := [][]byte{testbed.Noise(1, 5<<20), testbed.Noise(2, 3<<20+7)}
	testbed.OK(t, os.MkdirAll(m.dir+"/run/out", 0o755))
	var files []*os.File
	for i, data := range want {
		files = append(files, openFile(t, m.dir+"/run/out/log", os.O_CREATE|os.O_WRONLY))
		testbed.Must(files[i].Write(data[:len(data)-100]))
		if i == 0 {
			testbed.OK(t, os.Rename(m.dir+"/run/out/log", m.dir+"/run/old"))
		}
	}
	testbed.OK(t, os.Rename(m.dir+"/run", m.dir+"/done"))
	before := stat(t, m.dir+"/done/old").Ino
	a.kill()
	if after := stat(t, m.dir+"/done/old").Ino; after != before {
		t.Errorf("the inode number changed from %d to %d", before, after)
	}
	for i, name := range []string{"/done/old", "/done/out/log"} {
		testbed.OK(t, errors.Join(testbed.Err(files[i].Write(want[i][len(want[i])-100:])), files[i].Close()))
		testbed.Holds(t, second+name, want[i])
	}
	run(t, "rm", "-r", m.dir+"/tree", m.dir+"/done")
}

func TestEachProfileCopiesAndFailsOver(t *testing.T) {
	testbed.Lengthy(t)
	onEachProfile(t, func(t *testing.T, _ imitation.Profile, first, second string) {
		copiesAndFailsOver(t, first, second, "../pvfs")
	})
}

func TestAFileWhoseHandleChangesKeepsItsBytes(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	beegfs, _ := profile(t, "beegfs")
	nfs, _ := profile(t, "nfs"+imitation.MovingIdentity)
	shell(t, "/", `for root in `+beegfs+" "+nfs+`; do mkdir $root/{a,b}; touch $root/a/g; done`)
	for name, root := range map[string]string{"beegfs": beegfs, "nfs": nfs} {
		t.Run(name, func(t *testing.T) {
			c := dial(t, serve(t, root).addr)
			f := testbed.Must(c.OpenFile(t.Context(), "a/g", os.O_WRONLY, 0))
			testbed.OK(t, errors.Join(testbed.Err(f.Write([]byte("kept"))), c.Rename(t.Context(), "a/g", "b/g")))
			time.Sleep(2 * time.Second) // until the I/O node has closed what it does not need
			testbed.OK(t, f.Close())
			testbed.Holds(t, root+"/b/g", []byte("kept"))
		})
	}
}

func TestAnExclusiveCreateSurvivesAKillWithWholeSeconds(t *testing.T) {
	need(t, "strace")
	if !withFUSE(t) {
		return
	}
	first, second := profile(t, "lustre")
	slow := []string{"strace", "-DDD", "-f", "--seccomp-bpf", "-o/dev/null", "-e", "trace=utimensat", "-e", "inject=utimensat:delay_exit=500000"}
	for name, create := range map[string]func(c *client.Client, name string) error{
		"file": func(c *client.Client, name string) error {
			return testbed.Err(c.OpenFile(t.Context(), name, os.O_CREATE|os.O_EXCL, 0o644))
		},
		"directory": func(c *client.Client, name string) error { return c.Mkdir(t.Context(), name, 0o755) },
	} {
		d := serveUnder(t, slow, first, "--lease=2s")
		c, began := dial(t, d.addr+","+serve(t, second).addr), time.Now().Add(-2*time.Second)
		hasOwnTime := func(name string) bool { return stat(t, second+"/"+name).Atim.Sec >= began.Unix() }
		testbed.OK(t, create(c, name+"0"))
		testbed.Eventually(t, "the token is cleared", func() bool { return hasOwnTime(name + "0") })

		done := make(chan error)
		go func() { done <- create(c, name) }()
		testbed.Eventually(t, "it is there", func() bool { return testbed.Err(os.Stat(second+"/"+name)) == nil })
		testbed.Eventually(t, "it has the token", func() bool { return !hasOwnTime(name) })
		d.kill() // before it has answered
		if testbed.OK(t, <-done); !hasOwnTime(name) {
			t.Errorf("the %s has kept the token as its access time", name)
		}
	}
}

func TestReadingAndLockingChangeNoModeOrTime(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root := sharedDir(t)
	shell(t, root, fmt.Sprintf("echo x >f; chown %d f; chmod 444 f", alice))
	before := stat(t, root+"/f")
	p := pair{mounts: [2]string{mount(t, serve(t, root).addr).dir, mount(t, serve(t, root).addr).dir}}
	p.both(t, func(_ int, dir string) error {
		return command(t, as(alice, "", "perl", "-e", `for (1..$ARGV[1]) { open F, $ARGV[0] and flock F, 1 and <F> and close F or die $! }`, dir+"/f", unlessShort("1000", "200"))...).Run()
	})
	if after := stat(t, root+"/f"); after.Mode != before.Mode || after.Ctim != before.Ctim || after.Mtim != before.Mtim {
		t.Errorf("mode %o and ctime %v became %o and %v", before.Mode, before.Ctim, after.Mode, after.Ctim)
	}
}

// Daemons that are not root have to lend the owner the right to write.
func TestTwoNodesWriteAReadOnlyFileAndLeaveItsMode(t *testing.T) {
	needRoot(t)
	t.Parallel()
	root, key := sharedDir(t), sharedDir(t)+"/key"
	shell(t, root, fmt.Sprintf("touch f; chown %d f; chmod 444 f", alice))
	daemons := []*daemon{serveUnder(t, as(alice, ""), root, "--key", key), serveUnder(t, as(alice, ""), root, "--key", key)}
	testbed.All(t, len(daemons), func(i int) error {
		c := dialWith(t, daemons[i], key)
		attrs, err := c.Lookup(t.Context(), zoidfs.Root(), "f")
		for n := 0; n < 500 && err == nil; n++ {
			_, err = c.Append(t.Context(), attrs[0].Handle, []byte("x"))
		}
		return err
	})
	if st := stat(t, root+"/f"); st.Mode&0o777 != 0o444 || st.Size != 1000 {
		t.Errorf("the file has mode %o and %d bytes", st.Mode, st.Size)
	}
}

func TestAppendsPassLocksOnEachProfile(t *testing.T) {
	onEachProfile(t, func(t *testing.T, _ imitation.Profile, first, second string) {
		p := pair{mounts: [2]string{mount(t, serve(t, first).addr).dir, mount(t, serve(t, second).addr).dir}}
		put(t, p.mounts[0]+"/f", "")
		want, each := 0, unlessShort(20, 5)
		for _, holder := range []string{"flock -s " + p.mounts[0] + "/f", "flock -x " + p.mounts[0] + "/f", "flock -s " + second + "/f", ""} {
			appender := start(t, command(t, "bash", "-c", holder+` bash -c 'for d; do (for i in {1..`+fmt.Sprint(each)+`}; do echo x >>$d/f; done) & done; wait' - "$@"`, "-", p.mounts[0], p.mounts[1]))
			testbed.Eventually(t, "the appends under "+holder+" are done", appender.ended)
			want += 2 * each
			p.allHold(t, "/f", bytes.Repeat([]byte("x\n"), want))
		}
	})
}

func TestALockOutlastsClosesOnTheIONode(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	first, second := profile(t, "beegfs-global-locks")
	d := serve(t, first)
	here, neighbour, there := mount(t, d.addr).dir, mount(t, d.addr).dir, mount(t, serve(t, second).addr).dir
	put(t, here+"/f", "data")
	lock, descriptors := lockers["fcntl"], func() int { return len(testbed.Must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", d.cmd.Process.Pid)))) }
	mine, shared := openFile(t, here+"/f", os.O_RDWR), openFile(t, neighbour+"/f", os.O_RDWR)
	testbed.OK(t, errors.Join(lock(mine, unix.F_RDLCK, false), lock(shared, unix.F_RDLCK, false), lock(shared, unix.F_UNLCK, false)))
	before := descriptors()
	shell(t, neighbour, `for i in {1..50}; do cat f; echo x >>f; done`)
	if after := descriptors(); after > before+10 {
		t.Errorf("the daemon's descriptors went from %d to %d", before, after)
	}
	time.Sleep(2 * time.Second) // until idle descriptors would be closed
	for _, dir := range []string{neighbour, there} {
		wantError(t, dir, lock(openFile(t, dir+"/f", os.O_RDWR), unix.F_WRLCK, false), unix.EAGAIN)
	}
	testbed.OK(t, errors.Join(lock(mine, unix.F_UNLCK, false), lock(openFile(t, there+"/f", os.O_RDWR), unix.F_WRLCK, false)))
}

func TestWritesCountAsTheirUsersOnNFS(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	first, _ := profile(t, "nfs")
	d, key := serve(t, first), userKey(t, fmt.Sprint(alice, ":", alice))
	shell(t, first, `touch big program shared; chmod 666 big shared; chmod 4777 program`)
	asAlice, asRoot := dial(t, d.addr, client.WithKeyFile(key)), dial(t, d.addr)
	write := func(c *client.Client, name string, size int) error {
		f := testbed.Must(c.OpenFile(t.Context(), name, os.O_WRONLY, 0))
		return errors.Join(testbed.Err(f.Write(make([]byte, size))), f.Close())
	}
	wantError(t, "past the quota", write(asAlice, "big", imitation.Quota+1), syscall.EDQUOT)
	testbed.OK(t, write(asRoot, "shared", 1))
	wantError(t, "past the quota, just after root", write(asAlice, "shared", imitation.Quota+1), syscall.EDQUOT)
	testbed.OK(t, write(asAlice, "program", 1))
	if mode := testbed.Must(asRoot.Stat(t.Context(), "program")).Mode(); mode&fs.ModeSetuid != 0 {
		t.Errorf("a program that another user has changed has mode %v", mode)
	}
}

func TestCachedNamesHideNoFile(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	first, second := profile(t, "nfs")
	d := serve(t, first)
	refused(t, "no such file", d.cn("cat", "f")...)
	for _, text := range []string{"made", "replaced"} {
		_ = os.Rename(second+"/f", second+"/old")
		if put(t, second+"/f", text); run(t, d.cn("cat", "f")...) != text {
			t.Errorf("the file that was %s is hidden", text)
		}
	}
}

func TestAnEntryWithoutAttributesIsListed(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	store, root := t.TempDir(), t.TempDir()
	shell(t, store, "touch a z "+imitation.Unreachable)
	d := serve(t, imitate(t, "lustre", store, root).dir)
	if stripe := d.status().Stripe; stripe != 4<<20 {
		t.Errorf("the stripe size is %d", stripe)
	}
	m, want := mount(t, d.addr), "a\n"+imitation.Unreachable+"\nz\n"
	if mounted, direct := run(t, "ls", m.dir), run(t, d.cn("ls")...); mounted != want || direct != want {
		t.Errorf("the listings are %q and %q", mounted, direct)
	}
	wantError(t, "stat", testbed.Err(os.Stat(m.dir+"/"+imitation.Unreachable)), syscall.EIO)
	out, err := command(t, d.cn("ls", "-l")...).CombinedOutput()
	if err == nil || strings.Count(string(out), "-rw") != 2 || !strings.Contains(string(out), imitation.Unreachable+": input/output error") {
		t.Errorf("the long listing gives %v:\n%s", err, out)
	}
}

func TestAProgramThatWasJustCopiedRunsOnTheBackEnd(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for _, cache := range []string{"16M", "0"} {
		d := serve(t, t.TempDir(), "--cache", cache)
		shell(t, mount(t, d.addr).dir, fmt.Sprintf(`back=%s true=%s
			cp $true a; $back/a
			cat $true >b; chmod +x b; $back/b
			echo >>b; $back/b
			%s cp --ion %s $true iofwd:/c; $back/c`, d.root, testbed.Must(exec.LookPath("true")), bin+"/cnclient", d.addr))
	}
}

// checked returns what iofwd check finds, apart from what simply works.
func checked(t *testing.T, root string) (report probe.Report, findings []string) {
	testbed.OK(t, json.Unmarshal([]byte(run(t, "iofwd", "check", "--json", "--root", root)), &report))
	for _, f := range report.Findings {
		if f.Result != probe.Works && f.Topic != "direct I/O" {
			findings = append(findings, fmt.Sprint(f.Topic, ": ", f.Result))
		}
	}
	return report, findings
}

func TestCheckSaysWhatEachProfileLacks(t *testing.T) {
	const seconds, appends, noLocks = "file times: handled", "appends: handled", "fcntl locks: caution; flock: caution"
	want := map[string][]string{
		"lustre":              {seconds, "flock: handled", appends},
		"beegfs":              {"file identity: handled", seconds, noLocks, appends},
		"beegfs-global-locks": {"file identity: handled", seconds, noLocks, appends},
		"gpfs":                {"flock: handled", appends},
		"nfs":                 {"flock: handled", appends, "other nodes' changes: handled"},
		"orangefs-kernel":     {seconds, noLocks, appends},
		"orangefs-fuse":       {"fsync: caution; file identity: caution; link counts: handled; hard links: missing", seconds, noLocks, appends, "other nodes' changes: caution; membership: handled"},
	}
	onEachProfile(t, func(t *testing.T, _ imitation.Profile, first, _ string) {
		report, findings := checked(t, first)
		if got, want := strings.Join(findings, "; "), strings.Join(want[t.Name()[strings.LastIndex(t.Name(), "/")+1:]], "; "); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
		table, log := strings.Join(strings.Fields(run(t, "iofwd", "check", "--root", first)), " "), serve(t, first).log.String()
		for _, f := range slices.DeleteFunc(report.Findings, func(f probe.Finding) bool { return f.Result != probe.Caution }) {
			if f.Change == "" || !strings.Contains(table, f.Change) || !strings.Contains(log, f.Change) {
				t.Errorf("%+v is missing from the table or from the daemon's log:\n%s\n%s", f, table, log)
			}
		}
		if left := exported(first); len(left) > 0 {
			t.Errorf("%v is left", left)
		}
	})
}

func TestCheckOnLocalDirectories(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	run(t, "mount", "-t", "tmpfs", "-o", "size=1M", "none", root)
	t.Cleanup(func() { _ = unix.Unmount(root, unix.MNT_DETACH) })
	if _, findings := checked(t, root); len(findings) > 0 {
		t.Errorf("tmpfs has %q", findings)
	}
	run(t, "mount", "-o", "remount,size=64k", root)
	if out, err := command(t, "iofwd", "check", "--root", root).Output(); err == nil || !strings.Contains(string(out), "no space left") {
		t.Errorf("a full disk gives %v:\n%s", err, out)
	}
	run(t, "mount", "-o", "remount,ro", root)
	if out := run(t, "iofwd", "check", "--root", root); !strings.Contains(out, "cannot write there: read-only") {
		t.Errorf("a read-only directory gives:\n%s", out)
	}
	refused(t, "no such file", "iofwd", "check", "--root", root+"/missing")
	refused(t, "not a directory", "iofwd", "check", "--root", "/dev/null")
	refused(t, "use --root", "iofwd", "check")
}

// Daemons that are not root cannot open such a file as a write lock would need.
func TestAnExclusiveFlockOnAReadOnlyFileExcludesOtherNodes(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for _, name := range []string{"gpfs", "nfs"} {
		first, second := profile(t, name)
		shell(t, first, "touch f; chmod 444 f")
		key := sharedDir(t) + "/key"
		var nodes []func(zoidfs.LockType) bool
		for _, root := range []string{first, second} {
			c := dialWith(t, serveUnder(t, as(alice, ""), root, "--key", key), key)
			h := testbed.Must(c.Lookup(t.Context(), zoidfs.Root(), "f"))[0].Handle
			nodes = append(nodes, func(kind zoidfs.LockType) bool {
				return testbed.Must(c.Lock(t.Context(), h, zoidfs.Lock{Type: kind, Flock: true})).Type == zoidfs.Unlock
			})
		}
		const free, shared, exclusive = zoidfs.Unlock, zoidfs.ReadLock, zoidfs.WriteLock
		for i, step := range []struct {
			node    int
			kind    zoidfs.LockType
			granted bool
		}{
			{0, exclusive, true}, {1, exclusive, false}, {1, shared, false}, {0, shared, true}, {1, shared, true},
			{0, exclusive, false}, {1, exclusive, true}, {0, shared, false}, {1, free, true}, {0, exclusive, true},
		} {
			if nodes[step.node](step.kind) != step.granted {
				t.Fatalf("%s: step %d, %+v, goes the other way", name, i, step)
			}
		}
	}
}

// Where files are found again by name alone, a rename that was done but not answered could mix them up.
func TestARenameThatOutlivesItsNodeMixesUpNoFiles(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for _, successor := range []string{"", "a successor"} {
		first, second := profile(t, "orangefs-fuse")
		var tap testbed.Tap
		server := forward.ServerOptions{Lease: time.Second}
		dying := testbed.StartNode(t, ion.Config{Root: first, Server: server, Wrap: tap.Wrap})
		c := dial(t, dying.Addr()+","+testbed.StartNode(t, ion.Config{Root: second, Server: server}).Addr(), client.WithKey(testbed.Key))
		testbed.OK(t, c.WriteFile(t.Context(), "from", []byte("moved"), 0o644))
		replaced := testbed.Must(c.Create(t.Context(), "to"))
		testbed.Must(replaced.WriteString("the replaced file's bytes"))
		renamed := make(chan error)
		tap.Set(func(ctx context.Context, call testbed.Call, do func() error) error {
			err := do()
			if call.Op == "Rename" {
				renamed <- err
				<-ctx.Done()
			}
			return err
		})
		outcome := make(chan error)
		go func() { outcome <- c.Rename(t.Context(), "from", "to") }()
		if testbed.OK(t, <-renamed); successor != "" {
			put(t, second+"/from", successor)
		}
		dying.Kill()
		if err := <-outcome; successor == "" {
			testbed.OK(t, err)
		} else {
			wantError(t, "with a successor", err, zoidfs.ErrUnknownOutcome)
			testbed.Holds(t, second+"/from", []byte(successor))
		}
		wantError(t, "closing the replaced file", replaced.Close(), syscall.ESTALE)
		testbed.Holds(t, second+"/to", []byte("moved"))
	}
}

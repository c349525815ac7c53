package e2e

// A cluster is upgraded one node at a time. These tests run the last release and today's programs together.

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestReleaseMixesInCommands(t *testing.T) {
	t.Parallel()
	released, today := versions(t)
	bothWays(t, released, today, func(t *testing.T, clients, servers version) {
		d, local, data := servers.serve(t, t.TempDir()), t.TempDir(), testbed.Noise(1, 3<<20+17)
		cn := func(args ...string) []string {
			line := d.cn(args...)
			return clients.line(line...)
		}
		shell(t, local, "mkdir -p tree/empty; ln -s data tree/link")
		testbed.OK(t, os.WriteFile(local+"/tree/data", data, 0o640))

		run(t, cn("mkdir", "-p", "a/b")...)
		run(t, cn("cp", "-r", "-p", local+"/tree", "iofwd:/a/b/in")...)
		run(t, cn("mv", "a/b/in", "moved")...)
		run(t, cn("rm", "-r", "a")...)
		run(t, cn("cp", "-r", "iofwd:/moved", local+"/out")...)
		sameFiles(t, d.root+"/moved", local+"/tree")
		sameFiles(t, local+"/out", local+"/tree")
		if names := run(t, cn("ls")...); names != "moved\n" {
			t.Errorf("the root holds %q", names)
		}
		refused(t, "no such file", cn("cat", "a")...)

		run(t, clients.line("iofwd", "drain", "--ion", d.addr)...)
		for _, args := range [][]string{{"iofwd", "status"}, {"iofwd", "top", "--count=1", "--interval=10ms"}} {
			if out := run(t, append(clients.line(args...), "--ion", d.addr)...); !strings.Contains(out, "16MiB") {
				t.Errorf("%s does not show the size of the cache:\n%s", args, out)
			}
		}
	})
}

// everydayCalls makes each kind of call, and prints what it has left.
const everydayCalls = `
	mkdir -p a/b gone; rmdir gone
	seq 400000 >a/numbers; cp -p a/numbers a/b/copy
	echo appended >>a/b/copy; truncate -s 1500000 a/numbers
	printf patch | dd of=a/numbers bs=1 seek=1048574 conv=notrunc,fsync status=none
	ln a/numbers hard; ln -s a/b/copy soft; mv a/b c; chmod 640 c/copy; touch -d @1000000000 c/copy
	exec 3>lock; flock 3; flock -n lock true || echo the lock is held; exec 3>&-; flock lock rm lock
	find . -mindepth 1 -type d -print -o -printf '%p %y %m %s %n %l\n' | sort
	stat -c %Y c/copy; cksum hard c/copy`

func TestReleaseMixesInMounts(t *testing.T) {
	released, today := versions(t)
	if !withFUSE(t) {
		return
	}
	native := t.TempDir()
	want := shell(t, native, everydayCalls)
	bothWays(t, released, today, func(t *testing.T, clients, servers version) {
		d := servers.serve(t, t.TempDir())
		m := clients.mount(t, d.addr)
		if got := shell(t, m.dir, everydayCalls); got != want {
			t.Errorf("the mount shows\n%s\nbut a local directory shows\n%s", got, want)
		}
		run(t, servers.line("cnclient", "drain", m.dir)...)
		run(t, "diff", "-r", "--no-dereference", "--exclude=.iofwd", d.root, native)
		if status := m.terminate(); status != 0 {
			t.Errorf("the mount ends with %d", status)
		}
	})
}

func TestReleaseMixesInMPIJobs(t *testing.T) {
	t.Parallel()
	released, today := versions(t)
	need(t, "mpicc.mpich", "mpirun.mpich")

	// The program is the release's, so it asks for nothing that only today's library can do.
	program, wantFiles, wantTraces := t.TempDir()+"/random", t.TempDir(), t.TempDir()
	run(t, append([]string{"mpicc.mpich", "-O1", "-o", program, released.source + "/e2e/testdata/random.c"}, mpich.napping(t)...)...)
	random := func(file, traces string) []string { return []string{program, file, traces + "/t", "1", "3"} }
	succeeds(t, mpich.launch(2, random(wantFiles+"/f", wantTraces)))

	// agrees runs two ranks, dealt in turn to the launchers, and compares the outcome with the native run's.
	agrees := func(t *testing.T, root string, wantTransientAgents int, launchers ...[]string) {
		traces := t.TempDir()
		for i := range launchers {
			launchers[i] = slices.Concat(launchers[i], []string{"--stats", "--cache=8M", "--"}, random("iofwd:/f", traces))
		}
		if agents, _, _ := counted(succeeds(t, mpich.launch(2, launchers...))); agents != wantTransientAgents {
			t.Errorf("the job started %d agents, want %d", agents, wantTransientAgents)
		}
		sameFiles(t, traces, wantTraces)
		sameFiles(t, root, wantFiles)
	}

	t.Run("library and agent", func(t *testing.T) {
		bothWays(t, released, today, func(t *testing.T, clients, servers version) {
			d := servers.serve(t, t.TempDir())
			resident := servers.agent(t, d)
			agrees(t, d.root, 0, clients.line(d.cn("run")...))
			if status := resident.terminate(); status != 0 {
				t.Errorf("the agent ends with %d", status)
			}
		})
	})

	// Rank 0's agent leads the group, so each version takes that place once. Each agent uses the other version's daemon.
	for _, placement := range []string{"round_robin", "first_touch"} {
		t.Run("one group with "+placement, func(t *testing.T) {
			placed := func(line []string) []string { return withVariable("IOFWD_HINTS", "iofwd_placement="+placement, line) }
			bothWays(t, released, today, func(t *testing.T, first, second version) {
				root := t.TempDir()
				agrees(t, root, 2, placed(first.line(second.serve(t, root).cn("run")...)), placed(second.line(first.serve(t, root).cn("run")...)))
			})
		})
	}
}

// A client finds its open files on the next daemon by their handles, and sends its unstable bytes again.
func TestReleaseHandsOverAnOpenFile(t *testing.T) {
	released, today := versions(t)
	if !withFUSE(t) {
		return
	}
	const half = 3 << 20
	data := testbed.Noise(1, 2*half)
	for _, clients := range []version{released, today} {
		for _, event := range []string{"upgrade", "failover"} {
			t.Run(event+" under the "+clients.name+" mount", func(t *testing.T) {
				root := t.TempDir()
				old := released.serve(t, root, hoarding...)
				addresses := old.addr
				if event == "failover" {
					addresses += "," + today.serve(t, root, hoarding...).addr
				}
				m := clients.mount(t, addresses)
				testbed.OK(t, os.Mkdir(m.dir+"/dir", 0o755))

				// Another process holds the file, because each child of this one would close it and so commit it.
				cmd := command(t, "dd", "of="+m.dir+"/dir/f", "bs=64k", "status=none")
				input := testbed.Must(cmd.StdinPipe())
				writer := start(t, cmd)
				testbed.Must(input.Write(data[:half]))
				testbed.Eventually(t, "the old daemon holds bytes", func() bool { return old.status().Cache.Held > 0 })
				old.kill()
				testbed.Holds(t, root+"/dir/f", nil)
				if event == "upgrade" {
					today.serve(t, root, "--listen", old.addr)
				}

				testbed.Must(input.Write(data[half:]))
				testbed.OK(t, input.Close())
				if writer.wait() != 0 {
					t.Error("the writer has failed")
				}
				testbed.Holds(t, root+"/dir/f", data)
			})
		}
	}
}

func TestReleaseGivesTheSameHandles(t *testing.T) {
	t.Parallel()
	released, today := versions(t)
	root := t.TempDir()
	shell(t, root, "mkdir dir; touch file; ln -s file link")
	old, current := dialWith(t, released.serve(t, root), ""), dialWith(t, today.serve(t, root), "")
	for _, name := range []string{"dir", "file", "link"} {
		want := testbed.Must(old.Lookup(t.Context(), zoidfs.Root(), name))[0].Handle
		if got := testbed.Must(current.Lookup(t.Context(), zoidfs.Root(), name))[0].Handle; got != want {
			t.Errorf("the handle of %s is %v, but the release's is %v", name, got, want)
		}
	}
}

package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// These tests are about names that change under a caller.

func TestCallsByPathWhileTheFileIsReplaced(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	d := serve(t, root)
	here, library := mount(t, d.addr, "--strict").dir, dial(t, d.addr)
	for who, there := range map[string]string{"this node": here, "a neighbour": mount(t, d.addr).dir, "the back end": root} {
		t.Run("by "+who, func(t *testing.T) {
			put(t, there+"/f", "")
			path, failures := here+"/f", make(chan error, 1)
			stop := meanwhile(func() {
				if err := errors.Join(unix.Mknod(there+"/next", unix.S_IFREG|0o644, 0), os.Rename(there+"/next", there+"/f")); err != nil && len(failures) == 0 {
					failures <- err
				}
				// A name that never lasts for a round trip cannot be used at all, so this keeps the pace of the calls.
				for range 2 {
					_, _ = os.Stat(here + "/missing")
				}
			})
			defer stop()
			calls := map[string]func() error{
				"stat":     func() error { return testbed.Err(os.Stat(path)) },
				"access":   func() error { return unix.Access(path, unix.R_OK) },
				"chmod":    func() error { return os.Chmod(path, 0o640) },
				"chown":    func() error { return os.Chown(path, 1, 2) },
				"utimes":   func() error { return os.Chtimes(path, time.Now(), time.Now()) },
				"truncate": func() error { return os.Truncate(path, 0) },
				"link": func() error {
					err := os.Link(path, here+"/link")
					if errors.Is(err, syscall.ENOENT) { // a local file system says so too if the file has just lost its name
						return nil
					}
					return errors.Join(err, os.Remove(here+"/link"))
				},
				"the library's Chmod":     func() error { return library.Chmod(t.Context(), "f", 0o640) },
				"the library's ReadFile":  func() error { return testbed.Err(library.ReadFile(t.Context(), "f")) },
				"the library's WriteFile": func() error { return library.WriteFile(t.Context(), "f", []byte("x"), 0o644) },
				"open and read":           func() error { return testbed.Err(os.ReadFile(path)) },
				"open and write":          func() error { return os.WriteFile(path, []byte("x"), 0o644) },
			}
			for call, do := range calls {
				for i := range unlessShort(100, 25) {
					if err := do(); err != nil {
						t.Errorf("%s, round %d: %v", call, i, err)
						break
					}
				}
			}
			if len(failures) > 0 {
				t.Errorf("replacing: %v", <-failures)
			}
		})
	}
}

func TestAChangeThroughADescriptorSparesTheSuccessor(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, t.TempDir())
	here, there := mount(t, d.addr).dir, mount(t, d.addr).dir
	f := openFile(t, here+"/f", os.O_CREATE|os.O_RDWR)
	put(t, there+"/next", "next")
	testbed.OK(t, os.Rename(there+"/next", there+"/f"))
	for range 3 {
		_, _ = f.Chmod(0o600), f.Truncate(0) // whether the old file can still be changed does not matter here
		if st := stat(t, here+"/f"); st.Size != 4 || st.Mode&0o777 != 0o644 {
			t.Fatalf("the new file has size %d and mode %o", st.Size, st.Mode)
		}
	}
}

func TestAWorkingDirectoryThatIsMovedElsewhere(t *testing.T) {
	need(t, "perl")
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	testbed.OK(t, os.MkdirAll(root+"/crowd/below", 0o755))
	for i := range 2500 {
		testbed.OK(t, unix.Mknod(fmt.Sprint(root, "/crowd/", i), unix.S_IFREG|0o644, 0))
	}
	d := serve(t, root)
	m := mount(t, d.addr)
	scripts := map[string]string{
		"open":    `gate; open F, "<", "f" or die $!`,
		"create":  `gate; open F, ">", "new" or die $!`,
		"mkdir":   `gate; mkdir "new" or die $!`,
		"rename":  `gate; rename "f", "g" or die $!`,
		"stat":    `gate; sleep 1; (stat ".")[3] or die "it has no links"`,
		"chmod":   `gate; chmod 0700, "." or die $!`,
		"readdir": `opendir D, "."; gate; grep /^f$/, readdir D or die $!`,
	}
	var resume []func()
	for name, script := range scripts {
		testbed.OK(t, os.Mkdir(root+"/crowd/"+name, 0o755))
		put(t, root+"/crowd/"+name+"/f", "")
		p, gate := perlAt(t, m.dir+"/crowd/"+name, script)
		p.await("at the gate")
		testbed.OK(t, os.Rename(root+"/crowd/"+name, root+"/crowd/below/"+name))
		resume = append(resume, func() {
			d.restart() // a node that has the directory open, or has seen its new name, needs no search
			if testbed.Must(fmt.Fprintln(gate)); p.wait() != 0 {
				t.Errorf("%s: %s", name, p.log.String())
			}
		})
	}
	for _, each := range resume {
		each()
	}
}

// allBut returns an access control list that is like the mode 0755, but shuts one user out.
func allBut(uid uint32) []byte {
	const version, owner, user, group, mask, others = 2, 0x1, 0x2, 0x4, 0x10, 0x20
	type entry struct {
		Tag, Permissions uint16
		ID               uint32
	}
	entries := []entry{{owner, 7, 0}, {user, 0, uid}, {group, 5, 0}, {mask, 5, 0}, {others, 5, 0}}
	return testbed.Must(binary.Append(binary.LittleEndian.AppendUint32(nil, version), binary.LittleEndian, entries))
}

func TestAFailedLookupLeavesOthersWorkingDirectoriesAlone(t *testing.T) {
	need(t, "perl", "setpriv")
	if !withFUSE(t) {
		return
	}
	d := serve(t, sharedDir(t), "--no-root-squash=false")
	m := mount(t, d.addr, "--timeout=2s")
	run(t, as(alice, "", "sh", "-ec", `cd "$0"; mkdir -m 700 private; mkdir -m 755 private/old; echo x >private/old/f`, m.dir)...)
	cmd := command(t, as(alice, "", "perl", "-MPOSIX", "-e", `chdir "$ARGV[0]/private/old" or die; rename "../old", "../work" or die;
		for ($i = 0; warn("$i: ", getcwd() // $!, "\n"), <STDIN>; $i++) {}`, m.dir)...)
	gate, work := testbed.Must(cmd.StdinPipe()), m.dir+"/private/work"
	user, step := start(t, cmd), 0
	user.await("0: ")
	intact := func(after string) {
		t.Helper()
		testbed.Must(fmt.Fprintln(gate))
		step++
		if got := user.await(fmt.Sprint(step, ": (.*)\n"))[1]; got != work {
			t.Errorf("after %s, getcwd gives %q", after, got)
		}
	}
	for call, do := range map[string]func() error{
		"stat":       func() error { return testbed.Err(os.Stat(work)) },
		"stat below": func() error { return testbed.Err(os.Stat(work + "/f")) },
		"listing":    func() error { return testbed.Err(os.ReadDir(work)) },
		"access":     func() error { return unix.Access(work, unix.R_OK) },
	} {
		wantError(t, call, do(), syscall.EACCES)
		intact("root's " + call)
	}

	// The kernel knows nothing of access control lists, so it too leaves this refusal to the I/O node.
	testbed.Need(t, "access control lists", unix.Setxattr(d.root+"/private", "system.posix_acl_access", allBut(bob), 0))
	run(t, as(bob, "", "perl", "-e", `($dir, $flags) = @ARGV; stat $dir and die "stat"; sysopen D, $dir, $flags;
		for (1 .. 3) { open F, "<", "/proc/self/fd/" . fileno(D) . "/f" and die "read" }`, work, fmt.Sprint(unix.O_PATH))...)
	intact("another user's stat")

	d.kill()
	m.await("lost the I/O node")
	wantError(t, "without a node", testbed.Err(os.Stat(m.dir+"/private")), syscall.ETIMEDOUT)
	intact("a stat without a node")
}

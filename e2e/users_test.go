package e2e

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/keyfile"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

const alice, bob, staff = 4001, 4002, 4100

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		testbed.Need(t, "root", syscall.EPERM)
	}
}

func as(uid int, groups string, args ...string) []string {
	return append([]string{"setpriv", fmt.Sprint("--reuid=", uid), fmt.Sprint("--regid=", uid), cmp.Or(groups, "--clear-groups")}, args...)
}

// sharedDir returns a directory like /tmp.
func sharedDir(t *testing.T) string {
	dir := openTempDir(t)
	testbed.OK(t, os.Chmod(dir, os.ModeSticky|0o777))
	return dir
}

func userKey(t *testing.T, who string) string {
	path := openTempDir(t) + "/key"
	run(t, "iofwd", "key", who, "--out", path)
	return path
}

func ownedBy(t *testing.T, path string, uid, gid uint32) {
	t.Helper()
	if st := testbed.Must(os.Lstat(path)).Sys().(*syscall.Stat_t); st.Uid != uid || st.Gid != gid {
		t.Errorf("%s belongs to %d:%d, want %d:%d", path, st.Uid, st.Gid, uid, gid)
	}
}

func dialWith(t *testing.T, d *daemon, keyFile string) *forward.Client {
	c := testbed.Must(forward.Dial(t.Context(), forward.ClientOptions{Addresses: []string{d.addr}, Key: testbed.Must(keyfile.Load(keyFile))}))
	t.Cleanup(func() { c.Close() })
	return c
}

func TestAUserCannotReachAnothersFile(t *testing.T) {
	needRoot(t)
	for _, cache := range []string{"16M", "0"} {
		t.Run("cache="+cache, func(t *testing.T) {
			d, ctx := serve(t, sharedDir(t), "--no-root-squash=false", "--cache", cache), t.Context()
			bobsKey := userKey(t, fmt.Sprint(bob, ":", bob))
			owner, other, site := dialWith(t, d, userKey(t, fmt.Sprint(alice, ":", alice, ",", staff))), dialWith(t, d, bobsKey), dialWith(t, d, "")
			secret, _, err := owner.Create(ctx, zoidfs.Name{Name: "secret"}, zoidfs.Create{Mode: 0o600})
			testbed.OK(t, err)
			dir := testbed.Must(owner.Mkdir(ctx, zoidfs.Name{Name: "private"}, zoidfs.Create{Mode: 0o700}))
			h, inDir, got := secret.Handle, zoidfs.Name{Dir: dir.Handle, Name: "x"}, make([]byte, 3)
			testbed.OK(t, errors.Join(testbed.Err(owner.Write(ctx, h, zoidfs.At([]byte("shh"), 0))), testbed.Err(owner.Symlink(ctx, inDir, "y"))))
			ownedBy(t, d.root+"/secret", alice, alice)
			ownedBy(t, d.root+"/private/x", alice, alice)

			asAlice, asBob := zoidfs.WithUser(ctx, &zoidfs.User{UID: alice}), zoidfs.WithUser(ctx, &zoidfs.User{UID: bob, GID: alice, Groups: []uint32{staff}})
			for _, state := range []string{"dirty", "clean", "forgotten"} {
				for who, c := range map[string]struct {
					*forward.Client
					ctx context.Context
				}{"bob": {other, ctx}, "bob as alice": {other, asAlice}, "the site key for bob": {site, asBob}, "root": {site, ctx}} {
					for call, err := range map[string]error{
						"read":    testbed.Err(c.Read(c.ctx, h, zoidfs.At(got, 0))),
						"write":   testbed.Err(c.Write(c.ctx, h, zoidfs.At([]byte("x"), 0))),
						"append":  testbed.Err(c.Append(c.ctx, h, []byte("x"))),
						"resize":  c.Resize(c.ctx, h, 0),
						"chmod":   testbed.Err(c.SetAttr(c.ctx, h, zoidfs.SetAttr{Fields: zoidfs.SetMode, Mode: 0o666})),
						"chown":   testbed.Err(c.SetAttr(c.ctx, h, zoidfs.SetAttr{Fields: zoidfs.SetUID, UID: bob})),
						"lock":    testbed.Err(c.Lock(c.ctx, h, zoidfs.Lock{Type: zoidfs.ReadLock})),
						"remove":  testbed.Err(c.Remove(c.ctx, zoidfs.Name{Name: "secret"}, false)),
						"lookup":  testbed.Err(c.Lookup(c.ctx, dir.Handle, "x")),
						"mkdir":   testbed.Err(c.Mkdir(c.ctx, zoidfs.Name{Dir: dir.Handle, Name: "new"}, zoidfs.Create{})),
						"readdir": func() error { _, _, err := c.ReadDir(c.ctx, dir.Handle, 0, 9); return err }(),
						"rename":  func() error { _, _, err := c.Rename(c.ctx, inDir, zoidfs.Name{Name: "out"}, 0); return err }(),
					} {
						if !errors.Is(err, os.ErrPermission) {
							t.Errorf("%s: %s by %s gives %v", state, call, who, err)
						}
					}
				}
				refused(t, "permission denied", as(bob, "", bin+"/cnclient", "cat", "--ion", d.addr, "--key", bobsKey, "secret")...)
				_, _, err := owner.ReadDir(ctx, dir.Handle, 0, 9)
				testbed.OK(t, errors.Join(err, owner.Commit(ctx, h, zoidfs.Span{}), testbed.Err(site.Read(asAlice, h, zoidfs.At(got, 0)))))
				if testbed.Same(t, "alice's read", got, []byte("shh")); state == "clean" {
					testbed.OK(t, owner.Evict(ctx, h, zoidfs.Extent{Length: 1 << 20}))
				}
				clear(got)
			}

			// Groups count, but only those of the key; and a chmod counts at once.
			testbed.Must(owner.SetAttr(ctx, h, zoidfs.SetAttr{Fields: zoidfs.SetMode | zoidfs.SetGID, Mode: 0o640, GID: staff}))
			if inGroup, claimed := testbed.Err(site.Read(asBob, h, zoidfs.At(got, 0))), testbed.Err(other.Read(asBob, h, zoidfs.At(got, 0))); inGroup != nil || claimed == nil {
				t.Errorf("a member of the group gets %v, and one who claims to be %v", inGroup, claimed)
			}
			testbed.Must(owner.SetAttr(ctx, h, zoidfs.SetAttr{Fields: zoidfs.SetMode, Mode: 0o600}))
			if _, err := site.Read(asBob, h, zoidfs.At(got, 0)); err == nil || other.Drain(ctx) == nil {
				t.Error("bob can still read, or can drain the node")
			}
		})
	}
}

func TestKeys(t *testing.T) {
	needRoot(t)
	d, key := serve(t, sharedDir(t), "--no-root-squash=false"), userKey(t, "nobody")
	run(t, d.cn("mkdir", "--key", key, "by-name")...)
	run(t, d.cn("mkdir", "by-root")...)
	ownedBy(t, d.root+"/by-name", nobody, nobody)
	ownedBy(t, d.root+"/by-root", nobody, nobody)
	ownedBy(t, key, nobody, nobody)

	forged := t.TempDir() + "/key"
	testbed.OK(t, os.WriteFile(forged, bytes.Replace(testbed.Must(os.ReadFile(key)), []byte(":65534:"), []byte(":4001:"), 1), 0o600))
	refused(t, "the key is wrong", d.cn("ls", "--key", forged)...)
	refused(t, "cannot derive others", "iofwd", "key", "--key", key, "0:0")
	refused(t, "knows no user", "iofwd", "key", "no-such-user")
	refused(t, "is not an id", "iofwd", "key", "4294967295:1")
	refused(t, "file exists", "iofwd", "key", "1:1", "--out", key)
	testbed.OK(t, os.Chmod(key, 0o640))
	refused(t, "mode 0640", d.cn("ls", "--key", key)...)
	refused(t, "mode 0640", "iofwd", "serve", "--root", d.root, "--key", key)
}

func TestAnOrdinaryUsersDaemonServesThatUserAlone(t *testing.T) {
	needRoot(t)
	home := sharedDir(t)
	d := serveUnder(t, as(alice, ""), sharedDir(t), "--key", home+"/key")
	run(t, "install", "-m", "600", "-o", fmt.Sprint(bob), home+"/key", home+"/copy")
	run(t, as(alice, "", bin+"/cnclient", "mkdir", "--ion", d.addr, "--key", home+"/key", "hers")...)
	ownedBy(t, d.root+"/hers", alice, alice)
	refused(t, "does not serve user 4002", as(bob, "", bin+"/cnclient", "ls", "--ion", d.addr, "--key", home+"/copy")...)
}

func TestAReadOnlyDaemon(t *testing.T) {
	root := t.TempDir()
	testbed.OK(t, os.WriteFile(root+"/f", []byte("kept"), 0o600))
	d := serve(t, root, "--read-only")
	for _, args := range [][]string{{"mkdir", "d"}, {"rm", "f"}, {"mv", "f", "g"}, {"cp", root + "/f", "iofwd:/f"}, {"cp", root + "/f", "iofwd:/g"}} {
		refused(t, "read-only", d.cn(args...)...)
	}
	c := dialWith(t, d, "")
	h := testbed.Must(c.Lookup(t.Context(), zoidfs.Root(), "f"))[0].Handle
	if _, err := c.Write(t.Context(), h, zoidfs.At([]byte("x"), 0)); !errors.Is(err, syscall.EROFS) || run(t, d.cn("cat", "f")...) != "kept" {
		t.Errorf("a write gives %v", err)
	}
}

func TestARootMountSpeaksForEachUser(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, sharedDir(t), "--no-root-squash=false", "--policy=plain")
	m := mount(t, d.addr)
	script := func(uid int, groups, text string) {
		run(t, as(uid, groups, "bash", "-euc", "cd $0; "+text, m.dir)...)
	}
	inStaff := fmt.Sprint("--groups=", staff)
	script(alice, inStaff, `umask 077; echo shh >secret; mkdir private; mkdir -m 2770 team; chgrp 4100 team; chmod g+s team
		echo x >program; chmod 4777 program; exec 3>private/gone; rm private/gone; echo still open >&3`)
	script(bob, inStaff, `echo ours >team/f; echo changed >>program; if cat secret 2>/dev/null; then exit 1; fi; if ls private 2>/dev/null; then exit 1; fi`)
	script(bob, "", `if ls team 2>/dev/null; then exit 1; fi; ln -s secret link`)
	script(0, "", `touch roots; if cat secret 2>/dev/null; then exit 1; fi; if rm -f secret 2>/dev/null; then exit 1; fi`)
	ownedBy(t, d.root+"/secret", alice, alice)
	ownedBy(t, d.root+"/team/f", bob, staff)
	ownedBy(t, d.root+"/link", bob, bob)
	ownedBy(t, d.root+"/roots", nobody, nobody)
	if mode := testbed.Must(os.Stat(d.root + "/program")).Mode(); mode&os.ModeSetuid != 0 {
		t.Errorf("a program that another user has changed has mode %v", mode)
	}
	testbed.Eventually(t, "the unlinked file is gone", func() bool { return len(testbed.Must(os.ReadDir(d.root+"/private"))) == 0 })

	// One who has opened a file and lost the right to it does not take it from its owner.
	testbed.OK(t, os.Mkdir(d.root+"/turns", 0o700))
	testbed.OK(t, os.Chmod(d.root+"/turns", 0o777))
	owner := start(t, command(t, as(alice, "", "perl", "-e", `chdir $ARGV[0]; open F, ">f"; chmod 0666, "f"; warn "open\n";
		select undef, undef, undef, 0.01 until -e "go"; chmod 0600, "f"; syswrite F, "mine"; close F or die $!`, m.dir+"/turns")...))
	owner.await("open")
	if script(bob, "", `exec 3<>turns/f; exec 3>&-; touch turns/go`); owner.wait() != 0 {
		t.Error("the owner's close failed")
	}
	testbed.Holds(t, d.root+"/turns/f", []byte("mine"))

	// What the cache sends again, and looks up again, it does in the writer's name.
	gate := sharedDir(t) + "/go"
	writer := start(t, command(t, as(alice, "", "perl", "-e",
		`open F, ">", $ARGV[0]; syswrite F, "before"; warn "written\n"; select undef, undef, undef, 0.01 until -e $ARGV[1]; syswrite F, " after"; close F or die $!`,
		m.dir+"/private/log", gate)...))
	writer.await("written")
	d.restart()
	if testbed.OK(t, os.WriteFile(gate, nil, 0o600)); writer.wait() != 0 {
		t.Error("the writer failed")
	}
	testbed.Holds(t, d.root+"/private/log", []byte("before after"))

	// Its agent serves them as themselves, too.
	program, library := mpich.compile(t, "checks.c"), sharedDir(t)+"/library.so"
	run(t, "install", "-m", "755", strings.TrimSpace(run(t, "cnclient", "run", "--build", "--mpicc=mpicc.mpich")), library)
	run(t, "chmod", "755", filepath.Dir(program))
	second := mount(t, d.addr)
	job := func(uid int, name string) []string {
		line := func(dir string) []string {
			return []string{"-wdir", dir, bin + "/cnclient", "run", "--library", library, program, "barriers", name}
		}
		return slices.Concat(as(uid, "", "env", "-C", "/"), mpich.launch(2, line(m.dir), line(second.dir)))
	}
	succeeds(t, job(alice, "private/mpi"))
	ownedBy(t, d.root+"/private/mpi", alice, alice)
	if _, written, _ := counted(run(t, "cnclient", "status")); written == 0 || command(t, job(bob, "secret")...).Run() == nil {
		t.Errorf("agents saw %d of alice's bytes, or let bob at her file", written)
	}
}

func TestAMountOfAReadOnlyDaemonSaysSo(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	put(t, root+"/f", "kept")
	for flag, want := range map[string]error{"--read-only": syscall.EROFS, "--read-only=false": nil} {
		dir := mount(t, serve(t, root, flag).addr).dir
		wantError(t, "access to the directory", unix.Access(dir, unix.W_OK), want)
		wantError(t, "access to a file", unix.Access(dir+"/f", unix.W_OK), want)
		var st unix.Statfs_t
		if testbed.OK(t, unix.Statfs(dir, &st)); (st.Flags&unix.ST_RDONLY != 0) != (want != nil) {
			t.Errorf("%s: statfs gives the flags %#x", flag, st.Flags)
		}
		prints(t, dir, "flock f cat f", "kept")
	}
}

func TestFstatShowsThatAWriteHasClearedSetID(t *testing.T) {
	need(t, "perl", "setpriv")
	if !withFUSE(t) {
		return
	}
	d := serve(t, sharedDir(t), "--no-root-squash=false")
	m := mount(t, d.addr)
	program := func(name string) string {
		put(t, d.root+"/"+name, "old")
		testbed.OK(t, errors.Join(os.Chown(d.root+"/"+name, alice, alice), unix.Chmod(d.root+"/"+name, 0o6777)))
		return name
	}
	for who, uid := range map[string]int{"owner": alice, "other": bob, "squashed root": 0} {
		for how, mode := range map[string]string{"write": "+<", "append": ">>"} {
			got := run(t, as(uid, "", "perl", "-e", `open F, $ARGV[0], $ARGV[1] or die; stat F; syswrite F, "new"; printf "%o", (stat F)[2] & 07777`,
				mode, m.dir+"/"+program(who+how))...)
			if got != "777" {
				t.Errorf("after the %s's %s, the mode is %s", who, how, got)
			}
		}
	}
	f := testbed.Must(dial(t, d.addr).OpenFile(t.Context(), program("library"), os.O_WRONLY, 0))
	testbed.Must(f.WriteString("new"))
	if mode := testbed.Must(f.Stat()).Mode(); mode != 0o777 {
		t.Errorf("after the library's write, the mode is %v", mode)
	}
}

func TestRootIsToldThatItIsSquashed(t *testing.T) {
	need(t, "setpriv")
	if !withFUSE(t) {
		return
	}
	const advice = "squashes root to nobody; work as an ordinary user, or start iofwd serve with --no-root-squash"
	d := serve(t, openTempDir(t), "--no-root-squash=false")
	shell(t, d.root, "mkdir -m 700 private; echo x >f; echo x >secret; chmod 600 secret")
	for _, args := range [][]string{
		{"cp", d.root + "/f", "iofwd:/new"}, {"cp", d.root + "/secret", "iofwd:/f"}, {"cp", "-r", d.root + "/private", "iofwd:/copy"},
		{"mkdir", "new"}, {"rm", "f"}, {"mv", "f", "new"}, {"cat", "secret"}, {"ls", "private"}, {"stat", "private/f"},
	} {
		refused(t, advice, d.cn(args...)...)
	}
	c := dial(t, d.addr)
	for _, err := range []error{c.Chmod(t.Context(), "f", 0o666), c.Symlink(t.Context(), "f", "new"), c.Link(t.Context(), "f", "new")} {
		if !errors.Is(err, os.ErrPermission) || !strings.Contains(err.Error(), advice) {
			t.Errorf("the library says %v", err)
		}
	}
	// The user nobody is refused too, but not for that reason.
	refused(t, "permission denied\n", d.cn("mkdir", "--key", userKey(t, "nobody"), "new")...)

	m := mount(t, d.addr)
	for range 3 {
		wantError(t, "on the mount", os.WriteFile(m.dir+"/new", nil, 0o644), syscall.EACCES)
	}
	if m.terminate(); strings.Count(m.log.String(), advice) != 1 {
		t.Errorf("the mount should give the advice once, and says: %s", m.log.String())
	}
}

package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

const readStaticTree = `cd d; ls; cat f l; readlink l; stat -c '%s %a' f; test -e new || echo none; sub/run`

func TestAStaticMountKeepsEverythingUntilItIsRefreshed(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, openTempDir(t))
	shell(t, d.root, `mkdir -p d/sub; cd d; echo old >f; echo other >g; ln -s f l; echo 'echo one' >sub/run; chmod +x sub/run
		echo secret >../secret; chmod 600 ../secret; head -c 5000000 /dev/urandom >../large`)
	first, second, requests := mount(t, d.addr, "--static"), mount(t, d.addr, "--static", "--attr-cache=1ms"), requestCounter(t, d)
	const before, after = "f\ng\nl\nsub\nold\nold\nf\n4 644\nnone\none", "f\ng\nl\nnew\nsub\nnewer\nother\ng\n6 600\ntwo"
	prints(t, first.dir, readStaticTree, before)
	prints(t, first.dir, "cmp large "+d.root+"/large; cat secret; "+strings.Join(asNobody, " ")+" cat secret 2>/dev/null || echo refused", "secret\nrefused")
	wantError(t, "writing", os.WriteFile(first.dir+"/d/f", nil, 0o644), syscall.EROFS)

	shell(t, d.root+"/d", `echo newer >f; chmod 600 f; ln -sfn g l; touch new; mv sub ../gone; mkdir sub; echo 'echo two' >sub/run; chmod +x sub/run`)
	if n := requests(func() { prints(t, first.dir, readStaticTree, before) }); n > 0 {
		t.Errorf("a second look took %d requests", n)
	}
	prints(t, second.dir+"/d", "ls | xargs; cat f; readlink l", "f g l sub\nold\nf") // from the I/O node's memory

	shell(t, d.root, "mkdir -m 700 home; mkdir home/work")
	prints(t, first.dir, "cd home/work; "+strings.Join(asNobody, " ")+" "+bin+"/cnclient refresh "+first.dir+"; /bin/pwd", first.dir+"/home/work")
	prints(t, first.dir, "cd d; "+bin+"/cnclient refresh .; /bin/pwd", first.dir+"/d")
	prints(t, first.dir, readStaticTree, after)
	run(t, "cnclient", "refresh", second.dir)
	d.restart()
	prints(t, second.dir, readStaticTree, after)

	refused(t, "is not in an iofwd mount", "cnclient", "refresh", d.root)
	refused(t, "cannot be strict", d.cn("mount", "--static", "--strict", t.TempDir())...)
	refused(t, "not -1s", d.cn("mount", "--attr-cache=-1s", t.TempDir())...)
}

func TestAStaticMountOfAHugeTreeStaysSmall(t *testing.T) {
	testbed.Lengthy(t)
	if !withFUSE(t) {
		return
	}
	dirs, root := 400, t.TempDir()
	if *full {
		dirs = 1000
	}
	testbed.OK(t, syscall.Mount("tmpfs", root, "tmpfs", 0, "nr_inodes=2M"))
	defer syscall.Unmount(root, syscall.MNT_DETACH) //nolint:errcheck // the namespace ends anyway
	for i := range dirs {
		testbed.OK(t, os.Mkdir(fmt.Sprint(root, "/", i), 0o755))
		for j := range 1000 {
			testbed.OK(t, unix.Mknod(fmt.Sprint(root, "/", i, "/file-", j), unix.S_IFREG|0o644, 0))
		}
	}
	d := serve(t, root)
	m := mount(t, d.addr, "--static")
	prints(t, m.dir, "find . -type f -size 0 | wc -l", fmt.Sprint(1000*dirs))
	m.staysUnder(400)
	d.staysUnder(400)
}

func TestReleaseDaemonServesMountsThatKeepNames(t *testing.T) {
	released, today := versions(t)
	if !withFUSE(t) {
		return
	}
	d := released.serve(t, openTempDir(t))
	cached, static := today.mount(t, d.addr, "--attr-cache=1h").dir, today.mount(t, d.addr, "--static").dir
	prints(t, cached, "mkdir -p a/b; echo one >a/b/f; cat a/b/f "+static+"/a/b/f", "one\none")
	shell(t, d.root, "mv a old; mkdir -p a/b; echo two >a/b/f")
	run(t, "cnclient", "refresh", static)
	prints(t, cached, "cat a/b/f "+static+"/a/b/f; rm a/b/f; cat old/b/f", "two\ntwo\none")
}

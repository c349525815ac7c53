package e2e

import (
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

// describeTree prints all that a copy of a tree must keep.
const describeTree = `describe() ( cd $1; find . | sort | xargs stat -c '%n %F %a %u %g %h %y'
	find . -type f | sort | xargs stat -c '%n %s'; find . -type f | sort | xargs md5sum; find . | sort | xargs getfattr -h -d -m '^(user|system)' -e hex )
`

// xattrTests run like dirTests.
var xattrTests = map[string]func(t *testing.T, dir string){
	"ACLs": func(t *testing.T, dir string) {
		need(t, "setfacl")
		prints(t, dir, `as() { `+strings.Join(asNobody, " ")+` sh -c "$1" >/dev/null 2>&1 && echo -n y || echo -n n; }
			mkdir -m 700 d; echo x >d/f; chmod 600 d/f; echo x >open
			as 'cat d/f'; setfacl -m u:65534:x d; as 'cat d/f'; setfacl -m u:65534:r d/f; as 'cat d/f'; as 'echo >>d/f'; as 'ls d'
			as 'cat open'; setfacl -m u:65534:- open; as 'cat open'; as 'test -r open'; setfacl -b open; as 'cat open'; as 'setfacl -m u:65534:w open'
			echo; stat -c %a d d/f`,
			"nnynnynnyn\n710\n640")
	},

	"DefaultACLsOverrideTheUmask": func(t *testing.T, dir string) {
		need(t, "setfacl")
		prints(t, dir, `mkdir team plain; setfacl -d -m u:65534:rwx,g::rwx,o::- team; umask 077
			for d in team plain; do echo >$d/f; mkdir $d/d; mkfifo $d/p; stat -c %a $d/[fdp]; done | xargs; getfacl -cn team/f | grep 65534 | cut -f1`,
			"770 660 660 700 600 600\nuser:65534:rwx")
	},

	"CopiesOfATree": func(t *testing.T, dir string) {
		need(t, "setfacl", "setfattr", "rsync")
		// The copies go into dir and out of it again, so both directions are tested.
		prints(t, t.TempDir(), describeTree+`mkdir -p src/d; echo text >src/d/f; ln src/d/f src/hard; ln -s d/f src/link; mkfifo src/fifo
			truncate -s 9M src/holes; echo end >>src/holes; echo x >src/locked; setfattr -n user.a -v one src/d/f src/d src/locked
			chmod 444 src/locked; setfacl -m u:12:r src/d/f src/fifo; setfacl -d -m g:34:rx src/d; chown 56:78 src/holes
			find src | xargs touch -h -d "2020-01-02 03:04:05.6789"; describe src >want
			cp -a src `+dir+`/cp; rsync -aAXHS src/ `+dir+`/rsync/; cp -a `+dir+`/rsync cp; rsync -aAXHS `+dir+`/cp/ rsync/
			for copy in `+dir+`/cp `+dir+`/rsync cp rsync; do describe $copy | diff want -; test $(stat -c %b $copy/holes) -lt 100; done
			grep -c '^system.posix_acl\|^user.a' want`, "8")
	},
}

func TestALargeExtendedAttribute(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root, value := t.TempDir(), testbed.Noise(1, zoidfs.MaxXAttr)
	testbed.OK(t, unix.Mount("tmpfs", root, "tmpfs", 0, "")) // few disks have room for one
	t.Cleanup(func() { _ = unix.Unmount(root, unix.MNT_DETACH) })
	dir, got := mount(t, serve(t, root).addr).dir, make([]byte, len(value))
	testbed.OK(t, unix.Setxattr(dir, "trusted.large", value, 0))
	testbed.Same(t, "the value", got[:testbed.Must(unix.Getxattr(dir, "trusted.large", got))], value)
	wantError(t, "too little room", testbed.Err(unix.Getxattr(dir, "trusted.large", got[:100])), unix.ERANGE)
}

func TestExtendedAttributesCostOtherCallsNoRequest(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, openTempDir(t))
	m := mount(t, d.addr)
	shell(t, d.root, "mkdir -p a/b; echo >a/b/f; chown -R 12:34 a")
	f := openFile(t, m.dir+"/a/b/f", os.O_RDWR) // by one who owns none of them, so the kernel asks for each ACL
	for i := range int64(100) {
		testbed.Must(f.WriteAt([]byte("x"), i))
	}
	testbed.OK(t, errors.Join(f.Truncate(10), f.Close()))
	if requests := d.status().Server.Requests; requests > 30 {
		t.Errorf("that took %d requests", requests)
	}
}

func TestReleaseDaemonLacksTheCallsOnAttributesAndEntries(t *testing.T) {
	released, today := versions(t)
	if !withFUSE(t) {
		return
	}
	dir := today.mount(t, released.serve(t, openTempDir(t)).addr).dir
	prints(t, dir, "umask 027; echo x >f; mkdir d; stat -c %a f d; chmod 644 f; "+strings.Join(asNobody, " ")+" cat f", "640\n750\nx")
	wantError(t, "setxattr", unix.Setxattr(dir+"/f", "user.a", nil, 0), unix.EOPNOTSUPP)
	wantError(t, "an ACL", testbed.Err(unix.Getxattr(dir+"/f", zoidfs.AccessACL, nil)), unix.EOPNOTSUPP)
	wantError(t, "listxattr", testbed.Err(unix.Listxattr(dir+"/f", nil)), unix.EOPNOTSUPP)
	wantError(t, "O_TMPFILE", testbed.Err(unix.Open(dir, unix.O_TMPFILE|unix.O_RDWR, 0o600)), unix.EOPNOTSUPP)
	wantError(t, "mkfifo", unix.Mkfifo(dir+"/fifo", 0o600), unix.EPERM)
	wantError(t, "exchange", unix.Renameat2(unix.AT_FDCWD, dir+"/f", unix.AT_FDCWD, dir+"/d", unix.RENAME_EXCHANGE), unix.EINVAL)
}

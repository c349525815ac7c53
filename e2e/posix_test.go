package e2e

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

func stat(t *testing.T, path string) (st unix.Stat_t) {
	t.Helper()
	testbed.OK(t, unix.Lstat(path, &st))
	return st
}

func openFile(t *testing.T, path string, flag int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, flag, 0o644)
	testbed.OK(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func put(t *testing.T, path, text string) {
	t.Helper()
	testbed.OK(t, os.WriteFile(path, []byte(text), 0o644))
}

func prints(t *testing.T, dir, script, want string) {
	t.Helper()
	if got := strings.TrimSpace(shell(t, dir, script)); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// dirTests take only a directory. That they pass on a native one proves them.
var dirTests = map[string]func(t *testing.T, dir string){
	"Permissions": func(t *testing.T, dir string) {
		prints(t, dir, `as() { `+strings.Join(asNobody, " ")+` sh -c "$1" 2>/dev/null && echo -n y || echo -n n; }
			echo x >open; echo x >secret; chmod 600 secret; mkdir -m 1777 sticky; touch sticky/roots; mkdir -m 2777 group; chgrp 7 group
			as 'cat open >/dev/null'; as 'cat secret'; as 'echo >>open'; as 'touch new'; as 'chmod 777 open'; as 'rm -f sticky/roots'
			as 'umask 27; echo >sticky/f; mkdir sticky/d; ln -s f sticky/l; echo >group/f'
			echo; stat -c '%a %u %g' sticky/[fdl] group/f`,
			"ynnnnny\n750 65534 65534\n640 65534 65534\n777 65534 65534\n640 65534 7")
	},

	"ChmodChownUtimes": func(t *testing.T, dir string) {
		f := openFile(t, dir+"/f", os.O_CREATE|os.O_WRONLY)
		testbed.Must(f.WriteString("dirty"))
		testbed.OK(t, errors.Join(f.Chown(12, 34), f.Chmod(0o751|fs.ModeSetuid), os.Chtimes(f.Name(), time.Unix(-5, 6), time.Unix(1e9, 7)), f.Close()))
		if st := stat(t, f.Name()); st.Mode&0o7777 != 0o4751 || st.Uid != 12 || st.Gid != 34 || st.Mtim.Nano() != 1e18+7 || st.Atim != (unix.Timespec{Sec: -5, Nsec: 6}) {
			t.Errorf("got %+v", st)
		}
		testbed.OK(t, errors.Join(os.Chown(f.Name(), 13, -1), unix.Utimes(f.Name(), nil)))
		if st := stat(t, f.Name()); st.Mode&0o7777 != 0o751 || st.Gid != 34 || time.Since(time.Unix(st.Mtim.Unix())).Abs() > time.Minute {
			t.Errorf("got %+v", st)
		}
	},

	"SizeAndTimeWhileDirty": func(t *testing.T, dir string) {
		f := openFile(t, dir+"/f", os.O_CREATE|os.O_WRONLY)
		for i := range int64(2) {
			testbed.OK(t, os.Chtimes(f.Name(), time.Time{}, time.Unix(1e9, 0)))
			testbed.Must(f.WriteAt([]byte("abc"), i<<20))
			for _, info := range []fs.FileInfo{testbed.Must(f.Stat()), testbed.Must(os.Stat(f.Name()))} {
				if info.Size() != i<<20+3 || time.Since(info.ModTime()).Abs() > time.Minute {
					t.Errorf("got %s", fs.FormatFileInfo(info))
				}
			}
		}
	},

	"LinksAndInodeNumbers": func(t *testing.T, dir string) {
		put(t, dir+"/a", "one")
		ino := stat(t, dir+"/a").Ino
		testbed.OK(t, errors.Join(os.Link(dir+"/a", dir+"/b"), os.Symlink("b", dir+"/l"), os.Rename(dir+"/a", dir+"/c")))
		put(t, dir+"/l", "two")
		testbed.Holds(t, dir+"/c", []byte("two"))
		if b, c := stat(t, dir+"/b"), stat(t, dir+"/c"); b.Ino != ino || c.Ino != ino || c.Nlink != 2 || stat(t, dir+"/l").Ino == ino {
			t.Errorf("inode %d became %+v and %+v", ino, b, c)
		}
		prints(t, dir, fmt.Sprint("find . -inum ", ino, " | sort; ls -a"), "./b\n./c\n.\n..\nb\nc\nl")
	},

	"Statfs": func(t *testing.T, dir string) {
		var got, native unix.Statfs_t
		testbed.OK(t, errors.Join(unix.Statfs(dir, &got), unix.Statfs(os.TempDir(), &native)))
		if got.Blocks*uint64(got.Frsize)>>12 != native.Blocks*uint64(native.Frsize)>>12 || got.Bavail == 0 || got.Namelen != 255 {
			t.Errorf("got %+v, want like %+v", got, native)
		}
	},

	"SparsePast4GiB": func(t *testing.T, dir string) {
		f := openFile(t, dir+"/f", os.O_CREATE|os.O_RDWR)
		testbed.OK(t, errors.Join(testbed.Err(f.WriteAt([]byte("far"), 5<<30)), f.Truncate(6<<30), f.Sync()))
		got := make([]byte, 5)
		testbed.Must(openFile(t, f.Name(), os.O_RDONLY).ReadAt(got, 5<<30-1))
		testbed.Same(t, "far", got, []byte("\x00far\x00"))
		if st := stat(t, f.Name()); st.Size != 6<<30 || st.Blocks > 1<<12 {
			t.Errorf("got %+v", st)
		}
	},

	"Mmap": func(t *testing.T, dir string) {
		want := testbed.Noise(1, 3<<20+5)
		testbed.OK(t, os.WriteFile(dir+"/f", want, 0o644))
		f, reader := openFile(t, dir+"/f", os.O_RDWR), openFile(t, dir+"/f", os.O_RDONLY)
		shared := testbed.Must(unix.Mmap(int(f.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
		private := testbed.Must(unix.Mmap(int(reader.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE))
		testbed.Same(t, "mapped", shared, want)
		copy(private, "not shared")
		for _, p := range [][]byte{shared, want} {
			copy(p[4090:], "through the mapping")
			copy(p[len(p)-3:], "end")
		}
		copy(want[4200:], "through write")
		testbed.Must(f.WriteAt([]byte("through write"), 4200))
		testbed.Same(t, "mapped after a write", shared, want)
		testbed.Same(t, "read", testbed.Must(io.ReadAll(reader)), want)
		testbed.OK(t, f.Close())
		shared[7], want[7] = 'x', 'x' // a mapping outlives its descriptor
		testbed.OK(t, errors.Join(unix.Msync(shared, unix.MS_SYNC), unix.Munmap(shared), unix.Munmap(private)))
		testbed.Holds(t, dir+"/f", want)
	},

	"MappedWhileItsNameChanges": func(t *testing.T, dir string) {
		for _, change := range []func(string) error{unix.Unlink, func(path string) error { return unix.Rename(path, dir+"/moved") }} {
			f := openFile(t, dir+"/f", os.O_CREATE|os.O_RDWR)
			testbed.OK(t, errors.Join(f.Truncate(4), testbed.Err(f.WriteString("xxxxxxxx"))))
			mapped := testbed.Must(unix.Mmap(int(f.Fd()), 0, 8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
			testbed.OK(t, change(f.Name()))
			copy(mapped, "YYYYYYYY")
			testbed.OK(t, errors.Join(unix.Msync(mapped, unix.MS_SYNC), unix.Munmap(mapped)))
			testbed.Same(t, "the file", testbed.Must(io.ReadAll(io.NewSectionReader(f, 0, 99))), []byte("YYYYYYYY"))
		}
	},

	"ManyHardLinks": func(t *testing.T, dir string) {
		prints(t, dir, "echo x >f; for i in {1..20}; do ln f $i; done; cat 20; mv 19 18x; unlink 20; unlink 18x; stat -c %h f", "x\n19")
	},

	"RunABinary": func(t *testing.T, dir string) {
		prints(t, dir, `cp /bin/echo e; ./e one; printf '#!/bin/sh\necho two' >s; chmod +x s; ./s; cp /bin/pwd e; ./e >/dev/null`, "one\ntwo")
	},

	"OpenFlags": func(t *testing.T, dir string) {
		put(t, dir+"/f", "long text")
		wantError(t, "O_EXCL", testbed.Err(os.OpenFile(dir+"/f", os.O_CREATE|os.O_EXCL, 0o644)), fs.ErrExist)
		reader := openFile(t, dir+"/f", os.O_RDONLY)
		plain, appender := openFile(t, dir+"/f", os.O_WRONLY|os.O_TRUNC|os.O_SYNC), openFile(t, dir+"/f", os.O_RDWR|os.O_APPEND)
		testbed.OK(t, errors.Join(testbed.Err(plain.WriteString("ab")), testbed.Err(appender.WriteString("cd")), testbed.Err(plain.WriteString("C"))))
		testbed.Must(unix.FcntlInt(plain.Fd(), unix.F_SETFL, unix.O_APPEND))
		testbed.Must(plain.WriteString("e"))
		testbed.Same(t, "read", testbed.Must(io.ReadAll(reader)), []byte("abCde"))
		if at := testbed.Must(appender.Seek(0, io.SeekCurrent)); at != 4 {
			t.Errorf("after an append the position is %d", at)
		}
	},

	"UnlinkedOrRenamedWhileOpen": func(t *testing.T, dir string) {
		testbed.OK(t, os.Mkdir(dir+"/d", 0o755))
		var files []*os.File
		for _, name := range []string{"d/unlinked", "replaced", "renamed"} {
			files = append(files, openFile(t, dir+"/"+name, os.O_CREATE|os.O_RDWR))
			testbed.Must(files[len(files)-1].WriteString(name))
		}
		testbed.OK(t, errors.Join(os.RemoveAll(dir+"/d"), os.Rename(dir+"/renamed", dir+"/replaced")))
		prints(t, dir, "ls -A; cat replaced", "replaced\nrenamed")
		for _, f := range files {
			testbed.OK(t, errors.Join(testbed.Err(f.WriteString("!?")), f.Sync(), f.Chmod(0o600), f.Truncate(testbed.Must(f.Stat()).Size()-1)))
			testbed.Same(t, "read", testbed.Must(io.ReadAll(io.NewSectionReader(f, 0, 99))), []byte(f.Name()[len(dir)+1:]+"!"))
		}
		testbed.Holds(t, fmt.Sprint("/proc/self/fd/", files[0].Fd()), []byte("d/unlinked!"))
	},

	"OddNames": func(t *testing.T, dir string) {
		names := []string{"\n", "-\x01 *", strings.Repeat("n", 255), "\xff\xfe"}
		for _, name := range names {
			put(t, dir+"/"+name, name)
		}
		for i, e := range testbed.Must(os.ReadDir(dir)) {
			testbed.Holds(t, dir+"/"+e.Name(), []byte(names[i]))
		}
		wantError(t, "long", os.Mkdir(dir+"/"+strings.Repeat("n", 256), 0o755), syscall.ENAMETOOLONG)
	},

	"CopyingInTheKernel": func(t *testing.T, dir string) {
		want := testbed.Noise(1, 2<<20+1)
		testbed.OK(t, os.WriteFile(dir+"/f", want, 0o644))
		testbed.Must(io.Copy(openFile(t, dir+"/ranged", os.O_CREATE|os.O_WRONLY), openFile(t, dir+"/f", os.O_RDONLY)))
		testbed.Holds(t, dir+"/ranged", want)
		n := testbed.Must(unix.Sendfile(int(openFile(t, dir+"/sent", os.O_CREATE|os.O_WRONLY).Fd()), int(openFile(t, dir+"/f", os.O_RDWR).Fd()), nil, 5000))
		testbed.Holds(t, dir+"/sent", want[:max(n, 1)])
	},

	"Locks": func(t *testing.T, dir string) { lockTests(t, dir, dir) },
}

// posixExceptions are the tests of go-fuse's suite that the mount fails.
// docs/mount.md explains them.
var posixExceptions = map[string]bool{"FcntlFlockLocksFile": true}

func TestPOSIX(t *testing.T) {
	need(t, "setpriv")
	if !withFUSE(t) {
		return
	}
	d := serve(t, openTempDir(t))
	m := mount(t, d.addr)
	for where, top := range map[string]string{"native": openTempDir(t), "mount": m.dir} {
		each := func(name string, test func(*testing.T, string)) {
			t.Run(where+"/"+name, func(t *testing.T) {
				testbed.OK(t, os.Mkdir(top+"/"+name, 0o755))
				defer func() { testbed.OK(t, os.RemoveAll(top+"/"+name)) }()
				test(t, top+"/"+name)
			})
		}
		for _, tests := range []map[string]func(*testing.T, string){dirTests, xattrTests, entryTests} {
			for name, test := range tests {
				each(name, test)
			}
		}
		for name, test := range posixtest.All {
			if where == "mount" && !posixExceptions[name] {
				each("posixtest-"+name, test)
			}
		}
	}

	t.Run("what is not supported says so", func(t *testing.T) {
		f := openFile(t, m.dir+"/f", os.O_CREATE|os.O_RDWR)
		wantError(t, "a security label", unix.Setxattr(f.Name(), "security.a", nil, 0), unix.EOPNOTSUPP)
		wantError(t, "a device", unix.Mknod(m.dir+"/null", unix.S_IFCHR|0o600, int(unix.Mkdev(1, 3))), unix.EPERM)
		wantError(t, "a whiteout", unix.Renameat2(unix.AT_FDCWD, f.Name(), unix.AT_FDCWD, m.dir+"/g", unix.RENAME_WHITEOUT), unix.EINVAL)
		wantError(t, "ioctl", testbed.Err(unix.IoctlGetInt(int(f.Fd()), unix.TCGETS)), unix.ENOTTY)
		testbed.OK(t, errors.Join(f.Close(), os.Remove(f.Name())))
	})
	t.Run("O_SYNC stores each write", func(t *testing.T) {
		f := openFile(t, m.dir+"/f", os.O_CREATE|os.O_WRONLY|os.O_SYNC)
		testbed.Must(f.WriteString("now"))
		testbed.Holds(t, d.root+"/f", []byte("now"))
		testbed.OK(t, os.Remove(f.Name()))
	})
	if status, left := m.terminate(), exported(d.root); status != 0 || len(left) > 0 {
		t.Errorf("exit status %d, and %v is left", status, left)
	}
}

// listWhileChanging lists a directory of many entries, and meanwhile removes some
// and adds others.
func listWhileChanging(t *testing.T, dir, backEnd string, count int) {
	name := func(i int) string { return fmt.Sprint("/entry-", i) }
	for i := range count {
		testbed.OK(t, unix.Mknod(backEnd+name(i), unix.S_IFREG|0o644, 0))
	}
	listing, seen, removed := openFile(t, dir, os.O_RDONLY), map[string]int{}, map[int]bool{}
	for page := 0; ; page++ {
		names, err := listing.Readdirnames(300)
		if err == io.EOF {
			break
		}
		testbed.OK(t, err)
		for _, name := range names {
			seen["/"+name]++
		}
		removed[page*97%count] = true
		testbed.OK(t, os.Remove(dir+name(page*97%count)))
		put(t, dir+name(count+page), "")
	}
	for i := range count {
		if n := seen[name(i)]; n > 1 || n == 0 && !removed[i] {
			t.Fatalf("%s was listed %d times", name(i), n)
		}
	}
}

func TestALargeDirectoryThatChangesWhileItIsListed(t *testing.T) {
	testbed.Lengthy(t)
	if !withFUSE(t) {
		return
	}
	top := t.TempDir()
	testbed.OK(t, syscall.Mount("tmpfs", top, "tmpfs", 0, "")) // it is quicker to fill
	defer syscall.Unmount(top, syscall.MNT_DETACH)             //nolint:errcheck // the namespace ends anyway
	shell(t, top, "mkdir native root")
	listWhileChanging(t, top+"/native", top+"/native", 100_000)
	d := serve(t, top+"/root")
	listWhileChanging(t, mount(t, d.addr).dir, d.root, 100_000)
	d.staysUnder(160)
}

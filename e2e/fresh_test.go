package e2e

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

// A treeCall is done below a top directory, and returns what it has seen.
type treeCall func(top string) (string, error)

// A treeMaker draws changes of a small tree, and calls on it.
type treeMaker struct {
	*rand.Rand
	mixed bool // a name may be a directory's at one time and a file's at another
}

func (m treeMaker) pick(names ...string) string { return names[m.IntN(len(names))] }

func (m treeMaker) dir() string {
	path := m.pick("/a", "/a", "/b")
	for range m.IntN(3) {
		path += m.pick("/a", "/a", "/b")
	}
	return path
}

func (m treeMaker) file() string {
	if m.mixed && m.IntN(10) == 0 {
		return m.dir()
	}
	return m.dir() + m.pick("/f", "/f", "/g")
}

// through returns a path to a file that may lead through the symbolic link.
func (m treeMaker) through() string {
	if m.IntN(6) == 0 {
		return "/link" + m.pick("/f", "/a/f")
	}
	return m.file()
}

func done(err error) (string, error) { return "", err }

// change is made by root, elsewhere.
func (m treeMaker) change() (string, treeCall) {
	dir, other, file, text := m.dir(), m.dir(), m.file(), fmt.Sprint(m.Uint32())
	mode := []os.FileMode{0o777, 0o777, 0o777, 0o755, 0o700, 0o711, os.ModeSticky | 0o777}[m.IntN(7)]
	switch m.IntN(12) {
	case 0:
		return "move " + dir + " " + other, func(top string) (string, error) { return done(unix.Rename(top+dir, top+other)) }
	case 1:
		return "swap " + dir + " " + other, func(top string) (string, error) {
			return done(unix.Renameat2(unix.AT_FDCWD, top+dir, unix.AT_FDCWD, top+other, unix.RENAME_EXCHANGE))
		}
	case 2:
		return "renew " + dir, func(top string) (string, error) {
			return done(errors.Join(os.RemoveAll(top+dir), os.Mkdir(top+dir, 0o777)))
		}
	case 3:
		return fmt.Sprint("chmod ", mode, dir), func(top string) (string, error) { return done(os.Chmod(top+dir, mode)) }
	case 4:
		return fmt.Sprint("chmod ", mode, file), func(top string) (string, error) { return done(os.Chmod(top+file, mode.Perm())) }
	case 5:
		return "remove " + file, func(top string) (string, error) { return done(unix.Unlink(top + file)) }
	case 6:
		return "link to " + dir, func(top string) (string, error) {
			return done(errors.Join(os.Symlink(dir[1:], top+"/new"), unix.Rename(top+"/new", top+"/link")))
		}
	case 7:
		return "replace " + file, func(top string) (string, error) {
			defer func() { _ = os.Remove(top + "/temp") }() // if the rename has failed
			return done(errors.Join(os.WriteFile(top+"/temp", []byte(text), 0o666), unix.Rename(top+"/temp", top+file)))
		}
	case 8, 9:
		return "mkdir " + dir, func(top string) (string, error) { return done(os.MkdirAll(top+dir, 0o777)) }
	}
	return "write " + file, func(top string) (string, error) { return done(os.WriteFile(top+file, []byte(text), 0o666)) }
}

// open is a call that must see the present even on a mount that caches attributes.
func (m treeMaker) open() (string, treeCall) {
	file, text := m.through(), fmt.Sprint(m.Uint32())
	if flag := []int{0, 0, 0, os.O_TRUNC, os.O_CREATE, os.O_CREATE | os.O_EXCL}[m.IntN(6)]; flag != 0 {
		return fmt.Sprintf("open %s with %#o", file, flag), func(top string) (string, error) {
			f, err := os.OpenFile(top+file, os.O_WRONLY|flag, 0o666)
			if err != nil {
				return "", err
			}
			return done(errors.Join(testbed.Err(f.WriteString(text)), f.Close()))
		}
	}
	return "read " + file, func(top string) (string, error) {
		data, err := os.ReadFile(top + file)
		return string(data), err
	}
}

// anyCall is any call with a path.
func (m treeMaker) anyCall() (string, treeCall) {
	dir, other, file, to := m.dir(), m.dir(), m.through(), m.file()
	path := m.pick(dir, file, dir+"/..", dir+"/../a/f")
	switch m.IntN(14) {
	case 0, 1:
		return "stat " + path, func(top string) (string, error) {
			info, err := os.Stat(top + path)
			if err != nil || info.IsDir() && strings.HasSuffix(path, "..") { // no lookup shows the directory above
				return "", err
			}
			if info.IsDir() {
				return info.Mode().String(), nil
			}
			return fmt.Sprint(info.Mode(), info.Size()), nil
		}
	case 2:
		return "access " + file, func(top string) (string, error) {
			return done(unix.Faccessat2(unix.AT_FDCWD, top+file, unix.W_OK, unix.AT_EACCESS))
		}
	case 3:
		return "list " + dir, func(top string) (string, error) {
			entries, err := os.ReadDir(top + dir)
			return fmt.Sprint(entries), err
		}
	case 4:
		return "read within " + dir, func(top string) (string, error) { // as cp does with its target
			in, err := unix.Open(top+dir, unix.O_PATH|unix.O_DIRECTORY, 0)
			if err != nil {
				return "no directory", err
			}
			defer unix.Close(in)
			fd, err := unix.Openat(in, "f", unix.O_RDONLY, 0)
			if err != nil {
				return "no file", err
			}
			f := os.NewFile(uintptr(fd), "f")
			defer f.Close()
			data, err := io.ReadAll(f)
			return string(data), err
		}
	case 5:
		return "mkdir " + dir, func(top string) (string, error) { return done(unix.Mkdir(top+dir, 0o777)) }
	case 6:
		return "rmdir " + dir, func(top string) (string, error) { return done(unix.Rmdir(top + dir)) }
	case 7:
		return "unlink " + file, func(top string) (string, error) { return done(unix.Unlink(top + file)) }
	case 8:
		return "rename " + file + " " + to, func(top string) (string, error) { return done(unix.Rename(top+file, top+to)) }
	case 9:
		return "rename " + dir + " " + other, func(top string) (string, error) { return done(unix.Rename(top+dir, top+other)) }
	}
	return m.open()
}

// contents describes a native tree, without the files that a mount has hidden.
func contents(top string) string {
	var all strings.Builder
	_ = filepath.WalkDir(top, func(path string, e fs.DirEntry, _ error) error { // it returns no error
		if e.Name() == ".iofwd" {
			return fs.SkipDir
		}
		if info, err := e.Info(); err == nil && !strings.HasPrefix(e.Name(), ".") {
			var data []byte
			if info.Mode().IsRegular() {
				data, _ = os.ReadFile(path)
			}
			fmt.Fprintln(&all, path[len(top):], info.Mode(), info.Sys().(*syscall.Stat_t).Uid, string(data))
		}
		return nil
	})
	return all.String()
}

// Each change and each call is also made in a native twin, which must give the same results and end the same.
func TestNoCallSeesAnOldState(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	defer syscall.Umask(syscall.Umask(0))
	rounds := unlessShort(1500, 400)
	if *full {
		rounds = 10_000
	}
	for name, flags := range map[string][]string{"by default": nil, "no open, with attributes cached": {"--attr-cache=1h"}} {
		t.Run(name, func(t *testing.T) {
			d, twin := serve(t, openTempDir(t)), openTempDir(t)
			testbed.OK(t, errors.Join(os.Chmod(d.root, 0o777), os.Chmod(twin, 0o777)))
			here, elsewhere := mount(t, d.addr, flags...).dir, []string{d.root, mount(t, d.addr).dir}
			m := treeMaker{rand.New(rand.NewPCG(*seed, 0)), flags == nil}
			var history []string
			successes := 0
			both := func(what string, call treeCall, top string, uid int) {
				var results [2]string
				for i, top := range []string{top, twin} {
					asUser(uid, func() {
						seen, err := call(top)
						results[i] = fmt.Sprintf("%q, error %d", seen, zoidfs.Errno(err))
					})
				}
				history = append(history, fmt.Sprintf("user %d in %s: %s: %s", uid, filepath.Base(top), what, results[0]))
				if top == here && strings.HasSuffix(results[0], "error 0") {
					successes++
				}
				if results[0] == results[1] && (*full || len(history)%100 == 0) {
					results = [2]string{contents(d.root), contents(twin)}
				}
				if results[0] != results[1] {
					t.Fatalf("seed %d: got %s, want %s after\n%s", *seed, results[0], results[1], strings.Join(history[max(len(history)-20, 0):], "\n"))
				}
			}
			for range rounds {
				what, change := m.change()
				both(what, change, m.pick(elsewhere...), 0)
				for range m.IntN(4) {
					what, call := m.open()
					if flags == nil {
						what, call = m.anyCall()
					}
					both(what, call, here, []int{0, alice, alice}[m.IntN(3)])
				}
			}
			if successes < rounds/5 {
				t.Errorf("only %d calls succeeded, so the test showed little", successes)
			}
		})
	}
}

func TestWithAttributesCachedTheNodesOwnChangesShowAtOnce(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, openTempDir(t))
	m, requests := mount(t, d.addr, "--attr-cache=1h"), requestCounter(t, d)
	for name, test := range dirTests {
		t.Run(name, func(t *testing.T) {
			testbed.OK(t, os.Mkdir(m.dir+"/"+name, 0o755))
			test(t, m.dir+"/"+name)
		})
	}
	prints(t, m.dir, `mkdir d; cd d; show() { echo $(ls) $(stat -c %h .) $(stat -c %s f 2>/dev/null); }
		show; echo x >f; show; mkdir s; echo yy >>f; show; mv f g; rmdir s; show`, "2\nf 2 2\nf s 3 5\ng 2")

	shell(t, d.root, "mkdir -p tree/sub; touch tree/sub/{1..100}")
	if n := requests(func() { shell(t, m.dir, "ls -lR tree") }); n > 15 {
		t.Errorf("listing 100 files with their attributes took %d requests", n)
	}
	shell(t, d.root, "rm tree/sub/1; echo new >tree/sub/2")
	prints(t, m.dir, "stat -c %s tree/sub/1 tree/sub/2; cat tree/sub/2; stat -c %s tree/sub/2", "0\n0\nnew\n4")
	run(t, "cnclient", "refresh", m.dir)
	prints(t, m.dir, "test -e tree/sub/1 || echo gone", "gone")

	// No change reaches a file that has left its name.
	for _, change := range []func(string) error{
		func(path string) error { return unix.Truncate(path, 1) },
		func(path string) error { return unix.Chmod(path, 0o600) },
		func(path string) error { return unix.Link(path, path+".link") },
	} {
		shell(t, m.dir, "rm -f g; echo old >g; stat g; cd "+d.root+"; mv g g.old; echo new >g")
		testbed.OK(t, change(m.dir+"/g"))
		prints(t, d.root, "stat -c '%s %a %h' g.old", "4 644 1")
	}

	// A working directory stays usable when another node moves the directory above it.
	prints(t, m.dir, "cd tree/sub; mv "+d.root+"/tree "+d.root+"/moved; cat 2; echo made >made; cat made; cat missing 2>&1 || true",
		"new\nmade\ncat: missing: No such file or directory")
}

func TestAReadOnlyBindMountFindsWhatIsThere(t *testing.T) {
	need(t, "flock")
	if !withFUSE(t) {
		return
	}
	d := serve(t, t.TempDir())
	shell(t, d.root, "mkdir d; echo >f")
	view := t.TempDir()
	shell(t, mount(t, d.addr).dir, "mount --bind -o ro . "+view)
	defer syscall.Unmount(view, syscall.MNT_DETACH) //nolint:errcheck // the namespace ends anyway
	prints(t, view, "flock f echo locked; (mkdir d || true) 2>&1 | grep -o exists", "locked\nexists")
}

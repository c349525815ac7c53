package e2e

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/testbed"
)

// pause is long enough for any file system with fractions of a second to tell two times apart.
const pause = 50 * time.Millisecond

func mtimeOf(path string) time.Time { return testbed.Must(os.Stat(path)).ModTime() }

func hasMtime(t *testing.T, path string, want time.Time) {
	t.Helper()
	if got := mtimeOf(path); !got.Equal(want) {
		t.Errorf("the mtime of %s is off by %v", path, got.Sub(want))
	}
}

// openAndWrite leaves a new file open, and returns the mtime that it shows.
func openAndWrite(t *testing.T, path string) (*os.File, time.Time) {
	f := openFile(t, path, os.O_CREATE|os.O_WRONLY)
	time.Sleep(pause)
	testbed.Must(f.WriteString("written"))
	return f, testbed.Must(f.Stat()).ModTime()
}

func TestMtimeIsThatOfTheLastWrite(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for name, c := range map[string]struct{ profile, daemon, mount string }{
		"both caches":         {},
		"closing behind":      {mount: "--close=behind"},
		"no cache here":       {mount: "--cache=0"},
		"no cache there":      {daemon: "--cache=0"},
		"direct":              {daemon: "--direct"},
		"network file system": {profile: "gpfs"},
		"whole seconds":       {profile: "lustre"},
	} {
		t.Run(name, func(t *testing.T) {
			store, wait := t.TempDir(), pause
			root := store
			if c.profile != "" {
				root = imitate(t, c.profile, store, openTempDir(t)).dir
			}
			if c.profile == "lustre" {
				wait += time.Second
			}
			dir := mount(t, serve(t, root, strings.Fields(c.daemon)...).addr, strings.Fields(c.mount)...).dir
			f, shown := openAndWrite(t, dir+"/f")
			time.Sleep(wait)
			put(t, dir+"/g", "made from f")
			time.Sleep(wait)
			testbed.OK(t, f.Close())
			run(t, "cnclient", "drain", dir)
			if !mtimeOf(root + "/f").Before(mtimeOf(root + "/g")) {
				t.Errorf("f is not older than g")
			}
			hasMtime(t, root+"/f", shown)
			hasMtime(t, dir+"/f", shown)
		})
	}
}

func TestAWriteBackUndoesNoLaterTime(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	here, elsewhere := mount(t, serve(t, root).addr).dir, mount(t, serve(t, root).addr).dir
	past, future := time.Unix(1e9, 1), time.Now().Add(time.Hour)
	for name, change := range map[string]func(name string) error{
		"a write elsewhere": func(name string) error {
			f := openFile(t, elsewhere+name, os.O_WRONLY)
			return errors.Join(testbed.Err(f.WriteAt([]byte("x"), 100)), f.Close())
		},
		"a truncate elsewhere": func(name string) error { return os.Truncate(elsewhere+name, 100) },
		"a truncate here":      func(name string) error { return os.Truncate(here+name, 3) },
		"utimes elsewhere":     func(name string) error { return os.Chtimes(elsewhere+name, future, future) },
		"utimes here":          func(name string) error { return os.Chtimes(here+name, past, past) },
	} {
		name = "/" + name
		f, _ := openAndWrite(t, here+name)
		time.Sleep(pause)
		testbed.OK(t, change(name))
		want := mtimeOf(root + name)
		time.Sleep(pause)
		testbed.OK(t, f.Close())
		hasMtime(t, root+name, want)
	}
}

func TestMtimeSurvivesAFailover(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	first, spare := serve(t, root, "--lease=1s", "--policy=plain"), serve(t, root)
	f := testbed.Must(dial(t, first.addr+","+spare.addr, client.WithCache(16<<20)).Create(t.Context(), "f"))
	time.Sleep(pause)
	testbed.Must(f.Write(testbed.Noise(1, 2<<20+7)))
	shown := testbed.Must(f.Stat()).ModTime()
	testbed.Eventually(t, "the first node has some bytes", func() bool { return first.status().Cache.Dirty > 0 })
	first.kill()
	testbed.OK(t, f.Close())
	hasMtime(t, root+"/f", shown)
}

func TestAWriterWhoIsNotTheOwnerGetsTheSameMtime(t *testing.T) {
	needRoot(t)
	t.Parallel()
	root := sharedDir(t)
	put(t, root+"/f", "")
	testbed.OK(t, errors.Join(os.Chown(root+"/f", alice, alice), os.Chmod(root+"/f", 0o666)))
	d := serve(t, root)
	f := testbed.Must(dial(t, d.addr, client.WithKeyFile(userKey(t, "nobody"))).OpenFile(t.Context(), "f", os.O_WRONLY, 0))
	time.Sleep(pause)
	testbed.Must(f.WriteString("written"))
	shown := testbed.Must(f.Stat()).ModTime()
	time.Sleep(pause)
	testbed.OK(t, f.Close())
	hasMtime(t, root+"/f", shown)
}

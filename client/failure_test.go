package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

// A rig is a node with a tap on its back end.
type rig struct {
	*testbed.Node
	dir string
	tap *testbed.Tap
}

func newRig(t *testing.T) *rig {
	r := &rig{dir: t.TempDir(), tap: new(testbed.Tap)}
	r.Node = testbed.StartNode(t, ion.Config{Root: r.dir, Cache: hoarding(), Wrap: r.tap.Wrap})
	return r
}

// crashDuring runs call, and restarts the node in the first back-end call of one
// kind: after doing that call if applied is set, and after meanwhile.
func (r *rig) crashDuring(op string, applied bool, meanwhile func(), call func() error) error {
	reached := make(chan struct{})
	r.tap.Set(func(ctx context.Context, c testbed.Call, do func() error) error {
		if c.Op != op {
			return do()
		}
		r.tap.Set(nil)
		if applied {
			_ = do()
		}
		close(reached)
		<-ctx.Done()
		return ctx.Err()
	})
	done := make(chan error)
	go func() { done <- call() }()
	<-reached
	meanwhile()
	r.Restart()
	return <-done
}

func TestTheOutcomeOfACallInFlightIsWorkedOut(t *testing.T) {
	ctx := t.Context()
	for op, c := range map[string]struct {
		call func(*client.Client) error
		want string
	}{
		"Create": {func(c *client.Client) error {
			return testbed.Err(c.OpenFile(ctx, "d/new", os.O_CREATE|os.O_EXCL, 0o644))
		}, "new old"},
		"Mkdir":   {func(c *client.Client) error { return c.Mkdir(ctx, "d/new", 0o755) }, "new old"},
		"Symlink": {func(c *client.Client) error { return c.Symlink(ctx, "old", "d/new") }, "new old"},
		"Link":    {func(c *client.Client) error { return c.Link(ctx, "d/old", "d/new") }, "new old"},
		"Remove":  {func(c *client.Client) error { return c.Remove(ctx, "d/old") }, ""},
		"Rename":  {func(c *client.Client) error { return c.Rename(ctx, "d/old", "d/new") }, "new"},
	} {
		for _, applied := range []bool{false, true} {
			r := newRig(t)
			testbed.OK(t, errors.Join(os.Mkdir(r.dir+"/d", 0o755), os.WriteFile(r.dir+"/d/old", nil, 0o644)))
			cl := dial(t, r.Addr())
			err := r.crashDuring(op, applied, func() {}, func() error { return c.call(cl) })
			if got := strings.Join(testbed.Must(fs.Glob(os.DirFS(r.dir+"/d"), "*")), " "); err != nil || got != c.want {
				t.Errorf("%s, applied %v: left %q, with error %v", op, applied, got, err)
			}
		}
	}
}

func TestAnOptionalCallInFlightHappensOnce(t *testing.T) {
	ctx := t.Context()
	xattr := func(dir, name string) string {
		value := make([]byte, 10)
		n, err := unix.Getxattr(dir+"/a", name, value)
		return fmt.Sprint(string(value[:max(n, 0)]), err)
	}
	for name, c := range map[string]struct {
		call func(*client.Client) error
		see  func(dir string) string
		want string
	}{
		"create an attribute": {
			func(c *client.Client) error { return c.SetXAttr(ctx, "a", "user.new", []byte("v"), zoidfs.XAttrCreate) },
			func(dir string) string { return xattr(dir, "user.new") }, "v<nil>",
		},
		"remove an attribute": {
			func(c *client.Client) error { return c.RemoveXAttr(ctx, "a", "user.old") },
			func(dir string) string { return xattr(dir, "user.old") }, syscall.ENODATA.Error(),
		},
		"exchange": {
			func(c *client.Client) error { return c.Exchange(ctx, "a", "b") },
			func(dir string) string { return string(testbed.Must(os.ReadFile(dir + "/a"))) }, "b",
		},
		"make a FIFO": {
			func(c *client.Client) error { return c.Mknod(ctx, "p", os.ModeNamedPipe|0o600) },
			func(dir string) string { return testbed.Must(os.Lstat(dir + "/p")).Mode().String() }, "prw-------",
		},
		"make a file without a name": {
			func(c *client.Client) error {
				f, err := c.OpenFile(ctx, "/", os.O_WRONLY|unix.O_TMPFILE, 0o600)
				if err != nil {
					return err
				}
				return errors.Join(testbed.Err(f.WriteString("kept")), f.Link("t"), f.Close())
			},
			func(dir string) string {
				return fmt.Sprintf("%s in one of %d", testbed.Must(os.ReadFile(dir+"/t")), len(testbed.Must(os.ReadDir(dir))))
			}, "kept in one of 3",
		},
	} {
		for _, applied := range []bool{false, true} {
			r := newRig(t)
			testbed.OK(t, errors.Join(os.WriteFile(r.dir+"/a", []byte("a"), 0o644), os.WriteFile(r.dir+"/b", []byte("b"), 0o644)))
			testbed.Need(t, "extended attributes", unix.Setxattr(r.dir+"/a", "user.old", nil, 0))
			cl := dial(t, r.Addr())
			if err := r.crashDuring(testbed.Optional, applied, func() {}, func() error { return c.call(cl) }); err != nil {
				t.Errorf("%s, applied %v: %v", name, applied, err)
			} else if got := c.see(r.dir); got != c.want {
				t.Errorf("%s, applied %v: got %q, want %q", name, applied, got, c.want)
			}
		}
	}
}

func TestRecoveryDoesNotTakeAnothersWorkForItsOwn(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	c, rival := dial(t, r.Addr()), dial(t, r.Addr())
	lock := func(c *client.Client) error {
		return testbed.Err(c.OpenFile(ctx, "lock", os.O_CREATE|os.O_EXCL, 0o644))
	}
	wantError(t, "a lock file that a rival won",
		r.crashDuring("Create", false, func() { testbed.OK(t, lock(rival)) }, func() error { return lock(c) }), fs.ErrExist)

	testbed.OK(t, c.WriteFile(ctx, "f", nil, 0o644))
	testbed.OK(t, r.crashDuring("Remove", true, func() { testbed.OK(t, os.WriteFile(r.dir+"/f", []byte("successor"), 0o644)) },
		func() error { return c.Remove(ctx, "f") }))
	testbed.Holds(t, r.dir+"/f", []byte("successor"))

	wantError(t, "a rename whose file has moved on",
		r.crashDuring("Rename", true, func() { testbed.OK(t, os.Rename(r.dir+"/g", r.dir+"/h")) }, func() error { return c.Rename(ctx, "f", "g") }),
		zoidfs.ErrUnknownOutcome)
}

func TestAnAppendIsNeverDoneTwice(t *testing.T) {
	r := newRig(t)
	f := testbed.Must(dial(t, r.Addr()).OpenFile(t.Context(), "log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644))
	testbed.Must(f.WriteString("1"))
	testbed.OK(t, r.crashDuring("Append", false, func() {}, func() error { return testbed.Err(f.WriteString("2")) }))
	wantError(t, "applied", r.crashDuring("Append", true, func() {}, func() error { return testbed.Err(f.WriteString("3")) }), zoidfs.ErrUnknownOutcome)
	testbed.Holds(t, r.dir+"/log", []byte("123"))
}

func TestAFailedWriteBackReachesEveryOpenFile(t *testing.T) {
	for _, cache := range []int64{0, 1 << 20} {
		r := newRig(t)
		c := dial(t, r.Addr(), client.WithCache(cache))
		var files []*client.File
		for i, c := range []*client.Client{c, c, dial(t, r.Addr(), client.WithCache(cache))} {
			files = append(files, testbed.Must(c.OpenFile(t.Context(), "f", os.O_WRONLY|os.O_CREATE, 0o644)))
			testbed.Must(files[i].WriteAt([]byte("x"), int64(i)))
		}
		r.tap.Fail("Write", syscall.EDQUOT)
		wantError(t, "sync", files[0].Sync(), syscall.EDQUOT)
		wantError(t, "close on another client", files[2].Close(), syscall.EDQUOT)
		r.tap.Set(nil)
		wantError(t, "close on the same client", files[1].Close(), syscall.EDQUOT)
		testbed.Must(files[0].WriteString("again"))
		testbed.OK(t, files[0].Close())
		testbed.Holds(t, r.dir+"/f", []byte("again"))
	}
}

func TestALongWriterHearsOfAFailureBeforeItCloses(t *testing.T) {
	r := newRig(t)
	r.tap.Fail("Write", syscall.ENOSPC)
	f, p := testbed.Must(dial(t, r.Addr(), client.WithCache(4<<20)).Create(t.Context(), "f")), make([]byte, 1<<20)
	var err error
	for i := 0; i < 200 && err == nil; i++ {
		_, err = f.Write(p)
	}
	wantError(t, "write", err, syscall.ENOSPC)
	wantError(t, "close", f.Close(), syscall.ENOSPC)
}

func TestCloseBehind(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	var log testbed.Log
	c := dial(t, r.Addr(), client.WithCloseBehind(), client.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
	release := r.tap.Hold("Write")
	testbed.OK(t, errors.Join(c.WriteFile(ctx, "step1", []byte("one"), 0o644), c.WriteFile(ctx, "step2", []byte("two"), 0o644), c.Remove(ctx, "step1")))
	testbed.Same(t, "step2", testbed.Must(c.ReadFile(ctx, "step2")), []byte("two"))
	impatient, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
	defer cancel()
	wantError(t, "a drain that must wait", c.Drain(impatient), context.DeadlineExceeded)
	release()
	testbed.OK(t, c.Drain(ctx))
	testbed.Holds(t, r.dir+"/step2", []byte("two"))
	if left := testbed.Must(os.ReadDir(r.dir)); len(left) != 1 {
		t.Errorf("the back end has %v", left)
	}

	r.tap.Fail("Write", syscall.ENOSPC)
	testbed.OK(t, c.WriteFile(ctx, "step3", []byte("three"), 0o644))
	err := c.Drain(ctx)
	if wantError(t, "drain", err, syscall.ENOSPC); !strings.Contains(err.Error(), "/step3") || !strings.Contains(log.String(), "path=/step3") {
		t.Errorf("the file is not named in %q and %q", err, log.String())
	}
	testbed.OK(t, c.Drain(ctx))
	testbed.OK(t, c.WriteFile(ctx, "step4", []byte("four"), 0o644))
	wantError(t, "closing the client", c.Close(), syscall.ENOSPC)
}

func TestWithoutANodeCloseFailsAtTheTimeout(t *testing.T) {
	r := newRig(t)
	f := testbed.Must(dial(t, r.Addr(), client.WithTimeout(100*time.Millisecond)).Create(t.Context(), "f"))
	r.Kill()
	testbed.Must(f.WriteString("only in the cache"))
	wantError(t, "close", f.Close(), zoidfs.ErrUnreachable)
}

func TestAFileClosedBehindDuringADrainIsStillAnsweredFor(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	c := dial(t, r.Addr(), client.WithCloseBehind())
	f := testbed.Must(c.Create(ctx, "f"))
	testbed.Must(f.WriteString("precious"))
	gate := make(chan struct{})
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op != "Write" {
			return do()
		}
		<-gate
		return syscall.ENOSPC
	})
	impatient, cancel := context.WithCancel(ctx)
	done := make(chan error)
	go func() { done <- c.Drain(impatient) }()
	testbed.Eventually(t, "the drain is committing", func() bool { return len(r.tap.Calls("Write")) > 0 })
	testbed.OK(t, f.Close())
	cancel()
	wantError(t, "the first drain", <-done, context.Canceled)
	time.AfterFunc(100*time.Millisecond, func() { close(gate) })
	if err := errors.Join(c.Drain(ctx), c.Close()); err == nil {
		t.Errorf("Drain and Close succeed, but the file holds %q", testbed.Must(os.ReadFile(r.dir+"/f")))
	}
}

func TestADrainSentAgainKeepsItsError(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	f := testbed.Must(dial(t, r.Addr(), client.WithCache(0)).Create(ctx, "f"))
	testbed.Must(f.WriteString("precious"))
	proxy := testbed.NewProxy(t, r.Addr())
	admin := testbed.Dial(t, proxy.Addr())
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op != "Write" {
			return do()
		}
		proxy.Cut()
		return syscall.ENOSPC
	})
	session := admin.Session()
	if err := admin.Drain(ctx); err == nil && admin.Session() == session {
		t.Errorf("drain succeeds, but the file holds %q; shutdown then gives %v", testbed.Must(os.ReadFile(r.dir+"/f")), r.Shutdown())
	}
}

func TestAnExclusiveCreateDoesNotClaimAnUnmarkedRival(t *testing.T) {
	ctx := t.Context()
	for name, rival := range map[string]func(*rig) error{
		"O_EXCL on the back end": func(r *rig) error {
			f, err := os.OpenFile(r.dir+"/lock", os.O_CREATE|os.O_EXCL, 0o644)
			return errors.Join(err, f.Close())
		},
		"plain create through iofwd": func(r *rig) error { return dial(t, r.Addr()).WriteFile(ctx, "lock", nil, 0o644) },
	} {
		r := newRig(t)
		c := dial(t, r.Addr())
		testbed.OK(t, rival(r)) // it is there before the call begins
		err := r.crashDuring("Create", true, func() {}, func() error {
			return testbed.Err(c.OpenFile(ctx, "lock", os.O_CREATE|os.O_EXCL, 0o644))
		})
		if !errors.Is(err, fs.ErrExist) && !errors.Is(err, zoidfs.ErrUnknownOutcome) {
			t.Errorf("%s: O_EXCL on a file that exists gives %v", name, err)
		}
	}
	r := newRig(t)
	c := dial(t, r.Addr())
	testbed.OK(t, os.Mkdir(r.dir+"/lock", 0o755))
	if r.crashDuring("Mkdir", true, func() {}, func() error { return c.Mkdir(ctx, "lock", 0o755) }) == nil {
		t.Error("mkdir of a directory that exists succeeds")
	}
}

func TestAnAppendAfterAnothersTruncationIsDoneOnce(t *testing.T) {
	r := newRig(t)
	f := testbed.Must(dial(t, r.Addr()).OpenFile(t.Context(), "log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644))
	testbed.Must(f.WriteString("rec1\n"))
	testbed.OK(t, os.Truncate(r.dir+"/log", 0)) // a consumer empties it
	err := r.crashDuring("Append", true, func() {}, func() error { return testbed.Err(f.WriteString("rec2\n")) })
	wantError(t, "append", err, zoidfs.ErrUnknownOutcome)
	testbed.Holds(t, r.dir+"/log", []byte("rec2\n"))
}

func TestAReplacedFileOutlivesALinkThatLandedTwice(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	c := dial(t, r.Addr(), client.WithCache(1<<20))
	testbed.OK(t, c.WriteFile(ctx, "new", []byte("new"), 0o644))
	old := testbed.Must(c.OpenFile(ctx, "old", os.O_RDWR|os.O_CREATE, 0o644))
	testbed.Must(old.WriteAt([]byte("old"), 0))
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		if call.Op == "Link" {
			testbed.OK(t, do())
		}
		return do()
	})
	testbed.OK(t, c.Rename(ctx, "new", "old"))
	r.Restart()
	testbed.OK(t, old.Close())
	if left := testbed.Must(os.ReadDir(r.dir)); len(left) != 1 {
		t.Errorf("the back end has %v, want one file", left)
	}
}

package pvfs_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

func create(t *testing.T, fsys zoidfs.FS, name string) zoidfs.Handle {
	t.Helper()
	attr, _, err := fsys.Create(t.Context(), zoidfs.Name{Name: name}, zoidfs.Create{Mode: 0o644})
	testbed.OK(t, err)
	return attr.Handle
}

func writeX(t *testing.T, fsys zoidfs.FS, h zoidfs.Handle) error {
	_, err := fsys.Write(t.Context(), h, zoidfs.At([]byte("x"), 0))
	return err
}

func wantStale(t *testing.T, what string, err error) {
	t.Helper()
	if !errors.Is(err, syscall.ESTALE) {
		t.Errorf("%s: got %v, want a stale handle", what, err)
	}
}

func TestAHandleIsTheSameOnAnotherNodeAndAfterARename(t *testing.T) {
	dir := t.TempDir()
	h := create(t, testbed.Backend(t, dir, pvfs.Options{}), "f")
	testbed.OK(t, os.Rename(dir+"/f", dir+"/g"))
	other := testbed.Backend(t, dir, pvfs.Options{})
	wantStale(t, "before a lookup", writeX(t, other, h))
	if found := testbed.Must(other.Lookup(t.Context(), zoidfs.Root(), "g"))[0].Handle; found != h {
		t.Fatalf("the handle changed from %v to %v", h, found)
	}
	testbed.OK(t, writeX(t, other, h))
	testbed.Holds(t, dir+"/g", []byte("x"))
}

func TestNamesChangedOnTheBackEndLeadNowhereElse(t *testing.T) {
	dir, outside := t.TempDir(), t.TempDir()
	b := testbed.Backend(t, dir, pvfs.Options{})
	testbed.OK(t, os.Mkdir(dir+"/d", 0o755))
	testbed.OK(t, errors.Join(os.WriteFile(dir+"/d/f", nil, 0o644), os.WriteFile(dir+"/g", nil, 0o644)))
	var handles []zoidfs.Handle
	for _, e := range testbed.Must(b.Lookup(t.Context(), zoidfs.Root(), "d", "f")) {
		handles = append(handles, e.Handle)
	}
	g := testbed.Must(b.Lookup(t.Context(), zoidfs.Root(), "g"))[0].Handle
	testbed.Eventually(t, "idle descriptors are closed", func() bool { return openUnder(dir) == 1 })

	testbed.OK(t, errors.Join(os.Rename(dir+"/d", outside+"/d"), os.Symlink(outside+"/d", dir+"/d")))
	wantStale(t, "through a link to the same directory outside", writeX(t, b, handles[1]))
	testbed.OK(t, errors.Join(os.Remove(dir+"/g"), os.WriteFile(dir+"/g", nil, 0o644)))
	wantStale(t, "a successor", writeX(t, b, g))
	testbed.Holds(t, outside+"/d/f", nil)
	testbed.Holds(t, dir+"/g", nil)
}

func openUnder(dir string) (n int) {
	for _, link := range testbed.Must(filepath.Glob("/proc/self/fd/*")) {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, dir) {
			n++
		}
	}
	return n
}

func TestDescriptorsAndHandlesAreBoundedButPinsHold(t *testing.T) {
	dir := t.TempDir()
	b := testbed.Backend(t, dir, pvfs.Options{MaxDescriptors: 8, MaxHandles: 16})
	pinned, forgotten := create(t, b, "pinned"), create(t, b, "forgotten")
	defer testbed.Must(b.Pin(t.Context(), pinned))()
	testbed.OK(t, os.Rename(dir+"/pinned", dir+"/moved"))
	for i := range 50 {
		testbed.OK(t, writeX(t, b, create(t, b, fmt.Sprint(i))))
		if n := openUnder(dir); n > 8+1 {
			t.Fatalf("%d descriptors are open", n)
		}
	}
	wantStale(t, "an old handle", writeX(t, b, forgotten))
	testbed.OK(t, writeX(t, b, pinned))
	testbed.Holds(t, dir+"/moved", []byte("x"))
}

func TestStripeIsGivenOrDetected(t *testing.T) {
	dir := t.TempDir()
	var st syscall.Stat_t
	testbed.OK(t, syscall.Stat(dir, &st))
	if got := testbed.Must(testbed.Backend(t, dir, pvfs.Options{}).StatFS(t.Context(), zoidfs.Root())).Stripe; got < st.Blksize {
		t.Errorf("detected %d, but stat says %d", got, st.Blksize)
	}
	if got := testbed.Must(testbed.Backend(t, dir, pvfs.Options{Stripe: 3 << 20}).StatFS(t.Context(), zoidfs.Root())).Stripe; got != 3<<20 {
		t.Errorf("given 3 MiB, got %d", got)
	}
}

func TestDirectIOAtEveryAlignment(t *testing.T) {
	dir := t.TempDir()
	b, err := pvfs.Open(dir, pvfs.Options{Direct: true})
	testbed.Need(t, "O_DIRECT", err)
	defer b.Close()
	h, want := create(t, b, "f"), make([]byte, 0, 4<<20)
	for i, offset := range []int{0, 1, 4095, 4096, 8191} {
		for j, length := range []int{1, 4095, 4096, 4097, 3 * 4096, 1<<20 + 4097} {
			p := testbed.Noise(uint64(10*i+j), length+j%2)[j%2:]
			testbed.Must(b.Write(t.Context(), h, zoidfs.At(p, int64(offset))))
			want = want[:max(len(want), offset+length)]
			copy(want[offset:], p)
			got := make([]byte, length+5000)
			n := testbed.Must(b.Read(t.Context(), h, zoidfs.At(got, int64(offset))))
			testbed.Same(t, "read", got[:n], want[offset:min(len(want), offset+len(got))])
		}
	}
	testbed.Holds(t, dir+"/f", want)
}

func TestLocksEndWithTheirLease(t *testing.T) {
	dir := t.TempDir()
	one, two := testbed.Backend(t, dir, pvfs.Options{}), testbed.Backend(t, dir, pvfs.Options{})
	h, lease, lock := create(t, one, "f"), zoidfs.NewLease(time.Hour), zoidfs.Lock{Type: zoidfs.WriteLock}
	create(t, two, "f")
	if testbed.Must(one.Lock(lease, h, lock)).Type != zoidfs.Unlock || testbed.Must(two.Lock(t.Context(), h, lock)).Type == zoidfs.Unlock {
		t.Fatal("the lock does not keep another node out")
	}
	lease.Revoke()
	testbed.Eventually(t, "the lock is free", func() bool { return testbed.Must(two.Lock(t.Context(), h, lock)).Type == zoidfs.Unlock })
}

func TestUnlockedRangesFreeTheirHolder(t *testing.T) {
	b := testbed.Backend(t, t.TempDir(), pvfs.Options{MaxDescriptors: 8})
	lock := func(name int, kind zoidfs.LockType) error {
		return testbed.Err(b.Lock(t.Context(), create(t, b, fmt.Sprint(name)), zoidfs.Lock{Type: kind, Length: 10}))
	}
	for name := range 20 {
		testbed.OK(t, errors.Join(lock(name, zoidfs.WriteLock), lock(name, zoidfs.Unlock)))
	}
	for name := range 8 {
		testbed.OK(t, lock(name, zoidfs.WriteLock))
	}
	if err := lock(8, zoidfs.WriteLock); !errors.Is(err, syscall.ENOLCK) {
		t.Errorf("one holder too many gets %v", err)
	}
}

func TestADirectoryInUseThatIsMovedOutOfTheExportGoesStale(t *testing.T) {
	top := t.TempDir()
	testbed.OK(t, os.MkdirAll(top+"/export/d", 0o755))
	b := testbed.Backend(t, top+"/export", pvfs.Options{})
	d := testbed.Must(b.Lookup(t.Context(), zoidfs.Root(), "d"))[0].Handle
	testbed.Must(b.GetAttr(t.Context(), d, 0))
	testbed.OK(t, os.Rename(top+"/export/d", top+"/d"))
	testbed.Eventually(t, "it is stale", func() bool { return errors.Is(testbed.Err(b.GetAttr(t.Context(), d, 0)), syscall.ESTALE) })
}

func TestALookupDuringARenameFindsOneFileOrTheOther(t *testing.T) {
	dir := t.TempDir()
	b := testbed.Backend(t, dir, pvfs.Options{})
	x, y := create(t, b, "x"), create(t, b, "y")
	var stop atomic.Bool
	var group sync.WaitGroup
	defer group.Wait()
	defer stop.Store(true)
	group.Go(func() {
		for !stop.Load() && unix.Renameat2(unix.AT_FDCWD, dir+"/x", unix.AT_FDCWD, dir+"/y", unix.RENAME_EXCHANGE) == nil {
		}
	})
	for i := range 10_000 {
		if h := testbed.Must(b.Lookup(t.Context(), zoidfs.Root(), "x"))[0].Handle; h != x && h != y {
			t.Fatalf("lookup %d gives %v, which is neither %v nor %v", i, h, x, y)
		}
	}
}

func TestALockOnTheBackEndHoldsUpNoAppend(t *testing.T) {
	dir := t.TempDir()
	h, native := create(t, testbed.Backend(t, dir, pvfs.Options{}), "log"), testbed.Must(os.OpenFile(dir+"/log", os.O_RDWR, 0))
	defer native.Close()
	b := testbed.Backend(t, dir, pvfs.Options{})
	b.PretendToBeNFS()
	create(t, b, "log")
	for _, kind := range []int16{unix.F_WRLCK, unix.F_RDLCK} {
		testbed.OK(t, unix.FcntlFlock(native.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind}))
		testbed.Must(b.Append(t.Context(), h, []byte("x")))
	}
	testbed.Holds(t, dir+"/log", []byte("xx"))

	// That lock keeps no other node out, so they take turns in another way, which outlasts a death.
	endTurn := testbed.Must(b.TakeAppendTurn(h))
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := b.Append(ctx, h, []byte("y")); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("during another's turn, an append gives %v", err)
	}
	if entries, _, err := b.ReadDir(t.Context(), zoidfs.Root(), 0, 9); err != nil || len(entries) != 1 {
		t.Errorf("the listing has %v (%v)", entries, err)
	}
	endTurn()
	testbed.Must(b.TakeAppendTurn(h))
	b.ShortenTurns(time.Second)
	testbed.Must(b.Append(t.Context(), h, []byte("z")))
	testbed.Holds(t, dir+"/log", []byte("xxz"))
	if left := testbed.Must(os.ReadDir(dir)); len(left) != 1 {
		t.Errorf("%v is left", left)
	}
}

func TestActingForASecondUserDoesNotEndAsRoot(t *testing.T) {
	b, err := pvfs.Open(t.TempDir(), pvfs.Options{Impersonate: true})
	testbed.Need(t, "root", err)
	defer b.Close()
	var uids []int
	testbed.OK(t, b.AsNested(&zoidfs.User{UID: 4001, GID: 4001}, &zoidfs.User{UID: 4002, GID: 4002}, func() error {
		uids = append(uids, os.Geteuid())
		return nil
	}))
	if fmt.Sprint(uids) != "[4002 4001]" {
		t.Errorf("it acted as %v", uids)
	}
}

package shield_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/iofwd/iofwd/internal/access"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/layer/layertest"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/internal/shield"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

const plenty = 64 << 20

// counted counts the calls that a static client can cause.
type counted struct {
	layer.Passthrough
	calls atomic.Int64
}

func (c *counted) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	c.calls.Add(1)
	return c.FS.Lookup(ctx, dir, names...)
}

func (c *counted) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	c.calls.Add(1)
	return c.FS.GetAttr(ctx, h, check)
}

func (c *counted) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	c.calls.Add(1)
	return c.FS.ReadDir(ctx, dir, cookie, limit)
}

func (c *counted) Readlink(ctx context.Context, h zoidfs.Handle) (string, error) {
	c.calls.Add(1)
	return c.FS.Readlink(ctx, h)
}

func (c *counted) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	c.calls.Add(1)
	return c.FS.Read(ctx, h, req)
}

// stack builds an I/O node's layers over dir.
func stack(t *testing.T, dir string, opts pvfs.Options) (*shield.Static, *counted) {
	backend, err := pvfs.Open(dir, opts)
	testbed.Need(t, "a back end", err)
	t.Cleanup(func() { testbed.OK(t, backend.Close()) })
	below := &counted{Passthrough: layer.Pass(backend)}
	below.Relay = func(ctx context.Context, call layer.Call) error {
		below.calls.Add(1)
		return call.Make(ctx, backend)
	}
	cache := testbed.Cache(t, below, ioncache.DefaultConfig(4<<20, 64<<10))
	return shield.NewStatic(access.NewGuard(shield.NewSharing(cache)), plenty), below
}

// client returns the context of a new static client.
func client(uid uint32) context.Context {
	return rider.WithStatic(zoidfs.WithUser(zoidfs.NewLease(time.Hour), &zoidfs.User{UID: uid, GID: uid}))
}

func put(t *testing.T, path, text string) {
	t.Helper()
	testbed.OK(t, os.MkdirAll(filepath.Dir(path), 0o755))
	testbed.OK(t, os.WriteFile(path, []byte(text), 0o644))
}

func find(ctx context.Context, fsys zoidfs.FS, path string) (zoidfs.Attr, error) {
	attrs, err := fsys.Lookup(ctx, zoidfs.Root(), strings.Split(path, "/")...)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	return attrs[len(attrs)-1], nil
}

// read reads as the server does: first without waiting.
func read(ctx context.Context, fsys zoidfs.FS, h zoidfs.Handle) (string, error) {
	req := zoidfs.At(make([]byte, 64), 0)
	req.NoWait = true
	n, err := fsys.Read(ctx, h, req)
	if errors.Is(err, zoidfs.ErrWouldBlock) {
		req.NoWait = false
		n, err = fsys.Read(ctx, h, req)
	}
	return string(req.Data[0][:n]), err
}

func wantText(ctx context.Context, t *testing.T, fsys zoidfs.FS, path, want string) {
	t.Helper()
	attr, err := find(ctx, fsys, path)
	testbed.OK(t, err)
	if got, err := read(ctx, fsys, attr.Handle); got != want || err != nil {
		t.Errorf("%s holds %q (%v), want %q", path, got, err, want)
	}
}

func wantError(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

// describe asks all that a static mount can about a tree, and returns the answers.
func describe(ctx context.Context, s *shield.Static, dir zoidfs.Handle) string {
	entries, _, err := s.ReadDir(ctx, dir, 0, zoidfs.MaxDirEntries)
	text := fmt.Sprintln(err, testbed.Err(s.Lookup(ctx, dir, "missing")))
	for _, e := range entries {
		h := testbed.Must(s.Lookup(ctx, dir, e.Name))[0].Handle
		attr := testbed.Must(s.GetAttr(ctx, h, 0))
		text += fmt.Sprintln(e.Name, attr.Size) + fmt.Sprintln(s.GetXAttr(ctx, h, zoidfs.AccessACL)) + fmt.Sprintln(s.ListXAttrs(ctx, h))
		switch {
		case attr.IsDir():
			text += describe(ctx, s, h)
		case attr.IsSymlink():
			text += fmt.Sprintln(s.Readlink(ctx, h))
		default:
			text += fmt.Sprintln(read(ctx, s, h)) + fmt.Sprintln(s.FindHole(ctx, h, 0, false))
		}
	}
	return text
}

func TestManyStaticClientsCostTheBackEndAsMuchAsOne(t *testing.T) {
	dir := t.TempDir()
	for i := range 12 {
		put(t, fmt.Sprintf("%s/%d/%d/%d", dir, i%2, i%3, i), fmt.Sprint("file ", i))
	}
	testbed.OK(t, os.Symlink("0", dir+"/link"))
	s, below := stack(t, dir, pvfs.Options{})
	want, ofOne := describe(client(1000), s, zoidfs.Root()), below.calls.Load()
	if !strings.Contains(want, "file 11") {
		t.Fatalf("one client sees %s", want)
	}

	s, below = stack(t, dir, pvfs.Options{})
	for range 4 { // later clients have leases that are younger than what is cached
		var group sync.WaitGroup
		for range 64 {
			group.Go(func() {
				if got := describe(client(1000), s, zoidfs.Root()); got != want {
					t.Errorf("a client sees %s, want %s", got, want)
				}
			})
		}
		group.Wait()
	}
	t.Logf("one client makes %d calls, and 256 make %d", ofOne, below.calls.Load())
	if below.calls.Load() > 2*ofOne {
		t.Error("that is more than twice as many")
	}
}

func TestStaticReadsAskTheBackEndNothingAsTimePasses(t *testing.T) {
	dir := t.TempDir()
	put(t, dir+"/f", "text")
	synctest.Test(t, func(t *testing.T) {
		s, below := stack(t, dir, pvfs.Options{})
		wantText(client(1000), t, s, "f", "text")
		before := below.calls.Load()
		time.Sleep(time.Minute)
		wantText(client(1000), t, s, "f", "text")
		if more := below.calls.Load() - before; more != 0 {
			t.Errorf("a later read made %d calls", more)
		}
	})
}

func TestChangesShowAfterARefresh(t *testing.T) {
	dir, ctx := t.TempDir(), client(1000)
	put(t, dir+"/f", "old")
	put(t, dir+"/removed", "")
	s, _ := stack(t, dir, pvfs.Options{})
	before := describe(ctx, s, zoidfs.Root())
	put(t, dir+"/f", "new and longer")
	put(t, dir+"/missing", "found")
	testbed.OK(t, os.Remove(dir+"/removed"))
	if got := describe(ctx, s, zoidfs.Root()); got != before {
		t.Errorf("before the refresh it sees %s, want %s", got, before)
	}
	wantText(t.Context(), t, s, "missing", "found") // an ordinary call

	s.Refresh()
	wantText(ctx, t, s, "f", "new and longer")
	wantText(ctx, t, s, "missing", "found")
	wantError(t, "a removed file", testbed.Err(find(ctx, s, "removed")), syscall.ENOENT)
}

func TestAnAnswerFromBeforeARefreshIsNotKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		below := newGated()
		s := shield.NewStatic(below, plenty)
		early := []*asker{ask(s, rider.WithStatic), ask(s, rider.WithStatic), ask(s, rider.WithStatic)}
		s.Refresh()
		below.finish(nil)
		wantAnswer(t, 1, nil, early...)
		late := ask(s, rider.WithStatic)
		below.finish(nil)
		wantAnswer(t, 2, nil, late, ask(s, rider.WithStatic))
	})
}

func TestNoUserGetsWhatWasKeptForAnother(t *testing.T) {
	const owner, other = 4001, 4002
	dir := t.TempDir()
	for _, path := range []string{"private/f", "listable/f", "secret", "open"} {
		put(t, dir+"/"+path, "text")
	}
	for path, mode := range map[string]os.FileMode{"": 0o755, "private": 0o700, "listable": 0o744, "secret": 0o600} {
		testbed.Need(t, "root", os.Chown(dir+"/"+path, owner, owner))
		testbed.OK(t, os.Chmod(dir+"/"+path, mode))
	}
	s, _ := stack(t, dir, pvfs.Options{Impersonate: true})
	describe(client(owner), s, zoidfs.Root())

	ctx := client(other)
	handle := func(path string) zoidfs.Handle { return testbed.Must(find(ctx, s, path)).Handle }
	_, _, err := s.ReadDir(ctx, handle("private"), 0, zoidfs.MaxDirEntries)
	wantError(t, "a listing", err, syscall.EACCES)
	wantError(t, "a lookup", testbed.Err(find(ctx, s, "private/f")), syscall.EACCES)
	wantError(t, "a missing name", testbed.Err(find(ctx, s, "private/missing")), syscall.EACCES)
	wantError(t, "a read", testbed.Err(read(ctx, s, handle("secret"))), syscall.EACCES)
	wantError(t, "a search for a hole", testbed.Err(s.FindHole(ctx, handle("secret"), 0, false)), syscall.EACCES)
	_, _, err = s.ReadDir(ctx, handle("listable"), 0, zoidfs.MaxDirEntries)
	testbed.OK(t, err)
	wantError(t, "a lookup of a listed name", testbed.Err(find(ctx, s, "listable/f")), syscall.EACCES)

	wantText(ctx, t, s, "open", "text")
	testbed.OK(t, errors.Join(os.Chmod(dir+"/open", 0o600), os.Chmod(dir+"/listable", 0o700)))
	s.Refresh()
	wantError(t, "a read after a chmod", testbed.Err(read(ctx, s, handle("open"))), syscall.EACCES)
	_, _, err = s.ReadDir(ctx, handle("listable"), 0, zoidfs.MaxDirEntries)
	wantError(t, "a listing after a chmod", err, syscall.EACCES)
}

func TestAHandleThatTheBackEndForgotIsTaughtAgain(t *testing.T) {
	dir, ctx := t.TempDir(), client(1000)
	put(t, dir+"/a/b/c/f", "text")
	put(t, dir+"/a/b/c/listed", "more")
	put(t, dir+"/a/b/c/replaced", "old")
	s, _ := stack(t, dir, pvfs.Options{MaxHandles: 8, MaxDescriptors: 2})
	entries, _, err := s.ReadDir(ctx, testbed.Must(find(ctx, s, "a/b/c")).Handle, 0, 9)
	testbed.OK(t, err)
	f, replaced := testbed.Must(find(ctx, s, "a/b/c/f")).Handle, testbed.Must(find(ctx, s, "a/b/c/replaced")).Handle
	for i := range 20 {
		put(t, fmt.Sprint(dir, "/", i), "")
		wantText(ctx, t, s, fmt.Sprint(i), "")
	}
	wantError(t, "an ordinary call", testbed.Err(s.GetAttr(t.Context(), f, 0)), syscall.ESTALE)
	if got, err := read(ctx, s, f); got != "text" {
		t.Errorf("a static read gives %q (%v)", got, err)
	}

	// In these two cases the client hears ESTALE, and its second try works.
	listed := entries[slices.IndexFunc(entries, func(e zoidfs.DirEntry) bool { return e.Name == "listed" })].Attr.Handle
	wantError(t, "a file that was never looked up", testbed.Err(read(ctx, s, listed)), syscall.ESTALE)
	wantText(ctx, t, s, "a/b/c/listed", "more")
	put(t, dir+"/new", "new")
	testbed.OK(t, os.Rename(dir+"/new", dir+"/a/b/c/replaced"))
	wantError(t, "a replaced file", testbed.Err(read(ctx, s, replaced)), syscall.ESTALE)
	wantText(ctx, t, s, "a/b/c/replaced", "new")
}

func TestAStaticReadOfSeveralExtentsStopsAtTheEnd(t *testing.T) {
	dir, ctx := t.TempDir(), client(1000)
	put(t, dir+"/f", "0123456789")
	s, _ := stack(t, dir, pvfs.Options{})
	h, buf := testbed.Must(find(ctx, s, "f")).Handle, []byte("........")
	n := testbed.Must(s.Read(ctx, h, &zoidfs.IO{
		Extents: []zoidfs.Extent{{Offset: 1, Length: 2}, {Offset: 7, Length: 4}, {Offset: 20, Length: 2}},
		Data:    [][]byte{buf[:3], buf[3:]},
	}))
	if past := testbed.Must(s.Read(ctx, h, zoidfs.At(buf, 10))); n != 5 || past != 0 || string(buf) != "12789..." {
		t.Errorf("it read %d bytes and then %d, giving %q", n, past, buf)
	}
	wantError(t, "a directory", testbed.Err(read(ctx, s, zoidfs.Root())), syscall.EISDIR)
}

func TestStaticKeepsQuestionsWithTheMarkAndPassesAllElse(t *testing.T) {
	kept := []string{"Lookup", "GetAttr", "Readlink", "ReadDir", "StatFS", "GetXAttr", "ListXAttrs", "FindHole"}
	layertest.Each(t, func(t *testing.T, call layertest.Call, spy *layertest.Spy) {
		s, want := shield.NewStatic(spy, plenty), 4
		if slices.Contains(kept, call.Name) {
			want = 3
		}
		call.Passes(t.Context(), t, s, spy)
		for _, ctx := range []context.Context{client(1), client(1), t.Context()} {
			testbed.Must(call.Make(ctx, t, s))
		}
		if got := len(spy.Seen(call.Name)); got != want {
			t.Errorf("%d calls reached the layer below, want %d", got, want)
		}
	})
}

func TestAListingAnswersLookups(t *testing.T) {
	spy, ctx := new(layertest.Spy), client(1)
	s := shield.NewStatic(spy, plenty)
	entries, _, err := s.ReadDir(ctx, zoidfs.Root(), 0, 1)
	testbed.OK(t, err)
	if got := testbed.Must(find(ctx, s, layertest.Entry)); got != entries[0].Attr || len(spy.Seen("Lookup")) > 0 {
		t.Errorf("got %v after %d lookups below", got, len(spy.Seen("Lookup")))
	}
}

func TestPassingErrorsAreNotKept(t *testing.T) {
	for _, failure := range []error{syscall.EIO, syscall.ESTALE, syscall.EMFILE, syscall.EACCES, context.Canceled} {
		spy := &layertest.Spy{Answer: func(layertest.Seen) error { return failure }}
		s := shield.NewStatic(spy, plenty)
		if _, err := find(client(1), s, "f"); !errors.Is(err, failure) {
			t.Errorf("got %v, want %v", err, failure)
		}
		spy.Answer = nil
		if _, err := find(client(1), s, "f"); err != nil {
			t.Errorf("%v was kept", err)
		}
	}
}

// endless is a tree in which every name exists.
type endless struct {
	zoidfs.FS
	lookups int
}

func (e *endless) Lookup(context.Context, zoidfs.Handle, ...string) ([]zoidfs.Attr, error) {
	e.lookups++
	return []zoidfs.Attr{{Handle: zoidfs.Handle{1, byte(e.lookups), byte(e.lookups >> 8), byte(e.lookups >> 16)}, Nlink: 1}}, nil
}

func TestMemoryIsBoundedAndWhatIsInUseStays(t *testing.T) {
	const limit, files = 4 << 20, 50_000
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	below, ctx, before := new(endless), client(1), heap()
	s := shield.NewStatic(below, limit)
	for i := range files {
		testbed.Must(find(ctx, s, fmt.Sprintf("hot/%0100d", i)))
	}
	if grown, kept := heap()-before, s.Stats().Bytes; grown > limit || kept > limit || kept < limit/2 {
		t.Errorf("with a limit of %d bytes, the heap grew by %d and the layer counts %d", limit, grown, kept)
	}
	if below.lookups != files+1 {
		t.Errorf("%d names took %d lookups", files+1, below.lookups)
	}
}

package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"testing/iotest"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/internal/umask"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestFS(t *testing.T) {
	c, _ := setUp(t)
	ctx := t.Context()
	testbed.OK(t, errors.Join(c.MkdirAll(ctx, "a/b/empty", 0o755), c.WriteFile(ctx, "a/b/f", testbed.Noise(1, 3000), 0o644),
		c.WriteFile(ctx, "g", nil, 0o600), c.Symlink(ctx, "b/f", "a/link")))
	testbed.OK(t, fstest.TestFS(c.FS(ctx), "a/b/f", "a/b/empty", "g", "a/link"))
}

func TestFileIsAReaderAndSeeker(t *testing.T) {
	for _, cache := range []int64{0, 64 << 10} {
		c, _ := setUp(t, client.WithCache(cache))
		data := testbed.Noise(1, 5000)
		testbed.OK(t, c.WriteFile(t.Context(), "f", data, 0o644))
		testbed.OK(t, iotest.TestReader(testbed.Must(c.Open(t.Context(), "f")), data))
	}
}

// A tree is what package os and a client have in common.
type tree struct {
	open   func(name string, flag int) (io.ReadWriteCloser, error)
	stat   func(name string) (fs.FileInfo, error)
	mkdir  func(name string) error
	remove func(name string) error
}

func TestPathsAndFlagsMeanWhatTheyDoToTheKernel(t *testing.T) {
	c, dir := setUp(t)
	ctx, native := t.Context(), t.TempDir()
	trees := map[string]tree{
		native: {
			func(name string, flag int) (io.ReadWriteCloser, error) {
				return os.OpenFile(native+"/"+name, flag, 0o644)
			},
			func(name string) (fs.FileInfo, error) { return os.Stat(native + "/" + name) },
			func(name string) error { return os.Mkdir(native+"/"+name, 0o755) },
			func(name string) error { return os.Remove(native + "/" + name) },
		},
		dir: {
			func(name string, flag int) (io.ReadWriteCloser, error) { return c.OpenFile(ctx, name, flag, 0o644) },
			func(name string) (fs.FileInfo, error) { return c.Stat(ctx, name) },
			func(name string) error { return c.Mkdir(ctx, name, 0o755) },
			func(name string) error { return c.Remove(ctx, name) },
		},
	}
	paths := []string{
		".", "d", "d/", "d/.", "d/..", "d//f", "d/f/", "d/f/x", "d/f/..", "d/sub/../f", "deep/../f", "deep/", "link", "link/",
		"dangling", "loop", "missing", "missing/x", "missing/../d", strings.Repeat("n", 256), strings.Repeat("d/../", 100) + "d/f",
	}
	stories := map[string][]string{}
	for root, tree := range trees {
		tell := func(what string, err error) {
			stories[root] = append(stories[root], what+": "+zoidfs.Errno(err).Error())
		}
		for _, path := range paths {
			for _, flag := range []int{-2, -1, os.O_RDONLY, os.O_WRONLY, os.O_RDWR | os.O_TRUNC, os.O_WRONLY | os.O_APPEND, os.O_RDWR | os.O_CREATE, os.O_RDWR | os.O_CREATE | os.O_EXCL} {
				for _, e := range testbed.Must(os.ReadDir(root)) {
					testbed.OK(t, os.RemoveAll(root+"/"+e.Name()))
				}
				testbed.OK(t, errors.Join(os.MkdirAll(root+"/d/sub", 0o755), os.WriteFile(root+"/d/f", []byte("bytes"), 0o644), os.Symlink("d/f", root+"/link"),
					os.Symlink("d/sub", root+"/deep"), os.Symlink("d/new", root+"/dangling"), os.Symlink("loop", root+"/loop")))
				switch {
				case flag == -2 && !slices.Contains([]string{".", "d/..", "d/."}, path):
					tell("remove "+path, tree.remove(path))
				case flag == -1:
					tell("stat "+path, testbed.Err(tree.stat(path)))
					tell("mkdir "+path, tree.mkdir(path))
				case flag >= 0:
					f, err := tree.open(path, flag)
					if tell(fmt.Sprintf("open %s with %#x", path, flag), err); err == nil {
						tell("write", testbed.Err(f.Write([]byte("X"))))
						text, err := io.ReadAll(f)
						tell("read "+string(text), err)
						tell("close", f.Close())
						tell("close again", f.Close())
					}
				}
				text, _ := os.ReadFile(root + "/d/f")
				tell(fmt.Sprintf("leaves %q and %d names", text, len(testbed.Must(filepath.Glob(root+"/d/*")))), nil)
			}
		}
	}
	for i, want := range stories[native] {
		if got := stories[dir][i]; got != want {
			t.Fatalf("after %q\ngot  %s\nwant %s", stories[native][max(i-2, 0):i], got, want)
		}
	}
}

func TestNoPathLeavesTheExport(t *testing.T) {
	c, dir := setUp(t)
	ctx, outside := t.Context(), t.TempDir()
	relative := testbed.Must(filepath.Rel(dir, outside))
	testbed.OK(t, errors.Join(os.WriteFile(outside+"/secret", nil, 0o644), c.Symlink(ctx, outside, "absolute"), c.Symlink(ctx, relative, "relative"),
		c.Symlink(ctx, relative+"/new", "dangling")))
	for _, path := range []string{relative, "/" + relative, "absolute", "relative"} {
		wantError(t, "open "+path, testbed.Err(c.Open(ctx, path+"/secret")), fs.ErrPermission)
		wantError(t, "create "+path, testbed.Err(c.Create(ctx, path+"/new")), fs.ErrPermission)
		wantError(t, "remove "+path, c.RemoveAll(ctx, path+"/secret"), fs.ErrPermission)
	}
	wantError(t, "create through a link", testbed.Err(c.Create(ctx, "dangling")), fs.ErrPermission)
	testbed.OK(t, c.RemoveAll(ctx, "relative"))
	if entries := testbed.Must(os.ReadDir(outside)); len(entries) != 1 {
		t.Errorf("outside there is %v", entries)
	}
}

func TestLists(t *testing.T) {
	c, _ := setUp(t)
	f := testbed.Must(c.Create(t.Context(), "f"))
	extents := []client.Extent{{Offset: 4, Length: 2}, {Offset: 0, Length: 3}, {Offset: 2, Length: 2}}
	testbed.Must(f.WriteList(extents, []byte("ef"), []byte("ab?cd")))
	wantError(t, "too few bytes", testbed.Err(f.WriteList(extents, []byte("XXXXXX"))), fs.ErrInvalid)
	got := make([]byte, 11)
	n, err := f.ReadList(append(extents, client.Extent{Offset: 5, Length: 3}, client.Extent{Length: 1}), got)
	wantError(t, "past the end", err, io.EOF)
	testbed.Same(t, "list", got[:n], []byte("efabccdf"))
}

func TestAttributes(t *testing.T) {
	c, dir := setUp(t)
	ctx, when := t.Context(), time.Unix(1e9, 5)
	testbed.OK(t, c.WriteFile(ctx, "f", []byte("abc"), 0o666))
	if mode := testbed.Must(c.Stat(ctx, "f")).Mode(); mode != 0o666&^fs.FileMode(umask.Get()) || umask.Get() != uint32(syscall.Umask(int(umask.Get()))) {
		t.Errorf("mode is %v", mode)
	}
	testbed.OK(t, errors.Join(c.Chown(ctx, "f", -1, os.Getgid()), c.Chmod(ctx, "f", 0o750|fs.ModeSetgid), c.Chtimes(ctx, "f", time.Time{}, when), c.Link(ctx, "f", "g")))
	want := fs.FormatFileInfo(testbed.Must(os.Stat(dir + "/g")))
	if info := testbed.Must(c.Stat(ctx, "g")); fs.FormatFileInfo(info) != want || !info.ModTime().Equal(when) || info.Mode() != 0o750|fs.ModeSetgid {
		t.Errorf("got %v, and the back end %s", fs.FormatFileInfo(info), want)
	}
}

func TestContexts(t *testing.T) {
	c, dir := setUp(t)
	ctx, cancel := context.WithCancel(t.Context())
	f := testbed.Must(c.Create(ctx, "f"))
	cancel()
	wantError(t, "stat", testbed.Err(c.Stat(ctx, "f")), context.Canceled)
	wantError(t, "bound write", testbed.Err(f.WithContext(ctx).WriteString("no")), context.Canceled)
	testbed.Must(f.WriteString("yes"))
	wantError(t, "bound sync", f.WithContext(ctx).Sync(), context.Canceled)
	testbed.OK(t, f.Close())
	testbed.Holds(t, dir+"/f", []byte("yes"))
}

func TestOSyncAndRequestsLargerThanTheCache(t *testing.T) {
	c, dir := setUp(t, client.WithCache(64<<10))
	data := testbed.Noise(1, 3<<20+1)
	f := testbed.Must(c.OpenFile(t.Context(), "f", os.O_RDWR|os.O_CREATE|os.O_SYNC, 0o644))
	testbed.Must(f.Write(data))
	testbed.Holds(t, dir+"/f", data)
	got := make([]byte, len(data))
	testbed.Must(f.ReadAt(got, 0))
	testbed.Same(t, "read", got, data)
}

func TestAnOpenSeesWhatAnotherNodeClosed(t *testing.T) {
	reader, dir := setUp(t)
	writer := dial(t, testbed.StartNode(t, ion.Config{Root: dir, Cache: hoarding()}).Addr())
	for _, text := range []string{"one", "two", "longer", "x"} {
		testbed.OK(t, writer.WriteFile(t.Context(), "f", []byte(text), 0o644))
		testbed.Same(t, "f", testbed.Must(reader.ReadFile(t.Context(), "f")), []byte(text))
	}
}

func TestAnOpenFileOutlivesItsDirectory(t *testing.T) {
	c, dir := setUp(t)
	ctx := t.Context()
	testbed.OK(t, c.MkdirAll(ctx, "a/b", 0o755))
	f := testbed.Must(c.Create(ctx, "a/b/f"))
	testbed.OK(t, c.RemoveAll(ctx, "a"))
	testbed.Must(io.Copy(f, strings.NewReader("still here")))
	testbed.OK(t, f.Sync())
	testbed.Must(f.Seek(0, io.SeekStart))
	var got bytes.Buffer
	testbed.Must(io.Copy(&got, f))
	if links := testbed.Must(f.Stat()).Sys().(*zoidfs.Attr).Nlink; got.String() != "still here" || links != 0 || len(testbed.Must(c.ReadDir(ctx, "/"))) != 0 {
		t.Errorf("it has %q and %d links, or is listed", &got, links)
	}
	testbed.OK(t, f.Close())
	if left := testbed.Must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("%v is left behind", left)
	}
}

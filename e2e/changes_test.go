package e2e

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

// These tests are about a file that stays open while another node changes it.

// An anyFile is an open file of a mount or of the library.
type anyFile interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Stat() (fs.FileInfo, error)
	Sync() error
}

// An opener opens a name in the exported directory.
type opener func(t *testing.T, name string, flag int) anyFile

func mountOpener(dir string) opener {
	return func(t *testing.T, name string, flag int) anyFile { return openFile(t, dir+"/"+name, flag) }
}

func libraryOpener(c *client.Client) opener {
	return func(t *testing.T, name string, flag int) anyFile {
		f := testbed.Must(c.OpenFile(t.Context(), name, flag, 0o644))
		t.Cleanup(func() { f.Close() })
		return f
	}
}

// head returns the first bytes of a file, without the dots that pad it.
func head(t *testing.T, f io.ReaderAt) string {
	t.Helper()
	buf := make([]byte, 64)
	n, err := f.ReadAt(buf, 0)
	if !errors.Is(err, io.EOF) {
		testbed.OK(t, err)
	}
	return string(bytes.TrimRight(buf[:n], "."))
}

func padded(text string, size int) []byte {
	return append([]byte(text), bytes.Repeat([]byte("."), max(size-len(text), 0))...)
}

func overwrite(t *testing.T, f io.WriterAt, text string) {
	t.Helper()
	testbed.OK(t, testbed.Err(f.WriteAt([]byte(text), 0)))
}

// sideBySide runs subtests that mostly sleep all at once, whatever -parallel allows.
func sideBySide(t *testing.T, tests map[string]func(*testing.T)) {
	done := make(chan struct{})
	for name, test := range tests {
		go func() {
			t.Run(name, test)
			done <- struct{}{}
		}()
	}
	for range tests {
		<-done
	}
}

func TestReadsShowWhatFstatShows(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	near, far := serve(t, root, "--policy=plain", "--cache=64M"), serve(t, root)
	readers := map[string]opener{
		"mount":            mountOpener(mount(t, near.addr).dir),
		"uncached mount":   mountOpener(mount(t, near.addr, "--cache=0").dir),
		"library":          libraryOpener(dial(t, near.addr)),
		"uncached library": libraryOpener(dial(t, near.addr, client.WithCache(0))),
	}
	elsewhere, neighbour := libraryOpener(dial(t, far.addr)), libraryOpener(dial(t, near.addr, client.WithCache(0)))
	changes := map[string]func(t *testing.T, name string) string{
		"longer": func(t *testing.T, name string) string {
			f := elsewhere(t, name, os.O_WRONLY)
			overwrite(t, f, "new, longer")
			testbed.OK(t, f.Close())
			return "new, longer"
		},
		"only in the node's cache": func(t *testing.T, name string) string {
			overwrite(t, neighbour(t, name, os.O_WRONLY), "new")
			return "new"
		},
		"with the old mtime": func(t *testing.T, name string) string {
			mtime := testbed.Must(os.Stat(root + "/" + name)).ModTime()
			overwrite(t, openFile(t, root+"/"+name, os.O_WRONLY), "new")
			testbed.OK(t, os.Chtimes(root+"/"+name, mtime, mtime))
			return "new"
		},
	}
	tests := map[string]func(*testing.T){}
	for reader, open := range readers {
		for how, change := range changes {
			// A mount reads the large file through the kernel's pages.
			for kind, size := range map[string]int{"small": 0, "large": 1 << 20, "written here": 0} {
				name := reader + ", " + how + ", " + kind
				tests[name] = func(t *testing.T) {
					var f anyFile
					if kind == "written here" {
						f = open(t, name, os.O_CREATE|os.O_RDWR)
						overwrite(t, f, "old")
						testbed.OK(t, f.Sync())
					} else {
						testbed.OK(t, os.WriteFile(root+"/"+name, padded("old", size), 0o644))
						time.Sleep(50 * time.Millisecond)
						f = open(t, name, os.O_RDONLY)
					}
					testbed.Same(t, "before", []byte(head(t, f)), []byte("old"))
					before := changeTime(t, f)
					time.Sleep(50 * time.Millisecond) // so that the change gets another time
					want := change(t, name)
					testbed.Eventually(t, "fstat shows the change", func() bool {
						time.Sleep(20 * time.Millisecond)
						return !changeTime(t, f).Equal(before)
					})
					if got := head(t, f); got != want {
						t.Errorf("read %q, want %q", got, want)
					}
				}
			}
		}
	}
	sideBySide(t, tests)
}

func changeTime(t *testing.T, f anyFile) time.Time {
	t.Helper()
	info, err := f.Stat()
	testbed.OK(t, err)
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		return time.Unix(st.Ctim.Unix())
	}
	return info.Sys().(*zoidfs.Attr).Ctime
}

func TestOwnWritesKeepTheCache(t *testing.T) {
	t.Parallel()
	d := serve(t, t.TempDir())
	c := dial(t, d.addr)
	f := testbed.Must(c.Create(t.Context(), "f"))
	want := testbed.Noise(1, 3<<20)
	testbed.Must(f.Write(want))
	for step, change := range []func() error{
		func() error { return nil },
		f.Sync,
		func() error { return testbed.Err(f.WriteAt(want[:10], 0)) },
		func() error { time.Sleep(1100 * time.Millisecond); return nil }, // reads then look at the attributes by themselves
		func() error { want = append(want, "more"...); return testbed.Err(f.WriteString("more")) },
		f.Sync,
		func() error { want = want[:2<<20]; return f.Truncate(2 << 20) },
		func() error { return errors.Join(testbed.Err(f.WriteAt(want[:10], 0)), f.Sync()) },
	} {
		got := make([]byte, 2<<20)
		testbed.OK(t, errors.Join(change(), testbed.Err(f.Stat()), testbed.Err(c.Stat(t.Context(), "f")), testbed.Err(f.ReadAt(got, 0))))
		if testbed.Same(t, "read", got, want[:len(got)]); c.Stats().Fetches > 0 {
			t.Fatalf("step %d: the client has fetched what it wrote itself", step)
		}
	}
}

// The reader never calls fstat, and the writer never calls fsync.
func TestAnHDF5ReaderFollowsAWriter(t *testing.T) {
	need(t, "h5pcc.mpich")
	if !withFUSE(t) {
		return
	}
	build, root := t.TempDir(), t.TempDir()
	run(t, "env", "-C", build, "h5pcc.mpich", "-shlib", "-Wall", "-Wextra", "-Werror", "-o", "swmr", testbed.Must(filepath.Abs("testdata/swmr.c")))
	here, there := mount(t, serve(t, root).addr, "--strict"), mount(t, serve(t, root).addr)
	cmd := command(t, build+"/swmr", "write", here.dir+"/rows.h5")
	gate := testbed.Must(cmd.StdinPipe())
	writer := start(t, cmd)
	writer.await("0 rows")
	reader := start(t, command(t, build+"/swmr", "read", there.dir+"/rows.h5", "2"))
	reader.await("0 rows")
	for rows := 1; rows <= 2; rows++ { // the second row does not make the file longer
		testbed.Must(fmt.Fprintln(gate))
		reader.await(fmt.Sprint(rows, " rows"))
	}
	if testbed.OK(t, gate.Close()); writer.wait() != 0 || reader.wait() != 0 {
		t.Errorf("the writer ends with %d, and the reader with %d", writer.wait(), reader.wait())
	}
}

// afterHiddenChange returns a test that opens a file in reader and reads it. The writer's mount, whose
// back end is back, then changes the file within the same second. The next read after renew must show
// that. Without renew, some later read must.
func afterHiddenChange(reader, writer, back string, flag int, renew func(*os.File) error) func(*testing.T) {
	return func(t *testing.T) {
		var f *os.File
		testbed.Eventually(t, "two writes fall into one second", func() bool {
			name := "/" + rand.Text()
			w := openFile(t, writer+name, os.O_CREATE|os.O_WRONLY)
			testbed.OK(t, errors.Join(testbed.Err(w.Write(padded("old", 1<<20))), w.Sync()))
			f = openFile(t, reader+name, flag)
			testbed.Same(t, "before", []byte(head(t, f)), []byte("old"))
			before := stat(t, back+name)
			overwrite(t, w, "new")
			testbed.OK(t, w.Sync())
			after := stat(t, back+name)
			return after.Mtim == before.Mtim && after.Ctim == before.Ctim
		})
		if renew == nil {
			testbed.Eventually(t, "a read shows the change", func() bool {
				time.Sleep(50 * time.Millisecond)
				return head(t, f) == "new"
			})
			return
		}
		testbed.OK(t, renew(f))
		testbed.Same(t, "after", []byte(head(t, f)), []byte("new"))
	}
}

func TestAChangeThatWholeSecondsHide(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	first, second := profile(t, "lustre")
	near, writer := serve(t, first), mount(t, serve(t, second).addr).dir
	reader := mount(t, near.addr).dir
	t.Run("fsync", afterHiddenChange(reader, writer, second, os.O_RDONLY, (*os.File).Sync))
	t.Run("waiting", afterHiddenChange(reader, writer, second, os.O_RDONLY, nil))
	t.Run("waiting, past the pages", afterHiddenChange(reader, writer, second, os.O_RDWR, nil))
}

// buildEnvironment is from before TestMain moves the cache directory, which the go command uses too.
var buildEnvironment = os.Environ()

// Before Linux 6.6, files that are open for reading and writing use the kernel's pages as well. This
// test links a mount that declines what that version added, which the kernel then holds it to.
func TestAChangeThatWholeSecondsHideFromAnOldKernel(t *testing.T) {
	program := bin + "/cnclient-on-an-old-kernel"
	if os.Getenv(isolatedVariable) == "" { // the build may need the network
		build := command(t, "go", "build", "-o", program, "-ldflags=-X github.com/iofwd/iofwd/client/mount.oldKernel=yes", "../cmd/cnclient")
		build.Env = append(slices.Clone(buildEnvironment), "CGO_ENABLED=0")
		if out, err := build.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
	}
	if !withFUSE(t) {
		return
	}
	first, second := profile(t, "lustre")
	near, writer := serve(t, first), mount(t, serve(t, second).addr).dir
	instead := []string{"sh", "-c", `shift; exec "$0" "$@"`, program}
	plain, strict := mountUnder(t, instead, openTempDir(t), near.addr).dir, mountUnder(t, instead, openTempDir(t), near.addr, "--strict").dir

	log := openFile(t, plain+"/log", os.O_CREATE|os.O_RDWR|os.O_APPEND)
	wantError(t, "mapping a file that bypasses the pages", testbed.Err(unix.Mmap(int(log.Fd()), 0, 1, readWrite, unix.MAP_SHARED)), syscall.ENODEV)
	t.Run("fsync", afterHiddenChange(plain, writer, second, os.O_RDWR, (*os.File).Sync))
	t.Run("waiting", afterHiddenChange(plain, writer, second, os.O_RDWR, nil))
	t.Run("strict", afterHiddenChange(strict, writer, second, os.O_RDWR, func(*os.File) error { return nil }))
}

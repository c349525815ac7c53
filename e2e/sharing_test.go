package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// A pair is two mounts on two I/O nodes, and the back end as the first node has it.
type pair struct {
	mounts [2]string
	back   string
}

// both runs do on each mount at once.
func (p pair) both(t *testing.T, do func(node int, dir string) error) {
	t.Helper()
	var group errgroup.Group
	for node, dir := range p.mounts {
		group.Go(func() error { return do(node, dir) })
	}
	testbed.OK(t, group.Wait())
}

func (p pair) allHold(t *testing.T, name string, want []byte) {
	t.Helper()
	for _, dir := range p.mounts {
		f := openFile(t, dir+name, os.O_RDONLY)
		if size := testbed.Must(f.Stat()).Size(); size != int64(len(want)) {
			t.Fatalf("%s has size %d, want %d", f.Name(), size, len(want))
		}
		testbed.Same(t, f.Name(), testbed.Must(io.ReadAll(f)), want)
		testbed.OK(t, f.Close())
	}
}

func logRecord(node, i int) []byte {
	return fmt.Appendf(nil, "%d %d %s\n", node, i, bytes.Repeat([]byte("x"), i*i%9000))
}

// appendFromBoth returns the bytes that it added.
func (p pair) appendFromBoth(t *testing.T, name string, records int) (total int64) {
	p.both(t, func(node int, dir string) error {
		f, err := os.OpenFile(dir+name, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
		for i := 0; i < records && err == nil; i++ {
			_, err = f.Write(logRecord(node, i))
			atomic.AddInt64(&total, int64(len(logRecord(node, i))))
		}
		return errors.Join(err, f.Close())
	})
	return total
}

// checkLog checks that a log has so many records from each node, whole, once and in order. Those whose append has
// failed may be missing.
func checkLog(t *testing.T, log []byte, records [2]int, failed [2][]int) {
	t.Helper()
	var next [2]int
	skipFailed := func(node int, line []byte) {
		for slices.Contains(failed[node], next[node]) && !bytes.Equal(line, logRecord(node, next[node])) {
			next[node]++
		}
	}
	for line := range bytes.Lines(log) {
		node := int(line[0]) & 1
		skipFailed(node, line)
		testbed.Same(t, "record", line, logRecord(node, next[node]))
		next[node]++
	}
	skipFailed(0, nil)
	skipFailed(1, nil)
	if next != records {
		t.Errorf("%v of %v records landed", next, records)
	}
}

// increment adds one to the number in a file, under a lock that it holds for at least that long.
func increment(f *os.File, lock locker, hold time.Duration) error {
	if err := lock(f, unix.F_WRLCK, true); err != nil {
		return err
	}
	var n int
	_, err := fmt.Fscan(io.NewSectionReader(f, 0, 99), &n)
	if time.Sleep(hold); err == nil {
		_, err = f.WriteAt([]byte(strconv.Itoa(n+1)), 0)
	}
	return errors.Join(err, lock(f, unix.F_UNLCK, false))
}

// follow reads a file as it grows, up to the size that done comes to hold.
func follow(f *os.File, done *atomic.Int64) error {
	buf, at := make([]byte, 3000), int64(0)
	for deadline := time.Now().Add(2 * time.Minute); at != done.Load(); {
		n, err := f.Read(buf)
		if errors.Is(err, io.EOF) {
			time.Sleep(200 * time.Microsecond)
			_, err = os.Stat(f.Name())
		}
		if i := bytes.IndexByte(buf[:n], 0); i >= 0 {
			return fmt.Errorf("%s: %d zeros from offset %d", f.Name(), bytes.Count(buf[:n], []byte{0}), at+int64(i))
		}
		if err != nil || time.Now().After(deadline) {
			return errors.Join(err, fmt.Errorf("%s: no more after offset %d", f.Name(), at))
		}
		at += int64(n)
	}
	return nil
}

var sharingTests = map[string]func(t *testing.T, p pair){
	"CloseToOpen": func(t *testing.T, p pair) {
		writers := []string{p.mounts[0], p.mounts[1], p.back}
		for i, size := range []int{10, 10, 10, 10, 5000, 4999, 3, 0, 2 << 20, 2 << 20, 2 << 20, 2<<20 + 1, 1 << 20, 7} {
			want := testbed.Noise(uint64(i), size)
			f := openFile(t, writers[i%3]+"/f", os.O_CREATE|os.O_WRONLY)
			testbed.Must(f.Write(want))
			if testbed.Must(f.Stat()).Size() != int64(size) {
				testbed.OK(t, f.Truncate(int64(size)))
			}
			testbed.OK(t, f.Close())
			p.allHold(t, "/f", want)
		}
	},

	"CloseToOpenOfASettledFile": func(t *testing.T, p pair) {
		rewrites := []string{"new", "new", "longer", "longer"} // from each node
		for i := range rewrites {
			put(t, fmt.Sprint(p.mounts[0], "/settled", i), "old")
		}
		put(t, p.mounts[0]+"/settled", "old")
		time.Sleep(4100 * time.Millisecond) // until caches trust them
		for i, text := range rewrites {
			name := fmt.Sprint("/settled", i)
			p.allHold(t, name, []byte("old"))
			f := openFile(t, p.mounts[i%2]+name, os.O_WRONLY)
			testbed.OK(t, errors.Join(testbed.Err(f.WriteString(text)), f.Close()))
			p.allHold(t, name, []byte(text))
		}
		p.allHold(t, "/settled", []byte("old"))
		mtime := testbed.Must(os.Stat(p.back + "/settled")).ModTime()
		f := openFile(t, p.back+"/settled", os.O_WRONLY)
		testbed.OK(t, errors.Join(testbed.Err(f.WriteString("new")), f.Close(), os.Chtimes(f.Name(), mtime, mtime)))
		p.allHold(t, "/settled", []byte("new"))
	},

	"NamesChangedElsewhere": func(t *testing.T, p pair) {
		for i := range 6 {
			writer, reader, text := p.mounts[i%2], p.mounts[1-i%2], strconv.Itoa(i)
			wantError(t, "before it is made", testbed.Err(os.Stat(reader+"/new"+text)), fs.ErrNotExist)
			put(t, writer+"/new"+text, text)
			p.allHold(t, "/new"+text, []byte(text))
			if i >= 3 {
				testbed.OK(t, os.Rename(writer+"/current", writer+"/rotated"))
			}
			testbed.OK(t, os.Rename(writer+"/new"+text, writer+"/current"))
			p.allHold(t, "/current", []byte(text))
		}
	},

	"OneWinsAnExclusiveCreate": func(t *testing.T, p pair) {
		var wins [50]atomic.Int32
		p.both(t, func(_ int, dir string) error {
			for i := range wins {
				f, err := os.OpenFile(fmt.Sprint(dir, "/excl", i), os.O_CREATE|os.O_EXCL, 0o644)
				if err == nil {
					wins[i].Add(1)
					err = f.Close()
				}
				if err != nil && !errors.Is(err, fs.ErrExist) {
					return err
				}
			}
			return nil
		})
		excused := 0
		if strings.Contains(t.Name(), "GlusterFS") { // by itself it tells both that the file exists, in about one race of 5,000
			excused = 2
		}
		for i := range wins {
			if n := wins[i].Load(); n == 0 && excused > 0 {
				excused--
			} else if n != 1 {
				t.Errorf("file %d had %d creators", i, n)
			}
		}
	},

	"InterleavedWrites": func(t *testing.T, p pair) {
		// All at once, since MooseFS pauses for 30 s when two clients share a chunk.
		var group errgroup.Group
		files := map[string][]byte{}
		for record, count := range map[int]int{1: 600, 1001: 1500, 47_008: 100} {
			name, want := fmt.Sprint("/interleaved", record), testbed.Noise(uint64(record), record*count)
			files[name] = want
			for node, dir := range p.mounts {
				group.Go(func() error {
					f, err := os.OpenFile(dir+name, os.O_CREATE|os.O_RDWR, 0o644)
					for at := node * record; at < len(want) && err == nil; at += 2 * record {
						_, err = f.WriteAt(want[at:][:record], int64(at))
					}
					return errors.Join(err, f.Close())
				})
			}
		}
		testbed.OK(t, group.Wait())
		for name, want := range files {
			p.allHold(t, name, want)
		}
	},

	"Appends": func(t *testing.T, p pair) {
		const records = 150
		p.appendFromBoth(t, "/appends", records)
		all := testbed.Must(os.ReadFile(p.mounts[0] + "/appends"))
		p.allHold(t, "/appends", all)
		checkLog(t, all, [2]int{records, records}, [2][]int{})
	},

	"ALogsReadersSeeNoZeros": func(t *testing.T, p pair) {
		// The larger starts out in the kernel's page cache.
		for _, size := range []int{0, 1<<20 + 100} {
			name := fmt.Sprint("/log", size)
			testbed.OK(t, os.WriteFile(p.mounts[0]+name, bytes.Repeat([]byte("-"), size), 0o644))
			var readers errgroup.Group
			var done atomic.Int64
			done.Store(-1)
			for i := range 4 {
				f := openFile(t, p.mounts[i%2]+name, os.O_RDONLY)
				readers.Go(func() error { return follow(f, &done) })
			}
			done.Store(int64(size) + p.appendFromBoth(t, name, 100))
			testbed.OK(t, readers.Wait())
		}
	},

	"ACounterUnderALock": func(t *testing.T, p pair) {
		const each = 50
		for name, lock := range lockers {
			put(t, p.mounts[0]+"/counter-"+name, "0")
			p.both(t, func(_ int, dir string) error {
				f, err := os.OpenFile(dir+"/counter-"+name, os.O_RDWR, 0)
				for i := 0; i < each && err == nil; i++ {
					err = increment(f, lock, 0)
					time.Sleep(time.Duration(i%4) * 5 * time.Millisecond) // so that they take turns
				}
				return errors.Join(err, f.Close())
			})
			p.allHold(t, "/counter-"+name, []byte(strconv.Itoa(2*each)))
		}
	},

	"AMappedCounterUnderALock": func(t *testing.T, p pair) {
		put(t, p.mounts[0]+"/mapped", "\x00")
		p.both(t, func(_ int, dir string) error {
			f := openFile(t, dir+"/mapped", os.O_RDWR)
			counter, err := unix.Mmap(int(f.Fd()), 0, 1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			for i := 0; i < 30 && err == nil; i++ {
				err = lockers["fcntl"](f, unix.F_WRLCK, true)
				counter[0]++
				err = errors.Join(err, lockers["fcntl"](f, unix.F_UNLCK, false))
				time.Sleep(5 * time.Millisecond)
			}
			return errors.Join(err, unix.Munmap(counter), f.Close())
		})
		p.allHold(t, "/mapped", []byte{60})
	},

	"Locks": func(t *testing.T, p pair) { lockTests(t, p.mounts[0], p.mounts[1]) },
}

// testSharing takes the back end as each of two I/O nodes has it. If the daemons cannot work together there,
// locks do not reach from one to the other. The daemon must say so, and they are tested between two clients of one node.
func testSharing(t *testing.T, first, second string, together bool) {
	d, other := serve(t, first), serve(t, second)
	if warned := strings.Contains(d.log.String(), "quick-read"); warned != strings.Contains(t.Name(), "Gluster") {
		t.Errorf("the daemon says: %s", d.log.String())
	}
	p := pair{[2]string{mount(t, d.addr).dir, mount(t, other.addr).dir}, first}
	locking := p
	if together {
		awaitEachOther(t, d, other)
	} else {
		if m := d.membership(); m.Alone == "" {
			t.Errorf("the daemon does not work alone: %+v", m)
		}
		locking.mounts[1] = mount(t, d.addr).dir
		if !strings.Contains(d.log.String(), "locks stay within a node") {
			t.Errorf("the daemon says only: %s", d.log.String())
		}
	}
	for name, test := range sharingTests {
		t.Run(name, func(t *testing.T) {
			if strings.Contains(name, "Lock") {
				test(t, locking)
			} else {
				test(t, p)
			}
		})
	}
}

func TestSharingOnALocalBackEnd(t *testing.T) {
	if withFUSE(t) {
		root := t.TempDir()
		testSharing(t, root, root, true)
	}
}

func TestSharingOnMooseFS(t *testing.T) {
	testbed.Lengthy(t)
	need(t, "mfsmaster", "mfschunkserver", "mfsmount")
	if withFUSE(t) {
		client := mooseFS(t, t.TempDir())
		testSharing(t, mountPeer(t, client).dir, mountPeer(t, client).dir, true)
	}
}

func TestSharingOnGlusterFS(t *testing.T) {
	testbed.Lengthy(t)
	need(t, "glusterd", "gluster", "glusterfs")
	if withFUSE(t) {
		client := glusterFS(t, t.TempDir(), true)
		testSharing(t, mountPeer(t, client).dir, mountPeer(t, client).dir, true)
	}
}

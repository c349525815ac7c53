package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

func mapShared(t *testing.T, f *os.File, size, protection int) []byte {
	m := testbed.Must(unix.Mmap(int(f.Fd()), 0, size, protection, unix.MAP_SHARED))
	t.Cleanup(func() { _ = unix.Munmap(m) })
	return m
}

func appendTo(t *testing.T, path string, data []byte) {
	f := openFile(t, path, os.O_WRONLY|os.O_APPEND)
	testbed.OK(t, errors.Join(testbed.Err(f.Write(data)), f.Close()))
}

// peek reads a mapped byte, and turns SIGBUS into an error.
func peek(m []byte, at int) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = errors.New("SIGBUS")
		}
	}()
	runtime.KeepAlive(bytes.Clone(m[at : at+1]))
	return nil
}

// meanwhile repeats do until the function that it returns is called.
func meanwhile(do func()) (stop func()) {
	var done atomic.Bool
	var group sync.WaitGroup
	group.Go(func() {
		for !done.Load() {
			do()
		}
	})
	return func() { done.Store(true); group.Wait() }
}

const readWrite = unix.PROT_READ | unix.PROT_WRITE

// kernelTests meet the races between the kernel's state and the mount's. They take two
// views of one directory, and pass on a native one.
var kernelTests = map[string]func(t *testing.T, here, there string){
	"ADirtyPageDoesNotZeroAnAppend": func(t *testing.T, here, there string) {
		put(t, here+"/f", "header;")
		f := openFile(t, here+"/f", os.O_RDWR)
		mapShared(t, f, 7, readWrite)[0] = 'H'
		appendTo(t, there+"/f", []byte("record"))
		stat(t, here+"/f")
		testbed.OK(t, f.Close())
		if got := testbed.Must(os.ReadFile(there + "/f")); string(got) != "Header;record" {
			t.Errorf("got %q", got)
		}
	},

	"ALockBringsAMappingTheNewSize": func(t *testing.T, here, there string) {
		put(t, here+"/f", "one")
		f, g, lock := openFile(t, here+"/f", os.O_RDWR), openFile(t, there+"/f", os.O_RDWR), lockers["fcntl"]
		m := mapShared(t, f, 1<<16, readWrite)
		testbed.OK(t, errors.Join(lock(g, unix.F_WRLCK, true), testbed.Err(g.WriteAt(bytes.Repeat([]byte("-"), 9000), 3)), lock(g, unix.F_UNLCK, false)))
		testbed.OK(t, lock(f, unix.F_WRLCK, true))
		copy(m[3:], "two")
		if err := peek(m, 8500); err != nil {
			t.Errorf("under the lock: %v", err)
		}
		testbed.OK(t, errors.Join(unix.Msync(m, unix.MS_SYNC), lock(f, unix.F_UNLCK, false), f.Close()))
		if got := testbed.Must(os.ReadFile(there + "/f"))[:6]; string(got) != "onetwo" {
			t.Errorf("got %q", got)
		}
	},

	"WhatFstatShowsCanBeMapped": func(t *testing.T, here, there string) {
		testbed.OK(t, os.WriteFile(there+"/f", make([]byte, 1<<20), 0o644))
		f := openFile(t, here+"/f", os.O_RDONLY)
		appendTo(t, there+"/f", make([]byte, 9000))
		time.Sleep(1100 * time.Millisecond)
		size := int(testbed.Must(f.Stat()).Size())
		if err := peek(mapShared(t, f, size, unix.PROT_READ), size-1); err != nil {
			t.Errorf("the last of %d bytes: %v", size, err)
		}
	},

	"StatSeesAClosedAppend": func(t *testing.T, here, there string) {
		testbed.OK(t, os.WriteFile(there+"/f", make([]byte, 1<<20), 0o644))
		f := openFile(t, here+"/f", os.O_RDONLY)
		testbed.OK(t, errors.Join(unix.Flock(int(f.Fd()), unix.LOCK_SH), unix.Flock(int(f.Fd()), unix.LOCK_UN)))
		appendTo(t, there+"/f", []byte("x"))
		if size := stat(t, here+"/f").Size; size != 1<<20+1 {
			t.Errorf("the size is %d", size)
		}
	},

	"TheEndNeverGoesBack": func(t *testing.T, here, _ string) {
		testbed.OK(t, os.WriteFile(here+"/f", make([]byte, 1<<20), 0o644))
		reader, writer := openFile(t, here+"/f", os.O_RDONLY), openFile(t, here+"/f", os.O_WRONLY)
		buf := make([]byte, 1<<20)
		defer meanwhile(func() { _, _ = reader.ReadAt(buf, 0); _, _ = os.Stat(reader.Name()) })()
		defer meanwhile(func() { _, _ = os.Stat(reader.Name()) })()
		for i, began := int64(0), time.Now(); time.Since(began) < 2*time.Second; i++ {
			if end := testbed.Must(writer.Seek(0, io.SeekEnd)); end != 1<<20+10*i {
				t.Fatalf("after %d writes by the only writer, the end is %d bytes short", i, 1<<20+10*i-end)
			}
			testbed.Must(writer.WriteString("0123456789"))
		}
	},

	"OpensAtOnceAllSeeTheNewBytes": func(t *testing.T, here, there string) {
		const size, files = 24 << 20, 4
		for i := range files {
			put(t, fmt.Sprint(there, "/f", i), "")
			testbed.OK(t, os.Truncate(fmt.Sprint(there, "/f", i), size))
			testbed.Must(os.ReadFile(fmt.Sprint(here, "/f", i)))
			mtime := testbed.Must(os.Stat(fmt.Sprint(there, "/f", i))).ModTime()
			f := openFile(t, fmt.Sprint(there, "/f", i), os.O_WRONLY)
			testbed.OK(t, errors.Join(testbed.Err(f.WriteAt([]byte("n"), size-1)), f.Close()))
			if i%2 == 1 { // as cp -p may, or a back end that counts whole seconds
				testbed.OK(t, os.Chtimes(f.Name(), mtime, mtime))
			}
		}
		time.Sleep(4100 * time.Millisecond) // until they have versions
		for i := range files {
			var ranks sync.WaitGroup
			for rank := range 16 {
				ranks.Go(func() {
					fd, got := testbed.Must(unix.Open(fmt.Sprint(here, "/f", i), unix.O_RDONLY, 0)), []byte{1}
					defer unix.Close(fd)
					if testbed.Must(unix.Pread(fd, got, size-1)); got[0] != 'n' {
						t.Errorf("file %d: rank %d reads the old byte", i, rank)
					}
				})
			}
			ranks.Wait()
		}
	},

	"AWriteBesideAMappedStore": func(t *testing.T, here, _ string) {
		testbed.OK(t, os.WriteFile(here+"/f", make([]byte, 4096), 0o644))
		f := openFile(t, here+"/f", os.O_RDWR)
		m := mapShared(t, f, 4096, readWrite)
		stop := meanwhile(func() { m[0]++; time.Sleep(10 * time.Microsecond) })
		var failed error
		for at := range int64(2000) {
			if _, err := f.WriteAt([]byte("x"), 100+at); err != nil {
				failed = err
			}
		}
		stop()
		testbed.OK(t, f.Close())
		if n := bytes.Count(testbed.Must(os.ReadFile(here + "/f"))[100:], []byte("x")); n != 2000 || failed != nil {
			t.Errorf("%d of 2000 writes landed; error %v", n, failed)
		}
	},

	"TruncatedPagesStayAway": func(t *testing.T, here, _ string) {
		for i := range 40 {
			f := openFile(t, fmt.Sprint(here, "/f", i), os.O_CREATE|os.O_RDWR)
			testbed.OK(t, f.Truncate(4<<20))
			m := mapShared(t, f, 4<<20, readWrite)
			for at := 0; at < len(m); at += 8192 {
				m[at] = 1
			}
			var syncing sync.WaitGroup
			syncing.Go(func() { time.Sleep(time.Duration(i) * 20 * time.Microsecond); _ = unix.Msync(m, unix.MS_SYNC) })
			g := openFile(t, f.Name(), os.O_WRONLY|os.O_TRUNC)
			syncing.Wait()
			testbed.OK(t, errors.Join(f.Close(), g.Close()))
			if size := stat(t, f.Name()).Size; size != 0 {
				t.Fatalf("round %d: %d bytes after O_TRUNC", i, size)
			}
		}
	},

	// The kernel names an flock's or OFD lock's owner by an address that the next open may get.
	"ALateReleaseLeavesTheNextLockAlone": func(t *testing.T, here, there string) {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread() // a thread that ends kills the daemons and mounts that it has started
		var allowed, one unix.CPUSet
		testbed.OK(t, unix.SchedGetaffinity(0, &allowed))
		defer func() { testbed.OK(t, unix.SchedSetaffinity(0, &allowed)) }()
		for cpu := 0; one.Count() == 0; cpu++ {
			if allowed.IsSet(cpu) {
				one.Set(cpu)
			}
		}
		testbed.OK(t, unix.SchedSetaffinity(0, &one))
		for name, lock := range lockers {
			put(t, here+"/"+name, "")
			rival, writer, twice := openFile(t, there+"/"+name, os.O_RDWR), openFile(t, here+"/"+name, os.O_WRONLY), 0
			data := make([]byte, 1<<20)
			for began := time.Now(); time.Since(began) < 2*time.Second && twice == 0; {
				f := openFile(t, here+"/"+name, os.O_RDWR)
				testbed.OK(t, errors.Join(lock(f, unix.F_WRLCK, true), testbed.Err(writer.WriteAt(data, 0)), f.Close()))
				f = openFile(t, here+"/"+name, os.O_RDWR)
				testbed.OK(t, lock(f, unix.F_WRLCK, true))
				time.Sleep(2 * time.Millisecond)
				if lock(rival, unix.F_WRLCK, false) == nil {
					twice++
				}
				testbed.OK(t, errors.Join(lock(rival, unix.F_UNLCK, false), lock(f, unix.F_UNLCK, false), f.Close()))
			}
			if twice > 0 {
				t.Errorf("%s: granted twice", name)
			}
		}
	},

	"CloseEndsAnOFDLock": func(t *testing.T, here, _ string) {
		put(t, here+"/f", "")
		g, lock, refusals := openFile(t, here+"/f", os.O_RDWR), lockers["fcntl"], 0
		for range 200 {
			f := openFile(t, here+"/f", os.O_RDWR)
			testbed.OK(t, errors.Join(lock(f, unix.F_WRLCK, true), f.Close()))
			if lock(g, unix.F_WRLCK, false) != nil {
				refusals++
			}
			testbed.OK(t, lock(g, unix.F_UNLCK, false))
		}
		if refusals > 0 {
			t.Errorf("refused in %d of 200 rounds", refusals)
		}
	},

	"AWriteClearsSetID": func(t *testing.T, here, _ string) {
		prints(t, here, `for f in a b c d; do echo x >$f; chmod 6777 $f; done
			`+strings.Join(asNobody, " ")+` sh -c 'echo y >>a; echo y 1<>b; : >c; truncate -s 1 d'; stat -c %a a b c d | xargs`, "777 777 777 777")
	},
}

func TestRacesWithTheKernel(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root, native := openTempDir(t), openTempDir(t)
	views := map[string][2]string{"native": {native, native}, "mount": {mount(t, serve(t, root).addr).dir, mount(t, serve(t, root).addr).dir}}
	if testing.Short() { // the native run proves the tests, and has none of our code for the race detector
		delete(views, "native")
	}
	for where, view := range views {
		for name, test := range kernelTests {
			t.Run(where+"/"+name, func(t *testing.T) {
				testbed.OK(t, os.Mkdir(view[0]+"/"+name, 0o755))
				test(t, view[0]+"/"+name, view[1]+"/"+name)
			})
		}
	}
}

// A notification that waits for a page keeps /dev/fuse open, so the kernel never
// learns that the process which should fill that page has ended.
func TestAMountEndsWhileItDropsPages(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d := serve(t, t.TempDir())
	testbed.OK(t, os.WriteFile(d.root+"/f", testbed.Noise(1, 8<<20), 0o644))
	for round := range 15 {
		m, spare := mount(t, d.addr), t.TempDir()
		testbed.OK(t, unix.Mount(m.dir, spare, "", unix.MS_BIND, "")) // to end a hang by force
		var stops []func()
		for range 2 {
			f, buf := openFile(t, m.dir+"/f", os.O_RDONLY), make([]byte, 4<<20)
			stops = append(stops, meanwhile(func() {
				_ = lockers["flock"](f, unix.F_RDLCK, true)
				_, _ = f.ReadAt(buf, 0)
				_ = lockers["flock"](f, unix.F_UNLCK, false)
			}))
		}
		time.Sleep(50 * time.Millisecond)
		m.signal(unix.SIGTERM)
		select {
		case <-m.done:
		case <-time.After(30 * time.Second):
			t.Errorf("round %d: the mount has not ended", round)
		}
		testbed.OK(t, unix.Unmount(spare, unix.MNT_FORCE|unix.MNT_DETACH))
		for _, stop := range stops {
			stop()
		}
		if m.wait() != 0 || t.Failed() {
			t.Fatalf("round %d: exit status %d", round, m.wait())
		}
	}
}

func TestAMappingsFailureReachesDrain(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for _, locked := range []bool{false, true} {
		t.Run(fmt.Sprint("locked: ", locked), func(t *testing.T) {
			d := failing(t, "pwritev")
			m := mount(t, d.addr)
			f := openFile(t, m.dir+"/bad", os.O_RDWR)
			if testbed.OK(t, f.Truncate(10)); locked {
				testbed.OK(t, lockers["flock"](f, unix.F_WRLCK, true))
			}
			mapping := testbed.Must(unix.Mmap(int(f.Fd()), 0, 10, readWrite, unix.MAP_SHARED))
			testbed.OK(t, f.Close())
			mapping[0] = 'x'
			testbed.OK(t, unix.Munmap(mapping))
			time.Sleep(500 * time.Millisecond)
			if drain, status := command(t, "cnclient", "drain", m.dir).Run(), m.terminate(); drain == nil || status == 0 {
				t.Errorf("drain gives %v, and the mount ends with %d", drain, status)
			}
		})
	}
}

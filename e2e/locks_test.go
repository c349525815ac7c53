package e2e

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// A locker takes or releases a lock on all of a file. The lock belongs to the
// open file, so one process can play several holders.
type locker func(f *os.File, kind int16, wait bool) error

func rangeLock(f *os.File, command int, kind int16, start, length int64) error {
	return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

var lockers = map[string]locker{
	"fcntl": func(f *os.File, kind int16, wait bool) error {
		return rangeLock(f, map[bool]int{false: unix.F_OFD_SETLK, true: unix.F_OFD_SETLKW}[wait], kind, 0, 0)
	},
	"flock": func(f *os.File, kind int16, wait bool) error {
		how := map[int16]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}[kind]
		return unix.Flock(int(f.Fd()), how|map[bool]int{false: unix.LOCK_NB}[wait])
	},
}

// waiting asks for a write lock in the background, and checks that it has to wait.
func waiting(t *testing.T, lock locker, f *os.File) <-chan error {
	t.Helper()
	got := make(chan error, 1)
	go func() { got <- lock(f, unix.F_WRLCK, true) }()
	select {
	case err := <-got:
		t.Fatalf("a held lock did not make another wait: %v", err)
	case <-time.After(200 * time.Millisecond):
	}
	return got
}

// lockTests takes two views of one directory.
func lockTests(t *testing.T, here, there string) {
	for name, lock := range lockers {
		put(t, here+"/"+name, "")
		mine, theirs := openFile(t, here+"/"+name, os.O_RDWR), openFile(t, there+"/"+name, os.O_RDWR)
		testbed.OK(t, errors.Join(lock(mine, unix.F_RDLCK, false), lock(theirs, unix.F_RDLCK, false), lock(theirs, unix.F_UNLCK, false)))
		testbed.OK(t, lock(mine, unix.F_WRLCK, false))
		wantError(t, name, lock(theirs, unix.F_RDLCK, false), unix.EAGAIN)
		got := waiting(t, lock, theirs)
		testbed.OK(t, errors.Join(testbed.Err(mine.WriteString("under the lock")), mine.Close(), <-got))
		testbed.Same(t, name, testbed.Must(io.ReadAll(theirs)), []byte("under the lock"))
	}

	// That flock is still held, so this one waits until a signal ends it.
	if err := command(t, "flock", "--timeout=0.3", "--conflict-exit-code=7", here+"/flock", "true").Run(); err == nil || err.Error() != "exit status 7" {
		t.Errorf("an interrupted wait gives %v", err)
	}

	put(t, here+"/ranges", "")
	mine, theirs := openFile(t, here+"/ranges", os.O_RDWR), openFile(t, there+"/ranges", os.O_RDWR)
	testbed.OK(t, errors.Join(rangeLock(mine, unix.F_SETLK, unix.F_WRLCK, 10, 30), rangeLock(mine, unix.F_SETLK, unix.F_UNLCK, 20, 10),
		rangeLock(theirs, unix.F_OFD_SETLK, unix.F_WRLCK, 20, 10)))
	other := unix.Flock_t{Type: unix.F_RDLCK, Start: 25}
	testbed.OK(t, unix.FcntlFlock(theirs.Fd(), unix.F_OFD_GETLK, &other))
	if other.Type != unix.F_WRLCK || other.Start != 30 || other.Len != 10 {
		t.Errorf("the lock in the way is %+v", other)
	}
	testbed.OK(t, openFile(t, here+"/ranges", os.O_RDONLY).Close()) // closing any descriptor ends the process's locks
	testbed.OK(t, rangeLock(theirs, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 0))
}

func TestLocksAndFailures(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	for name, lock := range lockers {
		root := t.TempDir()
		near, far := serve(t, root, "--lease=6s", "--policy=plain"), serve(t, root, "--lease=6s")
		holder, neighbour, stranger := mount(t, near.addr), mount(t, near.addr), mount(t, far.addr)
		hold := func(t *testing.T, file string) *os.File {
			put(t, root+"/"+file, "before")
			f := openFile(t, holder.dir+"/"+file, os.O_RDWR)
			testbed.OK(t, lock(f, unix.F_WRLCK, true))
			return f
		}

		t.Run(name+" is reclaimed", func(t *testing.T) {
			revive, f := near.standby(), hold(t, "a")
			testbed.Must(f.WriteString("holder"))
			got := waiting(t, lock, openFile(t, neighbour.dir+"/a", os.O_RDWR))
			near.kill()
			revive()
			time.Sleep(1500 * time.Millisecond) // past the time in which old holders go first
			wantError(t, "another node", lock(openFile(t, stranger.dir+"/a", os.O_RDWR), unix.F_WRLCK, false), unix.EAGAIN)
			if len(got) > 0 {
				t.Fatalf("a waiter got the lock: %v", <-got)
			}
			testbed.OK(t, errors.Join(testbed.Err(f.WriteString("!")), lock(f, unix.F_UNLCK, false), <-got))
			testbed.Holds(t, root+"/a", []byte("holder!"))
		})

		for _, stillHeld := range []bool{true, false} {
			t.Run(fmt.Sprint(name, " is lost, and still held: ", stillHeld), func(t *testing.T) {
				revive, f, thief := near.standby(), hold(t, "b"), openFile(t, stranger.dir+"/b", os.O_RDWR)
				testbed.Must(f.WriteString("HOLDER"))
				near.kill()
				testbed.OK(t, errors.Join(lock(thief, unix.F_WRLCK, true), testbed.Err(thief.WriteString("thief's")), thief.Sync()))
				if !stillHeld {
					testbed.OK(t, lock(thief, unix.F_UNLCK, false))
				}
				revive()
				stat(t, holder.dir+"/b")
				wantError(t, "the holder's next call", testbed.Err(f.ReadAt(make([]byte, 1), 0)), unix.EIO)
				wantError(t, "close", f.Close(), unix.EIO)
				testbed.OK(t, errors.Join(thief.Close(), lock(openFile(t, holder.dir+"/b", os.O_RDWR), unix.F_WRLCK, true)))
				testbed.Holds(t, holder.dir+"/b", []byte("thief's"))
			})
		}

		t.Run(name+" ends with its client", func(t *testing.T) {
			hold(t, "c")
			got := waiting(t, lock, openFile(t, stranger.dir+"/c", os.O_RDWR))
			holder.signal(syscall.SIGKILL)
			testbed.OK(t, <-got)
		})
	}
}

package e2e

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// entryTests run like dirTests.
var entryTests = map[string]func(t *testing.T, dir string){
	"FIFO": func(t *testing.T, dir string) {
		prints(t, dir, `mkfifo -m 600 p; echo through >p & cat p; stat -c %F p
			`+strings.Join(asNobody, " ")+` sh -c 'exec 3<>p' 2>/dev/null || echo refused`, "through\nfifo\nrefused")
	},

	"Sockets": func(t *testing.T, dir string) {
		need(t, "python3")
		prints(t, dir, `TMPDIR=$PWD python3 -c '
import multiprocessing, os
with multiprocessing.Manager() as manager:
    shared = manager.list([1])
    child = multiprocessing.get_context("fork").Process(target=shared.append, args=[2])
    child.start(); child.join()
    print(list(shared), manager.address.startswith(os.getcwd()))'`, "[1, 2] True")
	},

	"Exchange": func(t *testing.T, dir string) {
		shell(t, dir, "mkdir a; echo inner >a/f")
		f := openFile(t, dir+"/b", os.O_CREATE|os.O_WRONLY)
		testbed.Must(f.WriteString("before "))
		testbed.OK(t, unix.Renameat2(unix.AT_FDCWD, dir+"/a", unix.AT_FDCWD, dir+"/b", unix.RENAME_EXCHANGE))
		testbed.OK(t, errors.Join(testbed.Err(f.WriteString("after ")), f.Close()))
		prints(t, dir, "cat a b/f", "before after inner")
	},

	"AFileWithoutAName": func(t *testing.T, dir string) {
		kept, dropped := openFile(t, dir, os.O_RDWR|unix.O_TMPFILE), openFile(t, dir, os.O_WRONLY|unix.O_TMPFILE)
		testbed.OK(t, errors.Join(testbed.Err(kept.WriteString("kept")), testbed.Err(dropped.WriteString("dropped"))))
		prints(t, dir, "ls -A", "")
		testbed.OK(t, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", kept.Fd()), unix.AT_FDCWD, dir+"/f", unix.AT_SYMLINK_FOLLOW))
		prints(t, dir, "ls -A; stat -c %h f; cat f", "f\n1\nkept")
		testbed.OK(t, errors.Join(kept.Close(), dropped.Close()))
		prints(t, dir, "ls -A; stat -c %h f; cat f", "f\n1\nkept")
	},
}

package e2e

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

func TestHolesAndCopiesStayOffTheNetwork(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	d, data := serve(t, t.TempDir()), testbed.Noise(1, 5<<20+3)
	m := mount(t, d.addr)
	testbed.OK(t, os.WriteFile(d.root+"/data", data, 0o644))
	shell(t, m.dir, "truncate -s 4G hole; cp hole hole2")
	if st := stat(t, d.root+"/hole2"); st.Size != 4<<30 || st.Blocks != 0 {
		t.Errorf("the copy of the hole has %d bytes in %d blocks", st.Size, st.Blocks)
	}

	src, dst := openFile(t, m.dir+"/data", os.O_RDONLY), openFile(t, m.dir+"/copy", os.O_CREATE|os.O_WRONLY)
	if n, err := unix.CopyFileRange(int(src.Fd()), nil, int(dst.Fd()), nil, 1<<40, 0); n != len(data) || err != nil {
		t.Fatalf("copied %d bytes of %d: %v", n, len(data), err)
	}
	testbed.Holds(t, d.root+"/copy", data)
	if s := d.status().Server; s.BytesRead+s.BytesWritten != 0 {
		t.Errorf("the network carried %d bytes one way and %d the other", s.BytesRead, s.BytesWritten)
	}
	testbed.Holds(t, m.dir+"/copy", data)
}

func TestSpaceCallsAgreeWithAMapping(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	const size, at = 4 << 20, 2 << 20
	d := serve(t, t.TempDir())
	m := mount(t, d.addr)
	f, other := openFile(t, m.dir+"/f", os.O_CREATE|os.O_RDWR), openFile(t, m.dir+"/other", os.O_CREATE|os.O_RDWR)
	testbed.OK(t, f.Truncate(size))
	mapped := testbed.Must(unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	// The kernel stores into the mapping, since a page fault in Go code would hold up the runtime.
	store := func(offset int, text string) {
		testbed.Must(other.WriteAt([]byte(text), 0))
		testbed.Must(other.ReadAt(mapped[offset:offset+len(text)], 0))
	}

	store(at, "mapped")
	if found, err := f.Seek(0, unix.SEEK_DATA); err != nil || found > at {
		t.Errorf("the data at %d is found at %d: %v", at, found, err)
	}
	store(at+6, " twice")
	from, to := int64(at), int64(0)
	testbed.Must(unix.CopyFileRange(int(f.Fd()), &from, int(other.Fd()), &to, 12, 0))
	testbed.Holds(t, m.dir+"/other", []byte("mapped twice"))

	store(at+12, " more")
	testbed.OK(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE, at, 7))
	from, to = 0, at+20
	testbed.Must(unix.CopyFileRange(int(other.Fd()), &from, int(f.Fd()), &to, 5, 0))
	want := make([]byte, size)
	copy(want[at+7:], "twice more\x00\x00\x00 more")
	testbed.Holds(t, m.dir+"/f", want)
	testbed.OK(t, errors.Join(unix.Munmap(mapped), f.Sync()))
	testbed.Holds(t, d.root+"/f", want)
}

func TestAllocatingTellsOfAFullDisk(t *testing.T) {
	if !withFUSE(t) {
		return
	}
	root := t.TempDir()
	testbed.OK(t, unix.Mount("tmpfs", root, "tmpfs", 0, "size=1M"))
	t.Cleanup(func() { _ = unix.Unmount(root, unix.MNT_DETACH) })
	f := openFile(t, mount(t, serve(t, root).addr).dir+"/f", os.O_CREATE|os.O_WRONLY)
	wantError(t, "too much", unix.Fallocate(int(f.Fd()), 0, 0, 2<<20), unix.ENOSPC)
	testbed.OK(t, unix.Fallocate(int(f.Fd()), 0, 0, 512<<10))
	if st := stat(t, root+"/f"); st.Size != 512<<10 || st.Blocks*512 != st.Size {
		t.Errorf("the file has %d bytes in %d blocks", st.Size, st.Blocks)
	}
}

func TestReleaseDaemonLacksTheSpaceCalls(t *testing.T) {
	released, today := versions(t)
	if !withFUSE(t) {
		return
	}
	d := released.serve(t, t.TempDir())
	dir := today.mount(t, d.addr).dir
	f := openFile(t, dir+"/f", os.O_CREATE|os.O_RDWR)
	testbed.Must(f.WriteAt([]byte("data"), 1<<20))
	wantError(t, "fallocate", unix.Fallocate(int(f.Fd()), 0, 0, 10), unix.EOPNOTSUPP)
	if found, err := f.Seek(0, unix.SEEK_HOLE); err != nil || found != 1<<20+4 {
		t.Errorf("the first hole is at %d, want the end: %v", found, err)
	}
	shell(t, dir, "cp f g; cmp f g")
	testbed.OK(t, f.Close())
}

package pvfs_test

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

func impersonating(t *testing.T, dir string) *pvfs.Backend {
	b, err := pvfs.Open(dir, pvfs.Options{Impersonate: true})
	testbed.Need(t, "root", err)
	t.Cleanup(func() { testbed.OK(t, b.Close()) })
	return b
}

func TestHelpersWorkAtOnceAndAsTheCaller(t *testing.T) {
	const threads = 8
	var arrived sync.WaitGroup
	var asUser atomic.Int64
	arrived.Add(threads)
	testbed.OK(t, impersonating(t, t.TempDir()).Spread(&zoidfs.User{UID: 4001, GID: 4002, Groups: []uint32{4003}}, 100, func(i int) {
		if i < threads {
			arrived.Done()
			arrived.Wait()
		}
		if fmt.Sprint(os.Geteuid(), os.Getegid(), testbed.Must(os.Getgroups())) == "4001 4002 [4003]" {
			asUser.Add(1)
		}
	}))
	if asUser.Load() != 100 {
		t.Errorf("%d of 100 calls were made as the user", asUser.Load())
	}
}

func TestAParallelListingShowsAttributesOnlyToWhoMayLookThemUp(t *testing.T) {
	dir := t.TempDir()
	for i := range 100 {
		testbed.OK(t, os.WriteFile(fmt.Sprint(dir, "/", i), make([]byte, i), 0o644))
	}
	b := impersonating(t, dir)
	b.PretendToBeNFS()
	for mode, shown := range map[os.FileMode]bool{0o755: true, 0o744: false} {
		testbed.OK(t, os.Chmod(dir, mode))
		entries, end, err := b.ReadDir(zoidfs.WithUser(t.Context(), &zoidfs.User{UID: 4001, GID: 4001}), zoidfs.Root(), 0, 200)
		if len(entries) != 100 || !end || err != nil {
			t.Fatalf("got %d entries and error %v", len(entries), err)
		}
		for _, e := range entries {
			if (e.Attr.Nlink > 0) != shown || shown && fmt.Sprint(e.Attr.Size) != e.Name {
				t.Errorf("in a directory of mode %o, %s has %+v", mode, e.Name, e.Attr)
			}
		}
	}
}

func TestAListingSaysWhichFilesHaveNoACL(t *testing.T) {
	// user::rw-, user:4001:r--, group::---, mask::r--, other::---
	const list = "\x02\x00\x00\x00" + "\x01\x00\x06\x00\xff\xff\xff\xff" + "\x02\x00\x04\x00\xa1\x0f\x00\x00" +
		"\x04\x00\x00\x00\xff\xff\xff\xff" + "\x10\x00\x04\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff"
	dir := t.TempDir()
	testbed.OK(t, errors.Join(os.WriteFile(dir+"/plain", nil, 0o600), os.WriteFile(dir+"/with", nil, 0o600),
		os.Mkdir(dir+"/dir", 0o700), os.Symlink("plain", dir+"/link")))
	testbed.Need(t, "access control lists", unix.Setxattr(dir+"/with", zoidfs.AccessACL, []byte(list), 0))
	entries, _, err := testbed.Backend(t, dir, pvfs.Options{}).ReadDir(t.Context(), zoidfs.Root(), 0, 9)
	testbed.OK(t, err)
	got := map[string]bool{}
	for _, e := range entries {
		got[e.Name] = e.Attr.NoACL
	}
	if fmt.Sprint(got) != "map[dir:true link:false plain:true with:false]" {
		t.Errorf("NoACL is %v", got)
	}
}

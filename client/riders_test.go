package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestACloseFailsIfTheCommitThatRidesOnItsWriteDoes(t *testing.T) {
	for _, op := range []string{"Write", "Commit"} {
		r := newRig(t)
		c := dial(t, r.Addr(), client.WithCache(16<<20))
		r.tap.Fail(op, syscall.EDQUOT)
		if err := c.WriteFile(t.Context(), "f", []byte("small"), 0o644); !errors.Is(err, syscall.EDQUOT) {
			t.Errorf("when the back end's %s fails, close gives %v", op, err)
		}
		r.tap.Set(nil)
		syncs := len(r.tap.Calls("Commit"))
		testbed.OK(t, c.WriteFile(t.Context(), "g", []byte("small"), 0o644))
		if got := len(r.tap.Calls("Commit")) - syncs; got != 1 || c.Stats().Syncs > 1 {
			t.Errorf("the back end synced %d times, and the client asked %d times for a commit of its own", got, c.Stats().Syncs)
		}
		testbed.Holds(t, r.dir+"/g", []byte("small"))
	}
}

func TestACloseAfterAllIsSyncedCostsNoFurtherSync(t *testing.T) {
	r := newRig(t)
	c := dial(t, r.Addr(), client.WithCache(16<<20))
	for want, truncates := range map[int]bool{1: false, 2: true} {
		before, f := len(r.tap.Calls("Commit")), testbed.Must(c.Create(t.Context(), fmt.Sprint(want)))
		testbed.OK(t, errors.Join(testbed.Err(f.WriteString("small")), c.Chmod(t.Context(), f.Name(), 0o600)))
		if truncates {
			testbed.OK(t, f.Truncate(2))
		}
		if testbed.OK(t, f.Close()); len(r.tap.Calls("Commit"))-before != want {
			t.Errorf("the back end synced %d times, want %d", len(r.tap.Calls("Commit"))-before, want)
		}
	}
}

func TestAWriteThatCarriesItsCommitIsSentAgainAfterACrash(t *testing.T) {
	for _, applied := range []bool{false, true} {
		r := newRig(t)
		c := dial(t, r.Addr(), client.WithCache(16<<20))
		lose := func() { testbed.OK(t, os.Truncate(r.dir+"/f", 0)) } // what was not synced
		testbed.OK(t, r.crashDuring("Commit", applied, lose, func() error { return c.WriteFile(t.Context(), "f", []byte("small"), 0o644) }))
		testbed.Holds(t, r.dir+"/f", []byte("small"))
	}
}

func TestTheBytesThatComeWithAnOpenNeverHideANewerWrite(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	testbed.OK(t, os.WriteFile(r.dir+"/f", []byte("old"), 0o644))
	c := dial(t, r.Addr(), client.WithCache(16<<20))
	writer := testbed.Must(c.OpenFile(ctx, "f", os.O_WRONLY, 0))
	// The file changes and is opened again while the I/O node has read the old bytes and not yet answered.
	r.tap.Set(func(_ context.Context, call testbed.Call, do func() error) error {
		err := do()
		if call.Op == "Read" {
			r.tap.Set(nil)
			testbed.OK(t, os.WriteFile(r.dir+"/f", []byte("new"), 0o644))
			testbed.Must(c.OpenFile(ctx, "f", os.O_RDONLY, 0)) // this open must see it
		}
		return err
	})
	found := testbed.Must((*stack.Stack)(c).WalkAndOpen(ctx, zoidfs.Root(), []string{"f"}, os.O_RDONLY))
	got := make([]byte, 3)
	testbed.Must(found.File.ReadAt(ctx, got, 0))
	testbed.Same(t, "after another node's write", got, []byte("new"))

	testbed.Must(writer.WriteAt([]byte("N"), 0))
	found = testbed.Must((*stack.Stack)(c).WalkAndOpen(ctx, zoidfs.Root(), []string{"f"}, os.O_RDONLY))
	testbed.Must(found.File.ReadAt(ctx, got, 0))
	testbed.Same(t, "after a cached write", got, []byte("New"))
}

func TestAWalkReturnsWhatComesBeforeTheNameThatFails(t *testing.T) {
	r := newRig(t)
	testbed.OK(t, errors.Join(os.MkdirAll(r.dir+"/a/b", 0o755), os.WriteFile(r.dir+"/a/f", nil, 0o644)))
	s := (*stack.Stack)(dial(t, r.Addr()))
	if found := testbed.Must(s.Walk(t.Context(), zoidfs.Root(), []string{"a", "b", "c", "d"})); len(found.Attrs) != 2 || !errors.Is(found.Stop, fs.ErrNotExist) {
		t.Errorf("got %+v", found)
	}
	if found := testbed.Must(s.WalkAndOpen(t.Context(), zoidfs.Root(), []string{"a", "f", "g"}, os.O_RDONLY)); len(found.Attrs) != 2 || found.File != nil {
		t.Errorf("through a regular file it got %+v", found)
	}
}

func TestACallOnAChangedPathDoesNothing(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	testbed.OK(t, errors.Join(os.Mkdir(r.dir+"/d", 0o755), os.WriteFile(r.dir+"/d/f", nil, 0o644)))
	s := (*stack.Stack)(dial(t, r.Addr()))
	attrs := testbed.Must(s.FS().Lookup(ctx, zoidfs.Root(), "d", "f"))
	file, free := zoidfs.Name{Dir: attrs[0].Handle, Name: "f"}, zoidfs.Name{Dir: attrs[0].Handle, Name: "g"}
	path := &rider.Path{Steps: []rider.Step{{At: zoidfs.Name{Name: "d"}, Attr: &attrs[0]}, {At: file, Attr: &attrs[1]}, {At: free}}}
	ctx = rider.WithPath(ctx, path)

	testbed.OK(t, os.Rename(r.dir+"/d", r.dir+"/moved"))
	for call, err := range map[string]error{
		"remove": s.Remove(ctx, file, false), "rename": s.Rename(ctx, file, free, 0),
		"mkdir": testbed.Err(s.FS().Mkdir(ctx, free, zoidfs.Create{})), "getattr": testbed.Err(s.FS().GetAttr(ctx, attrs[1].Handle, 0)),
	} {
		if !errors.Is(err, rider.ErrChanged) {
			t.Errorf("%s gives %v", call, err)
		}
	}
	testbed.OK(t, os.Rename(r.dir+"/moved", r.dir+"/d"))
	testbed.OK(t, s.Rename(ctx, file, free, 0))
	if len(path.Dirs) != 1 || !path.Dirs[0].Mtime.Equal(testbed.Must(os.Stat(r.dir+"/d")).ModTime()) {
		t.Errorf("the reply describes %+v", path.Dirs)
	}
}

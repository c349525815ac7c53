package nametab

import (
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/zoidfs"
)

func handle(i byte) zoidfs.Handle { return zoidfs.Handle{i} }

func at(dir byte, name string) zoidfs.Name { return zoidfs.Name{Dir: handle(dir), Name: name} }

func dir(i byte) *zoidfs.Attr { return &zoidfs.Attr{Handle: handle(i), Mode: syscall.S_IFDIR} }

func file(i byte, links uint32) *zoidfs.Attr { return &zoidfs.Attr{Handle: handle(i), Nlink: links} }

func expectPath(t *testing.T, table *Table, i byte, want string) {
	t.Helper()
	if got := table.Path(handle(i)); got != want {
		t.Errorf("path is %q, want %q", got, want)
	}
}

func TestPinnedFileKeepsItsPathInAFullTable(t *testing.T) {
	table := New(8)
	table.Learn(at(0, "a"), dir(1))
	table.Learn(at(1, "f"), file(2, 1))
	table.Pin(handle(2))
	for i := range byte(100) {
		table.Learn(at(0, "x"), file(10+i, 1))
	}
	table.Move(handle(1), at(0, "a"), at(0, "b"))
	expectPath(t, table, 2, "/b/f")
	table.Unpin(handle(2))
	for i := range byte(100) {
		table.Learn(at(0, "x"), file(10+i, 1))
	}
	if table.Len() != 8 || table.Names(handle(1)) != nil {
		t.Errorf("%d handles are left, the directory at %v", table.Len(), table.Names(handle(1)))
	}
}

func TestFileSurvivesTheLossOfItsLatestLink(t *testing.T) {
	table := New(8)
	table.Learn(at(0, "a"), file(1, 1))
	table.Learn(at(0, "b"), file(1, 2))
	table.Unlink(at(0, "b"), zoidfs.Unlinked{Handle: handle(1)})
	expectPath(t, table, 1, "/a")
}

func TestALateLookupDoesNotCostAPinnedFileItsNewLink(t *testing.T) {
	table := New(8)
	table.Pin(handle(1))
	table.Learn(at(0, "hidden"), file(1, 2))
	table.Learn(at(0, "a"), file(1, 1))
	table.Unlink(at(0, "a"), zoidfs.Unlinked{Handle: handle(1)})
	expectPath(t, table, 1, "/hidden")
}

func TestDirectoriesSwappedElsewhereMakeNoCircle(t *testing.T) {
	table := New(8)
	table.Learn(at(0, "a"), dir(1))
	table.Learn(at(1, "b"), dir(2))
	table.Learn(at(2, "a"), dir(1))
	expectPath(t, table, 1, "handle "+handle(2).String()+"/a")
	table.Learn(at(0, "b"), dir(2))
	expectPath(t, table, 1, "/b/a")
}

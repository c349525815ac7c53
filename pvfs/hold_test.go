package pvfs_test

import (
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestAHoldOnANewFileOpensNothingAndOutlastsTheCreatorsDescriptor(t *testing.T) {
	dir := t.TempDir()
	b := testbed.Backend(t, dir, pvfs.Options{MaxDescriptors: 4})
	h := create(t, b, "held")
	release := testbed.Must(b.Hold(h))
	if n := openUnder(dir + "/"); n != 1 {
		t.Errorf("%d descriptors are open", n)
	}
	testbed.OK(t, writeX(t, b, h))
	testbed.OK(t, os.Remove(dir+"/held"))
	for i := range 8 {
		create(t, b, fmt.Sprint(i))
	}
	got := make([]byte, 2)
	testbed.Same(t, "the removed file", got[:testbed.Must(b.Read(t.Context(), h, zoidfs.At(got, 0)))], []byte("x"))
	release()
	testbed.Eventually(t, "all is closed", func() bool { return openUnder(dir+"/") == 0 })
}

func TestANewProgramRunsWhileItIsHeld(t *testing.T) {
	dir := t.TempDir()
	b := testbed.Backend(t, dir, pvfs.Options{})
	attr, _, err := b.Create(t.Context(), zoidfs.Name{Name: "program"}, zoidfs.Create{Mode: 0o755})
	testbed.OK(t, err)
	defer testbed.Must(b.Hold(attr.Handle))()
	testbed.Must(b.Write(t.Context(), attr.Handle, zoidfs.At([]byte("#!/bin/sh\n"), 0)))
	testbed.OK(t, b.Commit(t.Context(), attr.Handle, zoidfs.Span{}))
	testbed.OK(t, exec.CommandContext(t.Context(), dir+"/program").Run())
}

package pvfs_test

import (
	"errors"
	"os"
	"path"
	"strings"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

func TestNoCallReachesAStateDirectory(t *testing.T) {
	for name, c := range map[string]struct{ option, hidden string }{
		"the default, without the option":    {"", ".iofwd"},
		"the default, beside another":        {"a/b/state", ".iofwd"},
		"another":                            {"a/b/state", "a/b/state"},
		"another, through a symbolic link":   {"link/state", "a/b/state"},
		"the files in another daemon's":      {"", "a/.iofwd-members-0123"},
		"another, in the exported directory": {"state", "state"},
	} {
		t.Run(name, func(t *testing.T) {
			root, ctx, opts := t.TempDir(), t.Context(), pvfs.Options{}
			testbed.OK(t, errors.Join(os.MkdirAll(root+"/a/b", 0o755), os.Mkdir(root+"/empty", 0o755), os.Symlink("a/b", root+"/link")))
			if c.option != "" {
				opts.State = root + "/" + c.option
			}
			b := testbed.Backend(t, root, opts)
			file, empty, how := create(t, b, "f"), zoidfs.Name{Name: "empty"}, zoidfs.Create{Mode: 0o700}
			at := zoidfs.Name{Name: path.Base(c.hidden)}
			if dir := path.Dir(c.hidden); dir != "." {
				found := testbed.Must(b.Lookup(ctx, zoidfs.Root(), strings.Split(dir, "/")...))
				at.Dir = found[len(found)-1].Handle
			}
			rename := func(from, to zoidfs.Name) error { _, _, err := b.Rename(ctx, from, to, 0); return err }
			refuses := func() {
				_, _, uncreated := b.Create(ctx, at, how)
				for want, errs := range map[error][]error{
					syscall.EACCES: {
						uncreated, testbed.Err(b.Mkdir(ctx, at, how)), testbed.Err(b.Symlink(ctx, at, "f")), testbed.Err(b.Link(ctx, file, at)),
						testbed.Err(b.CreateTemp(ctx, at, how)), testbed.Err(b.Mknod(ctx, at, zoidfs.Create{Mode: syscall.S_IFIFO})), rename(empty, at),
					},
					syscall.ENOENT: {
						testbed.Err(b.Lookup(ctx, at.Dir, at.Name)), testbed.Err(b.Remove(ctx, at, true)), testbed.Err(b.Remove(ctx, at, false)),
						rename(at, empty), b.Exchange(ctx, at, empty), b.Exchange(ctx, empty, at),
					},
				} {
					for i, err := range errs {
						if !errors.Is(err, want) {
							t.Errorf("call %d gives %v, want %v", i, err, want)
						}
					}
				}
				for cookie, end := uint64(0), false; !end; {
					var page []zoidfs.DirEntry
					var err error
					page, end, err = b.ReadDir(ctx, at.Dir, cookie, 1)
					testbed.OK(t, err)
					for _, e := range page {
						if cookie = e.Cookie; e.Name == at.Name {
							t.Error("it is listed")
						}
					}
				}
			}
			refuses()
			testbed.OK(t, os.Mkdir(root+"/"+c.hidden, 0o700))
			refuses()
			if above := (zoidfs.Name{Name: "a"}); c.hidden == "a/b/state" {
				for _, err := range []error{rename(above, empty), b.Exchange(ctx, empty, above)} {
					if !errors.Is(err, syscall.EBUSY) {
						t.Errorf("moving a directory above it gives %v", err)
					}
				}
			}
			elsewhere := testbed.Must(b.Lookup(ctx, zoidfs.Root(), "empty"))[0].Handle
			for _, name := range []string{".iofwd", "state", "a"} {
				testbed.Must(b.Mkdir(ctx, zoidfs.Name{Dir: elsewhere, Name: name}, how))
				testbed.Must(b.Remove(ctx, zoidfs.Name{Dir: elsewhere, Name: name}, true))
			}
		})
	}
}

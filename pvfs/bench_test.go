package pvfs_test

import (
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// BenchmarkNames makes the calls that a mount's work on small files causes. Set TMPDIR to choose the file system.
func BenchmarkNames(b *testing.B) {
	how := zoidfs.Create{Mode: 0o666, Exclusive: true, Token: 123_456_789}.WithUmask(0o022)
	ctx := zoidfs.WithUser(b.Context(), &zoidfs.User{UID: 4001, GID: 4001})
	if os.Geteuid() != 0 {
		ctx = b.Context()
	}
	type step func(*pvfs.Backend, zoidfs.Name)
	create := func(fsys *pvfs.Backend, at zoidfs.Name) zoidfs.Handle {
		attr, _, err := fsys.Create(ctx, at, how)
		testbed.OK(b, err)
		defer testbed.Must(fsys.Hold(attr.Handle))()
		return attr.Handle
	}
	touch := func(fsys *pvfs.Backend, at zoidfs.Name) { create(fsys, at) }
	for _, bench := range []struct {
		name           string
		prepare, timed step
	}{
		{"create", nil, touch},
		{"write", nil, func(fsys *pvfs.Backend, at zoidfs.Name) {
			h, req := create(fsys, at), zoidfs.At(make([]byte, 4096), 0)
			req.Time = time.Now()
			defer testbed.Must(fsys.Pin(ctx, h))()
			testbed.Must(fsys.Write(b.Context(), h, req))
			testbed.OK(b, fsys.Commit(b.Context(), h, zoidfs.Span{}))
		}},
		{"mkdir", nil, func(fsys *pvfs.Backend, at zoidfs.Name) { testbed.Must(fsys.Mkdir(ctx, at, how)) }},
		{"lookup", touch, func(fsys *pvfs.Backend, at zoidfs.Name) { testbed.Must(fsys.Lookup(ctx, zoidfs.Root(), "d", at.Name)) }},
		{"open", touch, func(fsys *pvfs.Backend, at zoidfs.Name) {
			h := testbed.Must(fsys.Lookup(ctx, at.Dir, at.Name))[0].Handle
			testbed.Must(fsys.GetAttr(ctx, h, zoidfs.Revalidate|zoidfs.MayRead))
			testbed.Must(fsys.Hold(h))()
		}},
		{"remove", touch, func(fsys *pvfs.Backend, at zoidfs.Name) { testbed.Must(fsys.Remove(ctx, at, false)) }},
		{"list", touch, func(fsys *pvfs.Backend, at zoidfs.Name) {
			for cookie, end := uint64(0), at.Name != "0"; !end; { // one listing stands for all of its entries
				entries, last, err := fsys.ReadDir(ctx, at.Dir, cookie, zoidfs.MaxDirEntries)
				testbed.OK(b, err)
				if end = last; !end {
					cookie = entries[len(entries)-1].Cookie
				}
			}
		}},
	} {
		b.Run(bench.name, func(b *testing.B) {
			root := b.TempDir()
			testbed.OK(b, os.Mkdir(root+"/d", 0o777))
			testbed.OK(b, os.Chmod(root+"/d", 0o777))
			testbed.OK(b, os.Chmod(root, 0o755))
			for _, do := range []step{bench.prepare, bench.timed} {
				if do == nil {
					continue
				}
				fsys := testbed.Must(pvfs.Open(root, pvfs.Options{Impersonate: os.Geteuid() == 0, MaxDescriptors: 8192}))
				dir := testbed.Must(fsys.Lookup(ctx, zoidfs.Root(), "d"))[0].Handle
				b.ResetTimer()
				b.StartTimer()
				for i := range b.N {
					do(fsys, zoidfs.Name{Dir: dir, Name: strconv.Itoa(i)})
				}
				b.StopTimer()
				testbed.OK(b, fsys.Close())
			}
		})
	}
}

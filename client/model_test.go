package client_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// A modelFile is a file as a plain file system would have it, open for all of
// its life and for a while after.
type modelFile struct {
	open *client.File
	testbed.FileModel
}

type model struct {
	dir      string
	node     *testbed.Node
	client   *client.Client
	scale    int // files are up to about this long
	restarts bool
	files    map[string]*modelFile
	unlinked []*modelFile
}

var modelNames = rapid.SampledFrom([]string{"a", "b", "d/a"})

func newModel(t *rapid.T) *model {
	m := &model{dir: testbed.ShortTempDir(t), files: map[string]*modelFile{}}
	testbed.OK(t, os.Mkdir(filepath.Join(m.dir, "d"), 0o755))
	cfg := ion.Config{Root: m.dir, Backend: pvfs.Options{MaxDescriptors: rapid.SampledFrom([]int{2, 100}).Draw(t, "descriptors")}}
	cfg.Server.Workers = rapid.SampledFrom([]int{1, 16}).Draw(t, "workers")
	level1 := rapid.SampledFrom([]int64{0, 0, 64 << 10}).Draw(t, "level 1")
	block := rapid.SampledFrom([]int64{0, 1, 7, 64, 1000}).Draw(t, "level 2 block")
	m.scale, m.restarts = 24*int(max(block, 4)), level1 > 0
	if level1 > 0 {
		m.scale, block = 100_000, block*4000%9973
	}
	if block > 0 {
		cache := ioncache.DefaultConfig(block*rapid.Int64Range(4, 12).Draw(t, "blocks"), block)
		if rapid.Bool().Draw(t, "plain") {
			cache = cache.Plain()
		}
		cfg.Cache = &cache
	}
	m.node = testbed.StartNode(t, cfg)
	m.client = dial(t, m.node.Addr(), client.WithCache(level1))
	return m
}

func (m *model) file(t *rapid.T) *modelFile {
	if len(m.unlinked) > 0 && rapid.IntRange(0, 7).Draw(t, "unlinked") == 7 {
		return m.unlinked[0]
	}
	name := modelNames.Draw(t, "name")
	if m.files[name] == nil {
		f, err := m.client.OpenFile(context.Background(), name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644)
		testbed.OK(t, err)
		m.files[name] = &modelFile{open: f}
	}
	return m.files[name]
}

func (m *model) amount(t *rapid.T, label string) int {
	// Ranges favour small numbers, which would leave most blocks untouched.
	return rapid.IntRange(0, 15).Draw(t, label)*m.scale/16 + rapid.IntRange(0, m.scale/16).Draw(t, label+" rest")
}

func (m *model) noise(t *rapid.T, n int) []byte {
	return testbed.Noise(rapid.Uint64().Draw(t, "seed"), n)
}

func (m *model) unlink(t *rapid.T, name string) {
	if f := m.files[name]; f != nil {
		m.keepUnlinked(t, f)
		delete(m.files, name)
	}
}

func (m *model) keepUnlinked(t *rapid.T, f *modelFile) {
	if m.unlinked = append(m.unlinked, f); len(m.unlinked) > 1 {
		testbed.OK(t, m.unlinked[0].open.Close())
		m.unlinked = m.unlinked[1:]
	}
}

func (m *model) actions() map[string]func(*rapid.T) {
	ctx := context.Background()
	write := func(t *rapid.T) {
		f, offset, p := m.file(t), m.amount(t, "offset"), m.noise(t, m.amount(t, "length"))
		_, err := f.open.WriteAt(p, int64(offset))
		testbed.OK(t, err)
		f.Store(offset, p)
	}
	read := func(t *rapid.T) {
		f, offset, p := m.file(t), m.amount(t, "offset"), make([]byte, m.amount(t, "length"))
		n, err := f.open.ReadAt(p, int64(offset))
		if !errors.Is(err, io.EOF) {
			testbed.OK(t, err)
		}
		testbed.Same(t, "read", p[:n], f.Part(offset, len(p)))
	}
	return map[string]func(*rapid.T){
		"write": write, "write too": write, "read": read, "read too": read,
		"write list": func(t *rapid.T) {
			f := m.file(t)
			var extents []client.Extent
			var bufs [][]byte
			for range rapid.IntRange(0, 6).Draw(t, "extents") {
				offset, p := m.amount(t, "offset"), m.noise(t, m.amount(t, "length")/8)
				extents, bufs = append(extents, client.Extent{Offset: int64(offset), Length: int64(len(p))}), append(bufs, p)
				f.Store(offset, p)
			}
			_, err := f.open.WriteList(extents, bufs...)
			testbed.OK(t, err)
		},
		"truncate": func(t *rapid.T) {
			f, size := m.file(t), m.amount(t, "size")
			testbed.OK(t, f.open.Truncate(int64(size)))
			f.Resize(size)
		},
		"allocate": func(t *rapid.T) {
			f, offset, length := m.file(t), m.amount(t, "offset"), 1+m.amount(t, "length")
			flags := rapid.SampledFrom([]zoidfs.AllocateFlags{0, zoidfs.KeepSize, zoidfs.KeepSize | zoidfs.PunchHole}).Draw(t, "flags")
			testbed.OK(t, f.open.Allocate(client.Extent{Offset: int64(offset), Length: int64(length)}, flags))
			if flags == 0 {
				f.Resize(max(len(f.Data), offset+length))
			} else if flags&zoidfs.PunchHole != 0 {
				clear(f.Part(offset, length))
			}
		},
		"copy": func(t *rapid.T) {
			src, dst, from, to, length := m.file(t), m.file(t), m.amount(t, "from"), m.amount(t, "to"), m.amount(t, "length")
			if src == dst {
				length = min(len(src.Part(from, length)), max(from, to)-min(from, to))
			}
			n, err := dst.open.CopyFrom(src.open, client.Extent{Offset: int64(from), Length: int64(length)}, int64(to))
			p := slices.Clone(src.Part(from, length))
			if err != nil || n != int64(len(p)) {
				t.Fatalf("copied %d bytes, want %d: %v", n, len(p), err)
			}
			dst.Store(to, p)
		},
		"seek data": func(t *rapid.T) {
			f, offset := m.file(t), m.amount(t, "offset")
			testbed.OK(t, f.CheckHole(f.open, offset))
		},
		"stat": func(t *rapid.T) {
			f := m.file(t)
			if size := testbed.Must(f.open.Stat()).Size(); size != int64(len(f.Data)) {
				t.Fatalf("size is %d, want %d", size, len(f.Data))
			}
		},
		"commit": func(t *rapid.T) {
			name := modelNames.Draw(t, "name")
			if f := m.files[name]; f != nil {
				testbed.OK(t, f.open.Sync())
				testbed.Holds(t, filepath.Join(m.dir, name), f.Data)
			}
		},
		"open again": func(t *rapid.T) {
			name := modelNames.Draw(t, "name")
			got, err := m.client.ReadFile(ctx, name)
			if f := m.files[name]; f != nil {
				testbed.OK(t, err)
				testbed.Same(t, name, got, f.Data)
			} else if !errors.Is(err, fs.ErrNotExist) {
				t.Fatalf("a missing file gives %v", err)
			}
		},
		"rename": func(t *rapid.T) {
			from, to := modelNames.Draw(t, "from"), modelNames.Draw(t, "to")
			if f := m.files[from]; f != nil {
				testbed.OK(t, m.client.Rename(ctx, from, to))
				delete(m.files, from)
				m.unlink(t, to)
				m.files[to] = f
			}
		},
		"remove": func(t *rapid.T) {
			if name := modelNames.Draw(t, "name"); m.files[name] != nil {
				testbed.OK(t, m.client.Remove(ctx, name))
				m.unlink(t, name)
			}
		},
		"exchange": func(t *rapid.T) {
			if a, b := modelNames.Draw(t, "one"), modelNames.Draw(t, "other"); m.files[a] != nil && m.files[b] != nil {
				testbed.OK(t, m.client.Exchange(ctx, a, b))
				m.files[a], m.files[b] = m.files[b], m.files[a]
			}
		},
		"set attribute": func(t *rapid.T) {
			if name := modelNames.Draw(t, "name"); m.files[name] != nil {
				testbed.OK(t, m.files[name].Label(ctx, m.client, name, m.noise(t, rapid.IntRange(0, 20).Draw(t, "length"))))
			}
		},
		"make a FIFO": func(t *rapid.T) {
			name := modelNames.Draw(t, "name")
			if err := m.client.Mknod(ctx, name, fs.ModeNamedPipe|0o600); m.files[name] == nil {
				testbed.OK(t, errors.Join(err, m.client.Remove(ctx, name)))
			} else if !errors.Is(err, fs.ErrExist) {
				t.Fatalf("a FIFO in place of a file gives %v", err)
			}
		},
		"make a file without a name": func(t *rapid.T) {
			f, err := m.client.OpenFile(ctx, "d", os.O_RDWR|unix.O_TMPFILE, 0o644)
			testbed.OK(t, err)
			m.keepUnlinked(t, &modelFile{open: f})
		},
		"link": func(t *rapid.T) {
			if name := modelNames.Draw(t, "name"); m.files[name] == nil && len(m.unlinked) > 0 {
				testbed.OK(t, m.unlinked[0].open.Link(name))
				m.files[name], m.unlinked = m.unlinked[0], nil
			}
		},
		"restart": func(*rapid.T) {
			if m.restarts {
				m.node.Restart()
			}
		},
	}
}

func TestAgainstAPlainModel(t *testing.T) {
	testbed.Property(t, func(t *rapid.T) {
		m := newModel(t)
		t.Repeat(m.actions())
		for _, f := range m.unlinked {
			testbed.OK(t, f.open.Close())
		}
		for name, f := range m.files {
			testbed.OK(t, f.open.Close())
			testbed.Holds(t, filepath.Join(m.dir, name), f.Data)
		}
		var stored []string
		testbed.OK(t, fs.WalkDir(os.DirFS(m.dir), ".", func(name string, e fs.DirEntry, err error) error {
			if err == nil && !e.IsDir() {
				stored = append(stored, name)
			}
			return err
		}))
		if want := slices.Sorted(maps.Keys(m.files)); !slices.Equal(stored, want) {
			t.Fatalf("the back end has %q, want %q", stored, want)
		}
	})
}

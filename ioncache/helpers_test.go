package ioncache_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

const block = 4096

// A rig is a cache over a tapped back end.
type rig struct {
	*testing.T
	*ioncache.Cache
	ctx context.Context
	dir string
	tap *testbed.Tap
}

func full(blocks int64) ioncache.Config { return ioncache.DefaultConfig(blocks*block, block) }

func plain(blocks int64) ioncache.Config { return full(blocks).Plain() }

func newRig(t *testing.T, cfg ioncache.Config) *rig { return rigOn(t, t.TempDir(), cfg) }

func rigOn(t *testing.T, dir string, cfg ioncache.Config) *rig {
	r := &rig{T: t, ctx: t.Context(), dir: dir, tap: new(testbed.Tap)}
	r.Cache = testbed.Cache(t, r.tap.Wrap(testbed.Backend(t, dir, pvfs.Options{})), cfg)
	return r
}

func open(t testing.TB, fsys zoidfs.FS, name string) zoidfs.Handle {
	t.Helper()
	attr, _, err := fsys.Create(t.Context(), zoidfs.Name{Name: name}, zoidfs.Create{Mode: 0o644})
	testbed.OK(t, err)
	return attr.Handle
}

func (r *rig) open(name string) zoidfs.Handle { return open(r.T, r.Cache, name) }

// stored puts a file of so many blocks on the back end.
func (r *rig) stored(name string, blocks int) (zoidfs.Handle, []byte) {
	data := testbed.Noise(uint64(blocks), blocks*block)
	testbed.OK(r, os.WriteFile(filepath.Join(r.dir, name), data, 0o644))
	return r.open(name), data
}

func (r *rig) write(h zoidfs.Handle, offset int, p []byte) zoidfs.Span {
	r.Helper()
	receipt, err := r.Write(r.ctx, h, zoidfs.At(p, int64(offset)))
	testbed.OK(r, err)
	return receipt.Span
}

func (r *rig) fill(h zoidfs.Handle, index int) zoidfs.Span {
	return r.write(h, index*block, testbed.Noise(uint64(index), block))
}

func (r *rig) readBlock(h zoidfs.Handle, index int, whole []byte) {
	r.Helper()
	p := make([]byte, block)
	n, err := r.Read(r.ctx, h, zoidfs.At(p, int64(index*block)))
	testbed.OK(r, err)
	testbed.Same(r, "block", p[:n], whole[index*block:][:block])
}

func (r *rig) holds(name string, want []byte) {
	r.Helper()
	testbed.Holds(r, filepath.Join(r.dir, name), want)
}

func (r *rig) until(what string, done func(ioncache.Stats) bool) {
	r.Helper()
	testbed.Eventually(r, what, func() bool { return done(r.Stats()) })
}

func (r *rig) commitGives(h zoidfs.Handle, mine zoidfs.Span, want error) {
	r.Helper()
	if err := r.Commit(r.ctx, h, mine); !errors.Is(err, want) {
		r.Errorf("commit gives %v, want %v", err, want)
	}
}

// blocksOf returns the indexes of the blocks that calls touched, in their order.
func blocksOf(calls []testbed.Call) (indexes []int) {
	for _, call := range calls {
		for _, e := range call.Extents {
			for i := e.Offset / block; i*block < e.End(); i++ {
				indexes = append(indexes, int(i))
			}
		}
	}
	return indexes
}

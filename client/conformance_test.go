package client_test

import (
	"cmp"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client/internal/recovery"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/access"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
	"github.com/iofwd/iofwd/zoidfs/zoidfstest"
)

type layer func(*testing.T, zoidfs.FS) zoidfs.FS

func cacheLayer(cfg ioncache.Config, retain bool) layer {
	cfg.Retain = retain
	return func(t *testing.T, below zoidfs.FS) zoidfs.FS { return testbed.Cache(t, below, cfg) }
}

func tcp(t *testing.T, below zoidfs.FS) zoidfs.FS {
	return testbed.Dial(t, testbed.Serve(t, below, forward.ServerOptions{}).Addr())
}

func serialUnix(t *testing.T, below zoidfs.FS) zoidfs.FS {
	opts := forward.ServerOptions{Address: "unix:" + filepath.Join(testbed.ShortTempDir(t), "s"), Workers: 1}
	return testbed.Dial(t, testbed.Serve(t, below, opts).Addr())
}

func recovering(t *testing.T, below zoidfs.FS) zoidfs.FS {
	address := testbed.Serve(t, below, forward.ServerOptions{}).Addr()
	fsys := testbed.Must(recovery.Dial(t.Context(), forward.ClientOptions{Addresses: []string{address}, Key: testbed.Key}))
	t.Cleanup(func() { testbed.OK(t, fsys.Close()) })
	return fsys
}

func emulated(_ *testing.T, below zoidfs.FS) zoidfs.FS {
	return pvfs.NewEmulator(pvfs.Model{Servers: 2, Stripe: 1 << 16, Latency: time.Microsecond, Bandwidth: 1 << 30}).Wrap(below)
}

// guarded serves a guard to an ordinary user, since the guard lets root's calls pass unchecked.
func guarded(t *testing.T, below zoidfs.FS) zoidfs.FS {
	user := &zoidfs.User{UID: cmp.Or(uint32(os.Geteuid()), 1000), GID: uint32(os.Getegid())}
	opts := forward.ServerOptions{Admit: func(*zoidfs.User) (*zoidfs.User, error) { return user, nil }}
	return testbed.Dial(t, testbed.Serve(t, access.NewGuard(below), opts).Addr())
}

func TestEveryStackConforms(t *testing.T) {
	usual, small := ioncache.DefaultConfig(16<<20, 1<<20), ioncache.DefaultConfig(4*30_000, 30_000)
	writeThrough := usual
	writeThrough.MaxFiles = 0
	for name, stack := range map[string]struct {
		backend pvfs.Options
		layers  []layer
	}{
		"backend":            {},
		"direct":             {backend: pvfs.Options{Direct: true}},
		"few descriptors":    {backend: pvfs.Options{MaxDescriptors: 4}},
		"emulator":           {layers: []layer{emulated}},
		"cache":              {layers: []layer{cacheLayer(usual, false)}},
		"small cache":        {layers: []layer{cacheLayer(small, false)}},
		"plain cache":        {layers: []layer{cacheLayer(small.Plain(), false)}},
		"cache of few files": {layers: []layer{cacheLayer(writeThrough, false)}},
		"cache on direct":    {pvfs.Options{Direct: true}, []layer{cacheLayer(usual, false)}},
		"forwarding":         {layers: []layer{tcp}},
		"serial forwarding":  {layers: []layer{serialUnix}},
		"guard":              {layers: []layer{guarded}},
		"guarded cache":      {layers: []layer{cacheLayer(usual, false), guarded}},
		"level 2":            {layers: []layer{emulated, cacheLayer(usual, false), recovering}},
		"level 1":            {layers: []layer{recovering, cacheLayer(usual, true)}},
		"both levels":        {layers: []layer{cacheLayer(usual, false), recovering, cacheLayer(usual, true)}},
		"both levels, small": {layers: []layer{cacheLayer(small, false), recovering, cacheLayer(small, true)}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			zoidfstest.Run(t, func(t *testing.T, dir string) zoidfs.FS {
				if stack.backend.Direct {
					b, err := pvfs.Open(dir, stack.backend)
					testbed.Need(t, "O_DIRECT", err)
					testbed.OK(t, b.Close())
				}
				var fsys zoidfs.FS = testbed.Backend(t, dir, stack.backend)
				for _, add := range stack.layers {
					fsys = add(t, fsys)
				}
				return fsys
			})
		})
	}
}

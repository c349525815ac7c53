package ion

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/iofwd/iofwd/internal/access"
	"github.com/iofwd/iofwd/internal/fskind"
	"github.com/iofwd/iofwd/internal/home"
	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/internal/mirror"
	"github.com/iofwd/iofwd/internal/shield"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

// staticMemory bounds what a node keeps for static clients, apart from their blocks.
const staticMemory = 64 << 20

// layers is all that lies below the server. It lasts as long as the root leads to one directory.
type layers struct {
	top     *shield.Static
	sharing *shield.Sharing
	cache   *ioncache.Cache // nil for none
	backend *pvfs.Backend
	stripe  int64

	roster        *member.Roster // nil if the node works alone
	alone         error          // why it does
	homes         *home.Layer    // nil without a roster
	mirrored      *mirror.Node   // and so are these
	detachMirrors func()

	place      place
	mountPoint string
	checkedAt  atomic.Uint64 // the count of mount changes when place was last found right
	awaitCalls func()        // set when they are lost
}

func (n *Node) openLayers() (_ *layers, err error) {
	cfg, l := &n.cfg, new(layers)
	l.checkedAt.Store(n.mounts.count())
	if l.place, err = locate(n.root); err == nil {
		l.mountPoint, err = fskind.MountPoint(n.root)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot export %s: %w", cfg.Root, err)
	}
	if l.backend, err = pvfs.Open(cfg.Root, cfg.Backend); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = l.close() // nothing has been written
		}
	}()
	for caution := range strings.Lines(l.backend.Caution()) {
		n.log.Warn(strings.TrimSpace(caution))
	}
	n.openRoster(l)
	var fsys zoidfs.FS = l.backend
	if cfg.Emulator != nil {
		fsys = cfg.Emulator.Wrap(fsys)
	}
	if cfg.Wrap != nil {
		fsys = cfg.Wrap(fsys)
	}
	fsys = metered{layer.Pass(fsys), n.meter}
	st, err := fsys.StatFS(context.Background(), zoidfs.Root())
	if err != nil {
		return nil, fmt.Errorf("cannot export %s: %w", cfg.Root, err)
	}
	l.stripe = st.Stripe
	direct := fsys
	if cfg.Cache != nil {
		cache := *cfg.Cache
		cache.Stripe, cache.MaxFiles, cache.Logger = st.Stripe, cfg.Backend.MaxDescriptors/2, n.log
		if cache.Block > 0 && st.Stripe%cache.Block != 0 && cache.Block%st.Stripe != 0 {
			n.log.Warn("blocks do not line up with the back end's stripes", "block", cache.Block, "stripe", st.Stripe)
		}
		if l.cache, err = ioncache.New(fsys, cache); err != nil {
			return nil, err
		}
		fsys = l.cache
	}
	// Above the cache, opens that share an answer also share one revalidation of its blocks. Below the
	// guard, its checks are shared too.
	l.sharing = shield.NewSharing(fsys)
	fsys = l.sharing
	if l.roster != nil {
		l.homes = n.openHomes(l, n.openMirrors(l, fsys, direct))
		fsys = l.homes
	}
	if cfg.Backend.Impersonate {
		fsys = access.NewGuard(fsys)
	}
	if cfg.ReadOnly {
		fsys = access.ReadOnly(fsys)
	}
	l.top = shield.NewStatic(fsys, staticMemory)
	return l, nil
}

func (l *layers) drain(ctx context.Context) (err error) {
	if l.cache != nil {
		err = l.cache.Drain(ctx)
	}
	return cmp.Or(err, l.backend.Drain(ctx))
}

func (l *layers) close() (err error) {
	if l.closeRoster(); l.homes != nil {
		l.homes.Close()
		l.detachMirrors()
	}
	if l.cache != nil {
		err = l.cache.Close()
	}
	return errors.Join(err, l.backend.Close())
}

// Package access decides whom an I/O node serves, and keeps its cache from giving one user what the
// file system would give only to another.
package access

import (
	"context"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/zoidfs"
)

// Nobody is the user and the group that root is squashed to.
const Nobody = 65534

// Squash returns u without root's ids.
func Squash(u *zoidfs.User) (*zoidfs.User, error) {
	if u.UID == 0 {
		return squashedRoot, nil
	}
	squashed := &zoidfs.User{UID: u.UID, GID: u.GID, Groups: slices.DeleteFunc(slices.Clone(u.Groups), func(gid uint32) bool { return gid == 0 })}
	if u.GID == 0 {
		squashed.GID = Nobody
	}
	return squashed, nil
}

// Only admits one user, whose calls are then the daemon's own. Root counts as that user, since it could
// become them anyway.
func Only(uid uint32) func(*zoidfs.User) (*zoidfs.User, error) {
	return func(u *zoidfs.User) (*zoidfs.User, error) {
		if u.UID != uid && u.UID != 0 {
			return nil, zoidfs.Errorf(syscall.EACCES, "this I/O node runs as user %d, and does not serve user %d", uid, u.UID)
		}
		return nil, nil
	}
}

const (
	// grantTime is how long the file system's answer stands, unless the file is changed through this node.
	grantTime = time.Second

	maxFiles, maxGrants = 1 << 14, 16
)

// A Guard asks the file system whether a user may read or write before it lets a call reach a cache or a
// descriptor that others have filled. Other calls the back end checks by itself.
type Guard struct {
	layer.Relay
	below zoidfs.FS // not embedded, so that no call passes unchecked by default

	mu      sync.Mutex
	grants  *simplelru.LRU[zoidfs.Handle, []grant]
	changes uint64 // of any file's permissions
}

var _ layer.Full = (*Guard)(nil)

type grant struct {
	user  *zoidfs.User
	may   zoidfs.Check
	given time.Time
}

// NewGuard returns a guard in front of fsys, whose GetAttr must check the caller's permissions.
func NewGuard(fsys zoidfs.FS) *Guard {
	grants, _ := simplelru.NewLRU[zoidfs.Handle, []grant](maxFiles, nil) // fails only for a size below 1
	g := &Guard{below: fsys, grants: grants}
	g.Relay = g.relay
	return g
}

// relay checks an optional call.
func (g *Guard) relay(ctx context.Context, call layer.Call) (err error) {
	if call.Source != nil {
		err = g.check(ctx, *call.Source, zoidfs.MayRead, false)
	}
	if call.Target != nil && err == nil {
		err = g.check(ctx, *call.Target, zoidfs.MayWrite, false)
	}
	if err != nil {
		return err
	}
	if call.Altered != nil {
		defer g.revoke(*call.Altered)
	}
	return explain(ctx, call.Make(ctx, g.below))
}

// granted also returns what to hand to remember.
func (g *Guard) granted(h zoidfs.Handle, u *zoidfs.User, may zoidfs.Check) (ok bool, changes uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	grants, _ := g.grants.Peek(h)
	return slices.ContainsFunc(grants, func(x grant) bool {
		return x.may&may == may && x.user.Equal(u) && time.Since(x.given) < grantTime
	}), g.changes
}

func (g *Guard) remember(h zoidfs.Handle, u *zoidfs.User, may zoidfs.Check, changes uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if changes == g.changes { // or the answer may be from before a chmod
		grants, _ := g.grants.Peek(h)
		grants = slices.DeleteFunc(grants, func(x grant) bool { return time.Since(x.given) >= grantTime })
		g.grants.Add(h, append(grants[max(len(grants)-maxGrants, 0):], grant{u, may, time.Now()}))
	}
}

const readAndWrite = zoidfs.MayRead | zoidfs.MayWrite

// check lets a file's owner in whatever its mode, as the back end does.
func (g *Guard) check(ctx context.Context, h zoidfs.Handle, may zoidfs.Check, noWait bool) error {
	u := zoidfs.UserOf(ctx)
	if u == nil || u.UID == 0 {
		return nil
	}
	ok, changes := g.granted(h, u, may)
	if ok {
		return nil
	}
	if noWait {
		return zoidfs.ErrWouldBlock
	}
	_, err := g.below.GetAttr(ctx, h, may)
	if zoidfs.Errno(err) == syscall.EACCES {
		if attr, failure := g.below.GetAttr(ctx, h, 0); failure == nil && attr.IsRegular() && attr.UID == u.UID {
			err = nil
		}
	}
	if err == nil {
		g.remember(h, u, may, changes)
	}
	return explain(ctx, err)
}

// GetAttr implements [zoidfs.FS].
func (g *Guard) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	u := zoidfs.UserOf(ctx)
	if u == nil || u.UID == 0 || check&readAndWrite == 0 {
		return g.below.GetAttr(ctx, h, check)
	}
	_, changes := g.granted(h, u, 0)
	attr, err := g.below.GetAttr(ctx, h, check)
	if err == nil {
		g.remember(h, u, check&readAndWrite, changes)
	} else if zoidfs.Errno(err) == syscall.EACCES {
		g.revoke(h)
	}
	return attr, explain(ctx, err)
}

func (g *Guard) revoke(h zoidfs.Handle) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.grants.Remove(h)
	g.changes++
}

// SetAttr implements [zoidfs.FS].
func (g *Guard) SetAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (zoidfs.Attr, error) {
	if set.Fields&(zoidfs.SetMode|zoidfs.SetUID|zoidfs.SetGID) != 0 {
		defer g.revoke(h)
	}
	attr, err := g.below.SetAttr(ctx, h, set)
	return attr, explain(ctx, err)
}

// Read implements [zoidfs.FS].
func (g *Guard) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	if err := g.check(ctx, h, zoidfs.MayRead, req.NoWait); err != nil {
		return 0, err
	}
	return g.below.Read(ctx, h, req)
}

// Write implements [zoidfs.FS].
func (g *Guard) Write(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (zoidfs.Receipt, error) {
	if err := g.check(ctx, h, zoidfs.MayWrite, req.NoWait); err != nil {
		return zoidfs.Receipt{}, err
	}
	return g.below.Write(ctx, h, req)
}

// Append implements [zoidfs.FS].
func (g *Guard) Append(ctx context.Context, h zoidfs.Handle, data []byte) (int64, error) {
	if err := g.check(ctx, h, zoidfs.MayWrite, false); err != nil {
		return 0, err
	}
	return g.below.Append(ctx, h, data)
}

// Resize implements [zoidfs.FS].
func (g *Guard) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	if err := g.check(ctx, h, zoidfs.MayWrite, false); err != nil {
		return err
	}
	return g.below.Resize(ctx, h, size)
}

// ReadDir implements [zoidfs.FS].
func (g *Guard) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	if err := g.check(ctx, dir, zoidfs.MayRead, false); err != nil {
		return nil, false, err
	}
	entries, end, err := g.below.ReadDir(ctx, dir, cookie, limit)
	return entries, end, explain(ctx, err)
}

// The calls below need no permission: they show no data and lose none.

// Null implements [zoidfs.FS].
func (g *Guard) Null(ctx context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	return g.below.Null(ctx, files...)
}

// Readlink implements [zoidfs.FS].
func (g *Guard) Readlink(ctx context.Context, h zoidfs.Handle) (string, error) {
	return g.below.Readlink(ctx, h)
}

// Commit implements [zoidfs.FS].
func (g *Guard) Commit(ctx context.Context, h zoidfs.Handle, mine zoidfs.Span) error {
	return g.below.Commit(ctx, h, mine)
}

// StatFS implements [zoidfs.FS].
func (g *Guard) StatFS(ctx context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	return g.below.StatFS(ctx, h)
}

// Pin implements [zoidfs.Pinner].
func (g *Guard) Pin(ctx context.Context, h zoidfs.Handle) (func(), error) {
	return zoidfs.Pin(ctx, g.below, h)
}

// Evict implements [zoidfs.Evicter].
func (g *Guard) Evict(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent) error {
	return zoidfs.Evict(ctx, g.below, h, e)
}

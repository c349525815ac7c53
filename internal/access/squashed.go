package access

import (
	"context"
	"errors"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// squashedRoot is what Squash makes of root. Its address tells it from the user nobody.
var squashedRoot = &zoidfs.User{UID: Nobody, GID: Nobody}

// explain adds the reason to a refusal of squashed root, who expects to be allowed everything. The text
// travels to the client with the error.
func explain(ctx context.Context, err error) error {
	if !errors.Is(err, syscall.EACCES) && !errors.Is(err, syscall.EPERM) || zoidfs.UserOf(ctx) != squashedRoot {
		return err
	}
	return zoidfs.Errorf(zoidfs.Errno(err),
		"%v: the I/O node squashes root to nobody; work as an ordinary user, or start iofwd serve with --no-root-squash", err)
}

// The back end checks the calls below by itself, so the guard only explains its refusals.

// Lookup implements [zoidfs.FS].
func (g *Guard) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	attrs, err := g.below.Lookup(ctx, dir, names...)
	return attrs, explain(ctx, err)
}

// Create implements [zoidfs.FS].
func (g *Guard) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, bool, error) {
	attr, created, err := g.below.Create(ctx, at, how)
	return attr, created, explain(ctx, err)
}

// Mkdir implements [zoidfs.FS].
func (g *Guard) Mkdir(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	attr, err := g.below.Mkdir(ctx, at, how)
	return attr, explain(ctx, err)
}

// Symlink implements [zoidfs.FS].
func (g *Guard) Symlink(ctx context.Context, at zoidfs.Name, target string) (zoidfs.Attr, error) {
	attr, err := g.below.Symlink(ctx, at, target)
	return attr, explain(ctx, err)
}

// Link implements [zoidfs.FS].
func (g *Guard) Link(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	attr, err := g.below.Link(ctx, h, at)
	return attr, explain(ctx, err)
}

// Remove implements [zoidfs.FS].
func (g *Guard) Remove(ctx context.Context, at zoidfs.Name, dir bool) (zoidfs.Unlinked, error) {
	unlinked, err := g.below.Remove(ctx, at, dir)
	return unlinked, explain(ctx, err)
}

// Rename implements [zoidfs.FS].
func (g *Guard) Rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) (zoidfs.Handle, zoidfs.Unlinked, error) {
	moved, replaced, err := g.below.Rename(ctx, from, to, flags)
	return moved, replaced, explain(ctx, err)
}

// Lock implements [zoidfs.FS].
func (g *Guard) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (zoidfs.Lock, error) {
	conflict, err := g.below.Lock(ctx, h, lock)
	return conflict, explain(ctx, err)
}

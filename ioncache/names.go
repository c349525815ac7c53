package ioncache

import (
	"context"
	"time"

	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// An answer is what the level below has said of one file.
type answer struct {
	attr        *zoidfs.Attr
	revalidated bool
	head        []byte // its first bytes, read after it was revalidated
}

// inquire runs do, a call below that returns attributes and changes nothing. Then it runs show,
// which must pass each of the answers to correct.
func (c *Cache) inquire(do func() error, show func(correct func(answer))) error {
	q := new(question)
	defer c.clock.answered(q)
	for !c.closed.Load() {
		asked := c.clock.ask(q)
		if err := do(); err != nil {
			return err
		}
		outdated := false
		show(func(a answer) {
			f := c.fileFor(a.attr, a.revalidated)
			if f != nil {
				defer c.table.unlock(f)
			}
			outdated = c.clock.outdated(asked)
			if outdated {
				return
			}
			keepsHead := f != nil && len(a.head) > 0 && f.isQuietSince(asked)
			c.observe(f, a.attr, asked, a.revalidated)
			if keepsHead {
				c.fetcher.keepHead(f, a.head)
			}
		})
		if !outdated {
			return nil
		}
	}
	return errClosed
}

// GetAttr implements [zoidfs.FS].
func (c *Cache) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (attr zoidfs.Attr, err error) {
	err = c.inquire(func() (err error) {
		attr, err = c.below.GetAttr(ctx, h, check)
		return err
	}, func(correct func(answer)) { correct(answer{attr: &attr, revalidated: check&zoidfs.Revalidate != 0}) })
	return attr, err
}

// learn runs a call below that returns the attributes of the call's file.
func (k *call) learn(revalidated bool, do func() (zoidfs.Attr, error)) (attr zoidfs.Attr, err error) {
	q := new(question)
	asked, err := k.table.ask(k.file, q, func() (err error) {
		attr, err = do()
		if err == nil && attr.Handle != k.file.handle { // as when a new link has been replaced at once
			k.observeOnce(&attr, q.asked, false)
		}
		return err
	})
	if err == nil && attr.Handle == k.file.handle {
		k.observe(k.file, &attr, asked, revalidated)
	}
	return attr, err
}

// SetAttr implements [zoidfs.FS]. It commits first: a later write-back would
// move the times and clear the set-id bits.
func (c *Cache) SetAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (zoidfs.Attr, error) {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	defer k.end()
	if err := k.settle(); err != nil {
		return zoidfs.Attr{}, err
	}
	if set.Fields&zoidfs.SetMtime != 0 && len(k.file.held) == 0 {
		k.file.modified = time.Time{} // the time that is set replaces it
	}
	return k.learn(false, func() (zoidfs.Attr, error) { return c.below.SetAttr(ctx, h, set) })
}

// Lookup implements [zoidfs.FS].
func (c *Cache) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) (attrs []zoidfs.Attr, err error) {
	err = c.inquire(func() (err error) {
		attrs, err = c.below.Lookup(ctx, dir, names...)
		return err
	}, func(correct func(answer)) {
		last := answer{attr: &attrs[len(attrs)-1]}
		if w := rider.WalkOf(ctx); w != nil && w.Opened && w.Open&zoidfs.Revalidate != 0 {
			last.revalidated, last.head = true, w.Head
		}
		correct(last)
	})
	return attrs, err
}

// ReadDir implements [zoidfs.FS].
func (c *Cache) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) (entries []zoidfs.DirEntry, end bool, err error) {
	err = c.inquire(func() (err error) {
		entries, end, err = c.below.ReadDir(ctx, dir, cookie, limit)
		return err
	}, func(correct func(answer)) {
		for i := range entries {
			correct(answer{attr: &entries[i].Attr})
		}
	})
	return entries, end, err
}

// Create implements [zoidfs.FS].
func (c *Cache) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (attr zoidfs.Attr, created bool, err error) {
	q := new(question)
	asked := c.clock.ask(q)
	defer c.clock.answered(q)
	attr, created, err = c.below.Create(ctx, at, how)
	if err != nil {
		return attr, false, err
	}
	c.observeOnce(&attr, asked, created)
	return attr, created, nil
}

// observeOnce is observe for the answer to a call that cannot be made again, and that may have
// created the file. The caller holds no lock, and its question is still open.
func (c *Cache) observeOnce(attr *zoidfs.Attr, asked moment, created bool) {
	f := c.fileFor(attr, created)
	if f != nil {
		defer c.table.unlock(f)
	}
	c.observe(f, attr, asked, created && !c.clock.outdated(asked)) // nothing below can be out of date about a new file
}

// Link implements [zoidfs.FS].
func (c *Cache) Link(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	defer k.end()
	return k.learn(false, func() (zoidfs.Attr, error) { return c.below.Link(ctx, h, at) })
}

// Remove implements [zoidfs.FS].
func (c *Cache) Remove(ctx context.Context, at zoidfs.Name, dir bool) (zoidfs.Unlinked, error) {
	u, err := c.below.Remove(ctx, at, dir)
	c.abandon(u)
	return u, err
}

// Rename implements [zoidfs.FS].
func (c *Cache) Rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) (zoidfs.Handle, zoidfs.Unlinked, error) {
	moved, u, err := c.below.Rename(ctx, from, to, flags)
	c.abandon(u)
	return moved, u, err
}

// abandon drops the bytes of a file that is gone. A writer who still commits
// them hears that the handle is stale.
func (c *Cache) abandon(u zoidfs.Unlinked) {
	if !u.Gone {
		return
	}
	defer c.keeper.excuse(u.Handle) // last, when no further failure can be recorded
	f := c.table.find(u.Handle)
	if f == nil {
		return
	}
	defer c.table.unlock(f)
	if !c.closed.Load() {
		f.gone, f.pending = true, zoidfs.Span{}
		c.table.expire(f)
		c.table.cut(f, 0)
	}
}

// Lock implements [zoidfs.FS].
func (c *Cache) Lock(ctx context.Context, h zoidfs.Handle, lock zoidfs.Lock) (conflict zoidfs.Lock, err error) {
	if lock.Test {
		return c.below.Lock(ctx, h, lock)
	}
	k, err := c.begin(ctx, h, false)
	if err != nil {
		return conflict, err
	}
	defer k.end()
	if err := k.settle(); err != nil {
		return conflict, err
	}
	err = k.unlocked(func() (err error) {
		conflict, err = c.below.Lock(ctx, h, lock)
		return err
	})
	if lock.Type != zoidfs.Unlock && conflict.Type == zoidfs.Unlock {
		c.table.expire(k.file)
	}
	return conflict, err
}

// Mkdir implements [zoidfs.FS].
func (c *Cache) Mkdir(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	return c.below.Mkdir(ctx, at, how)
}

// Symlink implements [zoidfs.FS].
func (c *Cache) Symlink(ctx context.Context, at zoidfs.Name, target string) (zoidfs.Attr, error) {
	return c.below.Symlink(ctx, at, target)
}

// Readlink implements [zoidfs.FS].
func (c *Cache) Readlink(ctx context.Context, h zoidfs.Handle) (string, error) {
	return c.below.Readlink(ctx, h)
}

// StatFS implements [zoidfs.FS].
func (c *Cache) StatFS(ctx context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	return c.below.StatFS(ctx, h)
}

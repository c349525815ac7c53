package ioncache

import "github.com/iofwd/iofwd/zoidfs"

// fileFor locks and returns the file that attributes from below are about, or returns nil if the
// cache has no use for them.
func (c *Cache) fileFor(attr *zoidfs.Attr, revalidated bool) *file {
	switch {
	case !attr.IsRegular():
		return nil
	case revalidated:
		return c.table.lock(attr.Handle)
	}
	return c.table.find(attr.Handle)
}

// observe corrects attributes from below for the writes to f that are still here,
// and learns from them. f is nil if the cache knows nothing of the file.
func (c *Cache) observe(f *file, attr *zoidfs.Attr, asked moment, revalidated bool) {
	// The level above may have read bytes here that were then never stored. So the version
	// changes with each restart, failure or fencing, which makes that level drop them.
	defer func() {
		if attr.Version != 0 {
			attr.Version = max(attr.Version^(c.keeper.ledger.Verifier()+c.counts.failures.Load()+c.counts.fenced.Load()), 1)
		}
	}()
	if f == nil || !attr.IsRegular() {
		return
	}
	if revalidated {
		c.table.fenceFile(f)
	}
	if end := f.unseenEnd(asked); end > 0 {
		attr.Size, attr.Version = max(attr.Size, end), 0
		attr.Blocks = max(attr.Blocks, (end+511)/512) // a file without blocks passes for one hole
	}
	c.correctTimes(f, attr, asked, revalidated)
	unchanged := attr.Version != 0 && version(attr.Version) == f.version
	if !unchanged && (revalidated || f.version != 0 || attr.Size < f.size && f.mayShrink(asked)) {
		c.table.invalidate(f)
	}
	if revalidated {
		f.version, f.checked = version(attr.Version), max(f.checked, asked)
		f.gone = f.gone && asked < f.expired // a weak back end may use the handle again
	}
	f.setSize(attr.Size, asked, c.clock.tick())
	if !f.resizing && asked > f.resizedAt { // a size from before a truncate would hide the growth after it
		f.front.Learn(attr.Size)
	}
}

// refresh asks the level below for the file's attributes.
func (k *call) refresh(check zoidfs.Check) error {
	if k.noWait {
		return zoidfs.ErrWouldBlock
	}
	attr, err := k.learn(check&zoidfs.Revalidate != 0, func() (zoidfs.Attr, error) { return k.below.GetAttr(k.ctx, k.file.handle, check) })
	if err != nil {
		return err
	}
	return attr.CheckRegular()
}

// validate makes sure that the file is a regular one of known size.
func (k *call) validate() error {
	// A client that has failed over opened the file through another node.
	f, lease := k.file, zoidfs.LeaseOf(k.ctx)
	if f.checked > f.expired && (lease == nil || f.checked > k.clock.momentOf(lease.Born())) {
		return nil
	}
	return k.refresh(zoidfs.Revalidate)
}

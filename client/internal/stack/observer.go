package stack

import (
	"context"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// An observer is the top layer of a stack. It tells the history of each open file which attributes
// callers get to see, and which changes they make. It leads calls on open files through their claims; File does
// that for its own reads and writes.
type observer struct {
	layer.Passthrough
	stack *Stack
}

func newObserver(below zoidfs.FS, s *Stack) observer {
	o := observer{layer.Pass(below), s}
	o.Relay = func(ctx context.Context, call layer.Call) error {
		if call.Source != nil {
			if err := s.ranked(*call.Source).StoreAll(ctx); err != nil {
				return err
			}
		}
		if call.Target == nil {
			return call.Make(ctx, below)
		}
		return o.change(ctx, *call.Target, 0, func() error { return call.Make(ctx, below) })
	}
	return o
}

// change makes a call that changes a file on the back end at once, and may make it longer by growth.
func (o observer) change(ctx context.Context, h zoidfs.Handle, growth int64, call func() error) error {
	return o.stack.ranked(h).Alone(ctx, func() (err error) {
		o.stack.historyOf(h).change(o.stack.recovery, growth, func() { err = call() })
		return err
	})
}

func (o observer) getAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	if claim := o.stack.ranked(h); claim != nil {
		return claim.GetAttr(ctx, check)
	}
	return o.FS.GetAttr(ctx, h, check)
}

// GetAttr implements [zoidfs.FS].
func (o observer) GetAttr(ctx context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	var before uint64
	revalidating := check&zoidfs.Revalidate != 0
	if revalidating {
		before = o.stack.Changes(h)
	}
	asked := time.Now()
	attr, err := o.getAttr(ctx, h, check)
	if err == nil {
		o.stack.notice(&attr, asked, revalidating, before)
		o.settleSetID(ctx, &attr)
	}
	return attr, err
}

// Read implements [zoidfs.FS].
func (o observer) Read(ctx context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	if claim := o.stack.ranked(h); claim != nil {
		return claim.Read(ctx, req)
	}
	return o.FS.Read(ctx, h, req)
}

// Lookup implements [zoidfs.FS].
func (o observer) Lookup(ctx context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	asked := time.Now()
	attrs, err := o.FS.Lookup(ctx, dir, names...)
	if err != nil {
		return nil, err
	}
	last := &attrs[len(attrs)-1]
	if err := o.addSharedWrites(ctx, last, asked); err != nil {
		return nil, err
	}
	o.stack.notice(last, asked, false, 0)
	o.settleSetID(ctx, last)
	return attrs, nil
}

// addSharedWrites corrects the attributes from a lookup that began at asked, for the writes that only the file's home knows of.
func (o observer) addSharedWrites(ctx context.Context, attr *zoidfs.Attr, asked time.Time) error {
	claim := o.stack.ranked(attr.Handle)
	if claim == nil || claim.IsCachedSince(asked) {
		return nil
	}
	now, err := claim.GetAttr(rider.Without(ctx), 0)
	if err == nil {
		attr.Size, attr.Blocks, attr.Mtime, attr.Ctime, attr.Version = now.Size, now.Blocks, now.Mtime, now.Ctime, now.Version
	}
	return err
}

// ReadDir implements [zoidfs.FS].
func (o observer) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	asked := time.Now()
	entries, end, err := o.FS.ReadDir(ctx, dir, cookie, limit)
	for i := range entries {
		o.stack.notice(&entries[i].Attr, asked, false, 0)
		o.settleSetID(ctx, &entries[i].Attr)
	}
	return entries, end, err
}

// SetAttr implements [zoidfs.FS].
func (o observer) SetAttr(ctx context.Context, h zoidfs.Handle, set zoidfs.SetAttr) (zoidfs.Attr, error) {
	// The new times count as a change by another node, since they may hide one.
	asked := time.Now()
	attr, err := o.FS.SetAttr(ctx, h, set)
	if err == nil {
		o.stack.notice(&attr, asked, false, 0)
	}
	return attr, err
}

// Append implements [zoidfs.FS].
func (o observer) Append(ctx context.Context, h zoidfs.Handle, data []byte) (offset int64, err error) {
	err = o.change(ctx, h, int64(len(data)), func() (err error) {
		offset, err = o.FS.Append(ctx, h, data)
		return err
	})
	return offset, err
}

// Resize implements [zoidfs.FS].
func (o observer) Resize(ctx context.Context, h zoidfs.Handle, size int64) error {
	past := o.stack.historyOf(h)
	if past != nil {
		past.extend(size)
	}
	err := o.change(ctx, h, 0, func() error { return o.FS.Resize(ctx, h, size) })
	if err == nil && past != nil {
		past.resized(size)
	}
	return err
}

// settleSetID brings attr up to date if it shows set-id bits while writes to the file are cached. Only
// the back end knows whether those writes clear the bits, and it decides when they reach it.
func (o observer) settleSetID(ctx context.Context, attr *zoidfs.Attr) {
	if !attr.IsRegular() || attr.Mode&(syscall.S_ISUID|syscall.S_ISGID) == 0 {
		return
	}
	var files []*File
	o.stack.mu.Lock()
	if open := o.stack.opened[attr.Handle]; open != nil {
		files = slices.Collect(maps.Keys(open.files))
	}
	o.stack.mu.Unlock()
	files = slices.DeleteFunc(files, (*File).isStored)
	for _, f := range files {
		_ = f.secure(ctx) // the file keeps a failure for its own sync or close
	}
	if len(files) == 0 {
		return
	}
	if now, err := o.FS.GetAttr(rider.Without(ctx), attr.Handle, 0); err == nil {
		attr.Mode = now.Mode
	}
}

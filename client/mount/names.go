package mount

import (
	"context"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/zoidfs"
)

func (fs *fileSystem) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	dir := fs.node(in.NodeId)
	at := dir.name(name)
	isSecond := fs.retries.beginLookup(&in.Caller, at)
	if isSecond {
		before := fs.nodeAt(at)
		defer func() { fs.retries.endLookup(&in.Caller, before, fs.node(out.NodeId)) }()
	}
	err := patiently(cancel, &in.Caller, func(ctx context.Context) (err error) {
		if err := fs.orphans.wait(ctx, dir.handle); err != nil {
			return err
		}
		ctx = fs.as(ctx, &in.Caller)
		answered := false
		switch {
		case isSecond:
		case fs.checksKeptNames():
			answered, err = fs.lookAfterKept(ctx, in, dir, name, out)
		case fs.stack.TakesRiders():
			answered, err = fs.lookAlong(ctx, &in.Caller, dir, name, out)
		}
		if answered {
			return err
		}
		return fs.lookup(ctx, &in.Caller, dir, name, isSecond, out)
	})
	switch {
	case err == nil:
	case saysNameIsGone(err):
		fs.vacate(at)
	case fs.lend(&in.Caller, at, out):
		return fuse.OK
	}
	return fs.status("lookup", in.NodeId, fs.trackIfStale(err, dir))
}

// lookup makes a request for one name. In a second try it holds the file; see replaced.go.
func (fs *fileSystem) lookup(ctx context.Context, caller *fuse.Caller, dir *node, name string, isSecond bool, out *fuse.EntryOut) error {
	for tries := 0; ; tries++ {
		attrs, err := fs.fs.Lookup(ctx, dir.handle, name)
		if err != nil {
			return err
		}
		attr := &attrs[0]
		if !isSecond || attr.IsDir() {
			_, err := fs.enter(caller, dir, name, attr, out)
			return err
		}
		target, release, err := fs.hold(ctx, attr)
		if errors.Is(err, syscall.ESTALE) && tries < maxSuccessors {
			continue
		}
		n, err := fs.enter(caller, dir, name, attr, out)
		if err != nil {
			return err
		}
		if fs.retries.note(caller, n, dir.name(name), release); target != "" {
			n.target.Store(&target)
		}
		return nil
	}
}

// makeName runs a call that gives a file a name in the request's directory, and tells the kernel of it.
func (fs *fileSystem) makeName(in *fuse.InHeader, name string, out *fuse.EntryOut, do func(context.Context, zoidfs.Name) (zoidfs.Attr, error)) error {
	dir := fs.node(in.NodeId)
	var attr zoidfs.Attr
	err := fs.changeNames(in, false, task{do: func(ctx context.Context) (err error) {
		attr, err = do(ctx, dir.name(name))
		return err
	}}, dir.name(name))
	if err == nil {
		_, err = fs.enter(&in.Caller, dir, name, &attr, out)
	}
	return err
}

func (fs *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	how, format := creation(in.Mode, in.Umask), in.Mode&syscall.S_IFMT
	how.Exclusive = true
	return fs.status("mknod", in.NodeId, fs.makeName(&in.InHeader, name, out, func(ctx context.Context, at zoidfs.Name) (zoidfs.Attr, error) {
		if format != syscall.S_IFREG {
			how.Mode |= format
			return zoidfs.Mknod(ctx, fs.fs, at, how)
		}
		attr, _, err := fs.fs.Create(ctx, at, how)
		return attr, err
	}))
}

func (fs *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	how := creation(in.Mode, in.Umask)
	return fs.status("mkdir", in.NodeId, fs.makeName(&in.InHeader, name, out, func(ctx context.Context, at zoidfs.Name) (zoidfs.Attr, error) {
		return fs.fs.Mkdir(ctx, at, how)
	}))
}

func (fs *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.status("symlink", in.NodeId, fs.makeName(in, name, out, func(ctx context.Context, at zoidfs.Name) (zoidfs.Attr, error) {
		return fs.fs.Symlink(ctx, at, target)
	}))
}

func (fs *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	n, header := fs.node(in.Oldnodeid), in.InHeader
	err := fs.makeName(&header, name, out, func(ctx context.Context, at zoidfs.Name) (attr zoidfs.Attr, err error) {
		if !fs.retries.hasJustLookedUp(&header.Caller, at) {
			if err := fs.checkKeptPath(ctx, n); err != nil {
				return attr, err
			}
		}
		err = fs.onFile(ctx, &header, n, func(h zoidfs.Handle) (err error) {
			attr, err = fs.fs.Link(ctx, h, at)
			return err
		})
		return attr, err
	})
	return fs.status("link", in.NodeId, err)
}

func (fs *fileSystem) Readlink(cancel <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	n := fs.node(in.NodeId)
	mustCheck := fs.checksKeptNames() && !fs.retries.hasJustFound(&in.Caller, n)
	if known := n.target.Load(); known != nil && !mustCheck {
		return []byte(*known), fuse.OK
	}
	var target string
	err := patiently(cancel, &in.Caller, func(ctx context.Context) (err error) {
		if mustCheck {
			if ctx, err = fs.withKeptNames(ctx, n); err != nil {
				return startAgain(err)
			}
		}
		target, err = fs.fs.Readlink(fs.as(ctx, &in.Caller), n.handle)
		return startAgain(err)
	})
	if err != nil { // a path may have more links, so one success does not end a second try
		return nil, fs.status("readlink", in.NodeId, fs.retries.expect(in, err))
	}
	return []byte(target), fuse.OK
}

func (fs *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.status("unlink", in.NodeId, fs.remove(in, name, false))
}

func (fs *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.status("rmdir", in.NodeId, fs.remove(in, name, true))
}

func (fs *fileSystem) remove(in *fuse.InHeader, name string, isDir bool) error {
	at := fs.node(in.NodeId).name(name)
	err := fs.changeNames(in, true, task{do: func(ctx context.Context) error {
		return fs.accept(func() error { return fs.stack.Remove(ctx, at, isDir) })
	}}, at)
	if err == nil {
		fs.removed(at)
	}
	return err
}

func (fs *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	var flags zoidfs.RenameFlags
	switch in.Flags {
	case 0, unix.RENAME_EXCHANGE:
	case unix.RENAME_NOREPLACE:
		flags = zoidfs.NoReplace
	default:
		return fuse.EINVAL
	}
	from, to := fs.node(in.NodeId).name(oldName), fs.node(in.Newdir).name(newName)
	exchange := in.Flags == unix.RENAME_EXCHANGE
	err := fs.changeNames(&in.InHeader, true, task{do: func(ctx context.Context) error {
		if exchange {
			return zoidfs.Exchange(ctx, fs.fs, from, to)
		}
		return fs.accept(func() error { return fs.stack.Rename(ctx, from, to, flags) })
	}}, from, to)
	if err == nil {
		fs.moved(from, to, in.NodeId, in.Newdir, exchange)
	}
	return fs.status("rename", in.NodeId, err)
}

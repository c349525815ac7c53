package mount

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/client/mount/internal/intent"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// With Options.AttrCache the kernel keeps names, and walks through them without asking. An open must still see
// the present. So whichever request ends it has the I/O node check the names that the kernel may have
// trusted: the open itself, the create, the reading of a symbolic link, or the lookup that finds nothing. If one
// has changed, ESTALE makes the kernel walk again and ask about each. The kernel keeps no missing names, since
// no request would come for those.

// checksKeptNames reports whether the kernel keeps names that can change.
func (fs *fileSystem) checksKeptNames() bool { return fs.keep.names > 0 && !fs.keep.static }

// withKeptNames returns a context whose calls check the names that lead to n.
func (fs *fileSystem) withKeptNames(ctx context.Context, n *node) (context.Context, error) {
	p := new(rider.Path)
	if !fs.trace(p, n) {
		return nil, rider.ErrChanged
	}
	return rider.WithPath(ctx, p), nil
}

// startAgain turns the news of a changed path into the error that makes the kernel walk again.
func startAgain(err error) error {
	if errors.Is(err, rider.ErrChanged) {
		return syscall.ESTALE
	}
	return err
}

// lookAfterKept answers a lookup in a directory that the kernel may have reached through kept names. It returns
// false if a plain lookup will do.
func (fs *fileSystem) lookAfterKept(ctx context.Context, in *fuse.InHeader, dir *node, name string, out *fuse.EntryOut) (bool, error) {
	at, call := dir.name(name), intent.Of(in.Pid)
	if call != nil && makesName(call) && fs.stack.TakesRiders() {
		var w walk
		if fs.assume(&in.Caller, call, fs.routesOf(&in.Caller, call, dir), &w) && w.steps[len(w.steps)-1].at == at {
			return true, syscall.ENOENT // the call is about to make the name, and will hear if it is there
		}
	}
	if call != nil && call.Kind != intent.Open {
		return false, nil
	}
	ctx, err := fs.withKeptNames(ctx, dir)
	if err == nil {
		err = fs.lookup(ctx, &in.Caller, dir, name, false, out)
	}
	if !errors.Is(err, rider.ErrChanged) {
		return true, err
	}
	if fs.nodeAt(at) != nil && call != nil && call.Flags&unix.O_EXCL != 0 && strings.HasSuffix("/"+call.Paths[0].Text, "/"+name) && makesName(call) {
		return true, syscall.ENOENT // the create will meet the change
	}
	// If the kernel has the name, it would take ESTALE for the end of that name only, and stay in dir. So it
	// keeps the file for now, and the next request of this call meets the change.
	if fs.enterKnown(at, out, func(*node) bool { return true }) != nil {
		return true, nil
	}
	return true, fs.retries.expect(in, syscall.ESTALE)
}

// refusesByOldPath reports whether the kernel may be about to refuse an open because of a file that is no longer on
// its path. It asks for the attributes once more before it does. These are zero if the file is gone.
func (fs *fileSystem) refusesByOldPath(cancel <-chan struct{}, in *fuse.GetAttrIn, n *node, attr *zoidfs.Attr) bool {
	if !fs.checksKeptNames() || in.Flags()&fuse.FUSE_GETATTR_FH != 0 {
		return false
	}
	rights, known := uint32(unix.R_OK|unix.W_OK), *attr
	if attr.Mode == 0 {
		known, _ = n.remembered(0)
	}
	if n.format == directory {
		rights = unix.X_OK
	}
	if fs.surelyAllows(&in.Caller, &known, rights) || fs.retries.beginGetAttr(&in.Caller) {
		return false
	}
	// If an ACL lets the caller search a directory but not write it, the kernel ignores an error here until
	// it has made its lookup. That lookup checks the path.
	call := intent.Of(in.Pid)
	if call == nil || call.Kind != intent.Open || n.format == directory && makesName(call) && fs.mayHaveACL(&in.Caller, &known) {
		return false
	}
	// If the check fails for another reason, the lookups of the second try report that.
	return patiently(cancel, &in.Caller, func(ctx context.Context) error { return fs.checkKeptPath(fs.as(ctx, &in.Caller), n) }) != nil
}

// checkKeptPath makes a request only to check the names by which the kernel may have reached n. It fails with
// rider.ErrChanged if one of them leads elsewhere now. After any other error, nothing is known of them.
func (fs *fileSystem) checkKeptPath(ctx context.Context, n *node) error {
	if !fs.checksKeptNames() {
		return nil
	}
	ctx, err := fs.withKeptNames(ctx, n)
	if err == nil {
		_, err = fs.fs.GetAttr(ctx, zoidfs.Root(), 0)
	}
	return err
}

// checkBeforeChange fails with ESTALE if a call is about to change a file that is no longer at its path. The kernel
// does not say whether a change comes by a path. But a truncation that names no open file does, unless it is
// for O_TRUNC, whose open has been checked.
func (fs *fileSystem) checkBeforeChange(ctx context.Context, caller *fuse.Caller, n *node, truncates bool) error {
	if !fs.checksKeptNames() {
		return nil
	}
	call := intent.Of(caller.Pid)
	byPath := call != nil && call.Kind == intent.Look || call == nil && truncates && !fs.isOpenIn(caller.Pid, n)
	if byPath && !fs.retries.hasJustFound(caller, n) {
		return startAgain(fs.checkKeptPath(ctx, n))
	}
	return nil
}

// openAfterKept opens a file that the kernel may have reached through kept names.
func (fs *fileSystem) openAfterKept(ctx context.Context, n *node, flags int) (*stack.File, zoidfs.Attr, error) {
	checked, err := fs.withKeptNames(ctx, n)
	if err != nil {
		return nil, zoidfs.Attr{}, syscall.ESTALE
	}
	// A walk to the file's own name checks that, and brings the bytes of a small file along.
	if steps := rider.PathOf(checked).Steps; len(steps) > 0 && !n.pagesNow().exist {
		last := steps[len(steps)-1].At
		found, err := fs.stack.WalkAndOpen(rider.WithPath(ctx, &rider.Path{Steps: steps[:len(steps)-1]}), last.Dir, []string{last.Name}, flags)
		if found.File != nil && found.File.Handle() == n.handle {
			n.unreadSince.Store(&found.Attrs[0].Atime)
			return found.File, found.Attrs[0], nil
		}
		if found.File != nil {
			found.File.Release()
		}
		if errors.Is(err, context.Canceled) || errors.Is(err, zoidfs.ErrUnreachable) {
			return nil, zoidfs.Attr{}, err
		}
	}
	f, attr, err := fs.stack.Open(checked, n.handle, flags)
	return f, attr, startAgain(err)
}

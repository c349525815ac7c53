package mount

import (
	"context"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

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
		err = fs.lookup(ctx, &in.Caller, dir, name, out)
	}
	if !errors.Is(err, rider.ErrChanged) {
		return true, err
	}
	// If the kernel has the name, it would take ESTALE for the end of that name only, and stay in dir. So it
	// keeps the file for now, and the next request of this call meets the change.
	if fs.enterKnown(at, out, func(*node) bool { return true }) != nil {
		return true, nil
	}
	return true, fs.retries.expect(in, syscall.ESTALE)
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

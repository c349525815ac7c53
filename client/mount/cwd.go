package mount

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/zoidfs"
)

// The kernel does not say which directories are somebody's working one. This file keeps two things
// from breaking those.
//
// Another node may move the directory. It then has to be searched for, which costs too much for every
// call that meets a removed one. But the kernel repeats a call after ESTALE, and only a directory that is
// in use gets it a second time. So the first failure has the directory tracked, as an open file is.
//
// And if a lookup of a name that the kernel knows fails in any way, the kernel drops the name for all
// processes, and getcwd fails below it. So the lookup of a known directory succeeds even if the caller is
// refused or no I/O node answers. The caller then owes the lookup. The kernel asks for the directory's
// attributes before it lets anyone use it, and that request makes the lookup again and fails instead.

// track has a directory searched for if it is not where it was.
func (fs *fileSystem) track(n *node) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.untrack == nil {
		n.untrack = fs.stack.Track(n.handle)
	}
}

// trackIfStale follows a call in dirs that the kernel will repeat after ESTALE, and returns its error.
func (fs *fileSystem) trackIfStale(err error, dirs ...*node) error {
	if errors.Is(err, syscall.ESTALE) {
		for _, n := range dirs {
			fs.track(n)
		}
	}
	return err
}

// insist runs a call on n that the kernel may not repeat. If n is a directory that has moved, it does so itself.
func (fs *fileSystem) insist(n *node, do func() error) error {
	err := do()
	if errors.Is(err, syscall.ESTALE) && n.format == directory {
		fs.track(n)
		return do()
	}
	return err
}

// A debtor is who owes a lookup. For an ordinary user the debt stands until a lookup succeeds, so an
// O_PATH descriptor is no way past the refusal. Root may act as any user anyway, and its debt is only
// that of one call by one thread: a root shell can go on using a working directory that it has inherited.
type debtor struct{ uid, tid uint32 }

func debtorOf(caller *fuse.Caller) debtor {
	if caller.Uid == 0 {
		return debtor{tid: caller.Pid}
	}
	return debtor{uid: caller.Uid}
}

// saysNameIsGone tells a lookup that has found nothing from one that could not look.
func saysNameIsGone(err error) bool {
	return errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESTALE) || errors.Is(err, syscall.ENOTDIR)
}

// lend answers a lookup that could not look with the directory that is known at the name, if there is one.
func (fs *fileSystem) lend(caller *fuse.Caller, at zoidfs.Name, out *fuse.EntryOut) bool {
	n := fs.enterKnown(at, out, func(n *node) bool { return n.format == directory })
	if n == nil {
		return false
	}
	n.mu.Lock()
	if n.debtors == nil {
		n.debtors = map[debtor]bool{}
	}
	n.debtors[debtorOf(caller)] = true
	n.mu.Unlock()
	fs.kernel.dropAttributes(n) // a reply to another caller may be on its way, with a time to trust it for
	return true
}

func (n *node) forgive(caller *fuse.Caller) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.debtors, debtorOf(caller))
}

// collect makes the lookup of n that the caller owes, if any, and returns the reason if it still cannot look.
func (fs *fileSystem) collect(ctx context.Context, caller *fuse.Caller, n *node) error {
	n.mu.Lock()
	owes := n.debtors[debtorOf(caller)]
	n.mu.Unlock()
	if !owes {
		return nil
	}
	fs.mu.RLock()
	names := slices.Clone(n.names)
	fs.mu.RUnlock()
	var err error
	if len(names) > 0 {
		_, err = fs.fs.Lookup(ctx, names[0].at.Dir, names[0].at.Name)
	}
	if err == nil || caller.Uid == 0 && ctx.Err() == nil {
		n.forgive(caller)
	}
	if saysNameIsGone(err) { // the caller may look, and the directory has moved since
		n.forgive(caller)
		return nil
	}
	return err
}

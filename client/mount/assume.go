package mount

import (
	"context"
	"errors"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client/mount/internal/intent"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// A call that makes, removes or moves a name has to reach the I/O node anyway. So its lookups are answered from
// memory, and its one request has the node check them first. If the node finds anything else, it does
// nothing, and ESTALE makes the kernel start the call again, this time with real lookups.
//
// That is right only if the kernel does go on to send the request. So the mount assumes nothing unless all
// that it remembers says that the kernel will let the call pass.

// maxListed bounds the names that are remembered from listings, for the sake of a removal that follows.
const maxListed = 1 << 14

func makesName(call *intent.Call) bool {
	return call.Kind == intent.Make || call.Kind == intent.Open && call.Flags&(unix.O_CREAT|unix.O_PATH|unix.O_DIRECTORY) == unix.O_CREAT
}

// assume fills a walk from memory, if the call allows that.
func (fs *fileSystem) assume(caller *fuse.Caller, call *intent.Call, routes []route, w *walk) bool {
	// The kernel's check would be of old permissions, so the I/O node's must be for this very caller.
	checkedThere := fs.stack.SpeaksForAll() || int(caller.Uid) == os.Geteuid()
	if !makesName(call) && call.Kind != intent.Remove && call.Kind != intent.Rename || !checkedThere || fs.readOnly {
		return false
	}
	w.assumed = new(rider.Path)
	var leaves []step
	for i, r := range routes {
		leaf, ok := fs.assumeRoute(caller, r, w)
		if !ok || !call.Paths[i].EndsInName() {
			return false
		}
		leaves = append(leaves, leaf)
	}
	w.steps = append(w.steps, leaves...)
	first, last := &leaves[0], &leaves[len(leaves)-1]
	switch {
	case len(w.steps) > rider.MaxSteps:
		return false
	case makesName(call):
		return first.err != nil && fs.namespaces.isWritable(caller.Pid, fs.device.Load())
	case first.err != nil:
		return false
	case call.Kind == intent.Remove:
		return call.Flags&^unix.AT_REMOVEDIR == 0 && first.attr.IsDir() == (call.Flags != 0)
	case last.err != nil: // a rename to a free name
		intoItself := slices.ContainsFunc(w.assumed.Steps, func(s rider.Step) bool { return s.Attr.Handle == first.attr.Handle })
		return call.Flags&^unix.RENAME_NOREPLACE == 0 && !intoItself && (!first.attr.IsDir() || fs.surelyAllows(caller, &first.attr, unix.W_OK))
	}
	return call.Flags == 0 && !first.attr.IsDir() && !last.attr.IsDir() && first.attr.Handle != last.attr.Handle
}

// assumeRoute adds a route's directories to the walk, and returns the step for its last name.
func (fs *fileSystem) assumeRoute(caller *fuse.Caller, r route, w *walk) (leaf step, ok bool) {
	if r.start == nil || len(r.names) == 0 {
		return leaf, false
	}
	dir, _ := r.start.remembered(0)
	for i, name := range r.names {
		s := fs.recall(zoidfs.Name{Dir: dir.Handle, Name: name})
		if zoidfs.CheckName(name) != nil || !fs.surelyAllows(caller, &dir, unix.X_OK) || errors.Is(s.err, errUnsure) {
			break
		}
		if i == len(r.names)-1 {
			protected := dir.Mode&syscall.S_ISVTX != 0 && s.err == nil && caller.Uid != 0 && caller.Uid != s.attr.UID
			return s, !protected && dir.Nlink > 0 && fs.surelyAllows(caller, &dir, unix.W_OK|unix.X_OK)
		}
		if s.err != nil || !s.attr.IsDir() {
			break
		}
		if dir, w.steps = s.attr, append(w.steps, s); w.assumed.Expects(s.at) == nil {
			w.assumed.Steps = append(w.assumed.Steps, rider.Step{At: s.at, Attr: &s.attr})
		}
	}
	return leaf, false
}

// errUnsure says that what is remembered of a name must not be given to the kernel.
var errUnsure = errors.New("unsure")

// recall returns what the mount remembers at a name. A name that it does not know is taken to be free.
func (fs *fileSystem) recall(at zoidfs.Name) step {
	s := step{at: at}
	if n := fs.nodeAt(at); n != nil {
		fs.mu.RLock()
		usable := fs.mayAssume(n, fs.byHandle[at.Dir])
		fs.mu.RUnlock()
		if s.attr, _ = n.remembered(0); !usable || s.attr.Mode == 0 || fs.attrTime(n) == 0 {
			s.err = errUnsure
		}
		return s
	}
	attr, listed := fs.listed.Peek(at)
	if s.attr = attr; !listed {
		s.err = syscall.ENOENT
	} else if fs.nodeOf(attr.Handle) != nil { // under another name
		s.err = errUnsure
	}
	return s
}

// mayAssume reports whether a lookup in dir may be answered with n from memory. An old size would cut the pages
// of a mapped file, and an old name would make the kernel move a directory. The caller holds fs.mu.
func (fs *fileSystem) mayAssume(n, dir *node) bool {
	if n.format == directory {
		return dir != nil && n.parentID == dir.id && fs.byHandle[n.handle] == n
	}
	pages := n.pagesNow()
	return !pages.mayBeMapped()
}

// takeAssumedStep answers a lookup from memory. It returns false if the memory has changed since the walk began.
func (fs *fileSystem) takeAssumedStep(caller *fuse.Caller, s *step, dir *node, out *fuse.EntryOut) (bool, error) {
	if s.err != nil {
		return fs.nodeAt(s.at) == nil, s.err
	}
	isAsAssumed := func(n *node) bool { return n.handle == s.attr.Handle && fs.mayAssume(n, dir) }
	if n := fs.enterKnown(s.at, out, isAsAssumed); n != nil {
		_, trust := n.remembered(fs.attrTime(n))
		out.SetAttrTimeout(trust)
		return true, nil
	}
	if fs.nodeOf(s.attr.Handle) != nil || fs.nodeAt(s.at) != nil {
		return false, nil
	}
	n, err := fs.enter(caller, dir, s.at.Name, &s.attr, out)
	if err == nil {
		n.age(out, time.Time{}) // they are from some listing
	}
	return true, err
}

// surelyAllows reports whether the kernel will grant the caller some rights on a file with these attributes.
func (fs *fileSystem) surelyAllows(caller *fuse.Caller, attr *zoidfs.Attr, rights uint32) bool {
	shift := 0
	switch {
	case caller.Uid == 0:
		return true
	case caller.Uid == attr.UID:
		shift = 6
	case fs.mayHaveACL(caller, attr):
		return false
	case caller.Gid == attr.GID || slices.Contains(fs.userOf(caller).Groups, attr.GID):
		shift = 3
	}
	return attr.Mode>>shift&rights == rights
}

// mayHaveACL reports whether an access control list, rather than the mode, may decide the caller's rights.
func (fs *fileSystem) mayHaveACL(caller *fuse.Caller, attr *zoidfs.Attr) bool {
	return fs.checksACLs && caller.Uid != attr.UID && !attr.NoACL && attr.Mode&0o070 != 0
}

// attrFromMemory answers a request for a directory's attributes, if it comes from the kernel's check of
// permissions and needs no fresh ones. That is so for an assumed directory, and for one that this mount has
// just changed: the kernel has then dropped the attributes, and the reply to the change has brought new ones.
func (fs *fileSystem) attrFromMemory(caller *fuse.Caller, n *node, out *fuse.AttrOut) bool {
	w := fs.walks.take(caller.Pid)
	defer fs.walks.put(caller.Pid, w)
	assumed := false
	if w != nil {
		w.mustConfirm = true // the kernel also asks before it refuses a call
		assumed = w.fromMemory && slices.ContainsFunc(w.assumed.Steps, func(s rider.Step) bool { return s.Attr.Handle == n.handle })
	}
	if n.format != directory {
		return false
	}
	attr, trust := n.remembered(fs.attrTime(n))
	n.mu.Lock()
	pending := n.pending && trust > 0
	n.pending, out.Attr = false, n.told
	n.mu.Unlock()
	out.SetTimeout(trust)
	return pending && fs.surelyAllows(caller, &attr, unix.W_OK|unix.X_OK) || assumed && w.isCurrent(caller.Pid)
}

// pathFor returns what the I/O node has to check before a call on some names. If the call replaces or removes
// files, that includes which ones the kernel takes to be there, and the stack then needs no lookups of its own. It
// fails if the call has to be started again.
func (fs *fileSystem) pathFor(caller *fuse.Caller, justLookedUp, replaces bool, names ...zoidfs.Name) (*rider.Path, error) {
	p := new(rider.Path)
	if w := fs.walks.take(caller.Pid); w != nil && w.assumed != nil {
		p.Steps = w.assumed.Steps
	} else {
		w.abandon()
	}
	if justLookedUp || !fs.stack.TakesRiders() && len(p.Steps) == 0 && fs.keep.names == 0 {
		return p, nil
	}
	for _, at := range names {
		if dir := fs.nodeOf(at.Dir); fs.keep.names > 0 && dir != nil && !fs.trace(p, dir) {
			return nil, rider.ErrChanged
		}
	}
	for i, at := range names {
		if n := fs.nodeAt(at); replaces && n != nil {
			attr, _ := n.remembered(0)
			p.Steps = append(p.Steps, rider.Step{At: at, Attr: &attr})
		} else if replaces && i > 0 { // the new name of a rename
			p.Steps = append(p.Steps, rider.Step{At: at})
		}
	}
	return p, nil
}

// changeNames runs a task that changes some names, with the check of what the kernel's lookups have assumed.
// It returns the error for the kernel.
func (fs *fileSystem) changeNames(in *fuse.InHeader, replaces bool, t task, names ...zoidfs.Name) error {
	if fs.keep.static { // root can mount it again as writable
		return syscall.EROFS
	}
	second, isSecond := fs.retries.of(&in.Caller)
	if isSecond && replaces {
		second.letGo() // or the file would be hidden as if it were open
	}
	asked := time.Now()
	p, err := fs.pathFor(&in.Caller, isSecond && second.endsAt(names[len(names)-1]), replaces, names...)
	if err == nil {
		do := t.do
		t.do = func(ctx context.Context) error { return do(rider.WithPath(ctx, p)) }
		for _, at := range names {
			t.files = append(t.files, at.Dir)
		}
		err = fs.change(&in.Caller, t)
	}
	if err == nil {
		fs.noteDirs(p.Dirs, asked, names)
	}
	if errors.Is(err, rider.ErrChanged) && p != nil && len(p.Steps) > 0 {
		names = []zoidfs.Name{p.Steps[0].At} // the call began in this directory, which may have moved
	}
	err = startAgain(err)
	for _, at := range names {
		if dir := fs.nodeOf(at.Dir); dir != nil {
			err = fs.trackIfStale(err, dir)
		}
	}
	return fs.retries.expect(in, err)
}

// noteDirs takes in the directories' attributes from the reply to a change of names.
func (fs *fileSystem) noteDirs(dirs []zoidfs.Attr, asked time.Time, changed []zoidfs.Name) {
	for i := range dirs {
		n := fs.nodeOf(dirs[i].Handle)
		if n == nil || n.format != directory || !dirs[i].IsDir() {
			continue
		}
		// The kernel holds the lock of a changed directory, so no other change has come between.
		isChanged := slices.ContainsFunc(changed, func(at zoidfs.Name) bool { return at.Dir == n.handle })
		if isChanged || !n.isNewerThan(&dirs[i], asked) {
			fs.tell(n, &dirs[i], new(fuse.Attr))
			n.mu.Lock()
			n.pending = isChanged
			n.mu.Unlock()
		}
	}
}

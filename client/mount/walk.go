package mount

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/client/mount/internal/intent"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// By default the kernel keeps no name, and asks about each element of every path. If it kept those of
// directories, some calls would never reach the mount, and so could not be checked: cp, for one, opens its
// target directory with O_PATH, and would then copy into a directory that another node has moved away.
//
// So at the first question of a system call, the mount reads the call's whole path (see package intent), and
// makes one request for all of it. The answers wait in a walk until the kernel asks for them. They are all
// newer than the call, so a wrong guess at the path costs only time. For a call that changes a name, see assume.go.

// A walk is what is ready for the rest of one thread's system call. Only that thread's requests use it.
type walk struct {
	began time.Time
	steps []step // the lookups that are expected, in order

	// The call may end before the kernel has asked for all the answers. If that is likely enough, each is given
	// only if the thread's registers show that it is still in the same call.
	registers   string
	mustConfirm bool

	fromMemory bool        // the steps are only assumed
	assumed    *rider.Path // the directories that the call's own request has to check

	file *parkedFile
}

// A step is the answer to one lookup.
type step struct {
	at   zoidfs.Name
	attr zoidfs.Attr
	err  error
}

// A parkedFile has been opened ahead of the kernel's request.
type parkedFile struct {
	*stack.File
	attr   zoidfs.Attr
	access zoidfs.Check
	expiry *time.Timer // releases it
}

func (p *parkedFile) suits(n *node, flags uint32) bool {
	wanted := stack.Access(int(flags))
	return p != nil && p.Handle() == n.handle && p.access&wanted == wanted
}

// claim reports whether the caller may have the file, and must then release it.
func (p *parkedFile) claim() bool { return p != nil && p.expiry.Stop() }

// walks holds the unfinished walks by thread.
type walks struct {
	mu       sync.Mutex
	byThread map[uint32]*walk
	sweepAt  int
}

// take removes a thread's walk and returns it, or nil.
func (ws *walks) take(tid uint32) *walk {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.byThread[tid]
	delete(ws.byThread, tid)
	return w
}

// put keeps a walk, which may be nil, if anything is left of it.
func (ws *walks) put(tid uint32, w *walk) {
	if w == nil || len(w.steps) == 0 && w.assumed == nil && w.file == nil {
		return
	}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.byThread[tid] = w; len(ws.byThread) > ws.sweepAt {
		maps.DeleteFunc(ws.byThread, func(tid uint32, old *walk) bool {
			return time.Since(old.began) > walkTime && len(statusOf(tid)) == 0 // the thread has ended
		})
		ws.sweepAt = 2*len(ws.byThread) + 256
	}
}

// isCurrent reports whether the walk is that of the call that the thread is in now.
func (w *walk) isCurrent(tid uint32) bool {
	return w != nil && time.Since(w.began) < walkTime && (!w.mustConfirm || intent.Registers(tid) == w.registers)
}

// abandon drops the answers. What has been assumed must still be checked.
func (w *walk) abandon() {
	if w == nil {
		return
	}
	if w.file.claim() {
		w.file.Release()
	}
	w.steps, w.file = nil, nil
}

// inherit has the walk check what an earlier one has assumed.
func (w *walk) inherit(assumed *rider.Path) {
	if w.assumed == nil {
		w.assumed = new(rider.Path)
	}
	for _, s := range assumed.Steps {
		// One step too many makes the check fail, which is always safe.
		if own := w.assumed.Expects(s.At); (own == nil || own.Attr.Handle != s.Attr.Handle) && len(w.assumed.Steps) <= rider.MaxSteps {
			w.assumed.Steps = append(w.assumed.Steps, s)
		}
	}
}

// lookAlong answers a lookup from the thread's walk, which it begins if need be. It returns false if it has
// no answer.
func (fs *fileSystem) lookAlong(ctx context.Context, caller *fuse.Caller, dir *node, name string, out *fuse.EntryOut) (bool, error) {
	w := fs.walks.take(caller.Pid)
	defer func() { fs.walks.put(caller.Pid, w) }()
	if w == nil || len(w.steps) == 0 || w.steps[0].at != dir.name(name) || !w.isCurrent(caller.Pid) {
		w.abandon()
		call := intent.Of(caller.Pid)
		if call == nil || fs.orphans.count.Load() > 0 {
			return false, nil
		}
		next, err := fs.beginWalk(ctx, caller, call, dir, name)
		if next == nil {
			return err != nil, err
		}
		if w != nil && w.assumed != nil && w.registers == next.registers { // it may be in the middle of the same call
			next.inherit(w.assumed)
		}
		w = next
		return fs.takeStep(caller, w, dir, out, true)
	}
	return fs.takeStep(caller, w, dir, out, false)
}

// takeStep answers a lookup with the walk's next step.
func (fs *fileSystem) takeStep(caller *fuse.Caller, w *walk, dir *node, out *fuse.EntryOut, first bool) (bool, error) {
	s := &w.steps[0]
	w.steps = w.steps[1:]
	if w.fromMemory {
		// On a read-only bind mount the kernel refuses the call before it asks for the last names.
		w.mustConfirm = w.mustConfirm || len(w.steps) > 0 && w.assumed.Expects(w.steps[0].at) == nil
		answered, err := fs.takeAssumedStep(caller, s, dir, out)
		if !answered {
			w.abandon()
		}
		return answered, err
	}
	if s.err != nil { // a missing name that this node has made since must not be taken from the kernel
		return first || !dir.hasChangedSince(w.began), s.err
	}
	// The kernel guards against replies that its own changes have overtaken, but only since it sent the request.
	known := fs.nodeOf(s.attr.Handle)
	overtaken := !first && known != nil && known.isNewerThan(&s.attr, w.began)
	if overtaken && !s.attr.IsDir() || !first && s.attr.IsDir() && fs.hasDirMovedSince(w.began) {
		w.abandon()
		return false, nil
	}
	n, err := fs.enter(caller, dir, s.at.Name, &s.attr, out)
	if err != nil {
		return true, err
	}
	if n.age(out, w.began); overtaken {
		out.SetAttrTimeout(0)
	}
	return true, nil
}

func (fs *fileSystem) hasDirMovedSince(t time.Time) bool {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	return fs.dirMovedAt.After(t)
}

// beginWalk prepares the answers for a call whose next lookup is that of name. It returns nil if that
// lookup has failed, or is better made alone.
func (fs *fileSystem) beginWalk(ctx context.Context, caller *fuse.Caller, call *intent.Call, dir *node, name string) (*walk, error) {
	w := &walk{began: time.Now(), registers: call.Registers}
	routes := fs.routesOf(caller, call, dir)
	if fs.assume(caller, call, routes, w) && w.steps[0].at == dir.name(name) {
		w.fromMemory = true
		return w, nil
	}
	w.steps, w.assumed = nil, nil

	var names []string
	if r := routes[0]; r.start == dir && len(r.names) > 0 && r.names[0] == name && call.Kind != intent.Rename {
		names = r.names
	} else {
		names, w.mustConfirm = guessRest(call, name), true
	}
	whole := len(names)
	if i := slices.IndexFunc(names, func(name string) bool { return zoidfs.CheckName(name) != nil }); i >= 0 {
		names = names[:i]
	}
	if names = names[:min(len(names), zoidfs.MaxWalk)]; len(names) == 0 {
		return nil, nil
	}
	var found stack.Walked
	var err error
	if len(names) == whole && opensFile(call) {
		found, err = fs.stack.WalkAndOpen(ctx, dir.handle, names, call.Flags)
	} else {
		found, err = fs.stack.Walk(ctx, dir.handle, names)
	}
	if errors.Is(err, rider.ErrChanged) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	w.fill(dir.handle, names, found, stack.Access(call.Flags))
	// After a symbolic link or "..", the kernel may come to these names again, with other names to follow.
	last := found.Attrs[len(found.Attrs)-1]
	w.mustConfirm = w.mustConfirm || len(names) < whole || last.IsSymlink() || call.Kind == intent.Remove
	return w, nil
}

// fill turns the answer to a request into steps.
func (w *walk) fill(dir zoidfs.Handle, names []string, found stack.Walked, access zoidfs.Check) {
	for i, attr := range found.Attrs {
		w.steps, dir = append(w.steps, step{at: zoidfs.Name{Dir: dir, Name: names[i]}, attr: attr}), attr.Handle
	}
	if n := len(found.Attrs); n < len(names) && (errors.Is(found.Stop, syscall.ENOENT) || errors.Is(found.Stop, syscall.EACCES)) {
		w.steps = append(w.steps, step{at: zoidfs.Name{Dir: dir, Name: names[n]}, err: found.Stop})
	}
	if found.File != nil {
		w.file = &parkedFile{found.File, found.Attrs[len(names)-1], access, time.AfterFunc(walkTime, found.File.Release)}
	}
}

// opensFile reports whether the kernel will ask to open the file that a call finds, if that is a regular one.
func opensFile(call *intent.Call) bool {
	const without = unix.O_PATH | unix.O_DIRECTORY | unix.O_EXCL | unix.O_NOATIME // the last can be refused unseen
	return call.Kind == intent.Open && call.Flags&without == 0 && call.Paths[0].EndsInName()
}

// guessRest returns the names of a call from the first that equals name. Of a rename it leaves out the last
// names, since the kernel looks those up after both directories.
func guessRest(call *intent.Call, name string) []string {
	for _, path := range call.Paths {
		names := path.Names()
		if call.Kind == intent.Rename && len(names) > 0 {
			names = names[:len(names)-1]
		}
		if i := slices.Index(names, name); i >= 0 {
			return names[i:]
		}
	}
	return nil
}

// A route is one of a call's paths, as far as it lies in the mount.
type route struct {
	start *node // nil if the path does not plainly begin in the mount
	names []string
}

// routesOf returns the route of each of a call's paths, given a directory that the call is passing through.
func (fs *fileSystem) routesOf(caller *fuse.Caller, call *intent.Call, dir *node) []route {
	routes := make([]route, len(call.Paths))
	for i, path := range call.Paths {
		if !path.IsAbsolute() {
			routes[i] = route{fs.startOf(caller, path, dir), path.Names()}
		} else if rest, ok := strings.CutPrefix(path.Text, fs.mountPoint+"/"); ok {
			routes[i] = route{fs.node(fuse.FUSE_ROOT_ID), intent.Path{Text: rest}.Names()}
		}
	}
	return routes
}

// startOf returns the directory at which a relative path starts, if that is dir or lies above it.
func (fs *fileSystem) startOf(caller *fuse.Caller, path intent.Path, dir *node) *node {
	device, inode, err := path.Start(caller.Pid)
	if err != nil || device != fs.device.Load() {
		return nil
	}
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	for range zoidfs.MaxWalk {
		if dir == nil || dir.lastTold().Ino == inode {
			return dir
		}
		if len(dir.names) == 0 {
			break
		}
		dir = fs.byHandle[dir.names[0].at.Dir]
	}
	return nil
}

// openAfterWalk opens a file, unless the thread's walk has done that already.
func (fs *fileSystem) openAfterWalk(ctx context.Context, in *fuse.OpenIn, n *node) (*stack.File, zoidfs.Attr, error) {
	w := fs.walks.take(in.Pid)
	switch {
	case w == nil:
	case w.assumed != nil: // the call was expected to make the file
		ctx = rider.WithPath(ctx, w.assumed)
	case w.file.suits(n, in.Flags) && w.isCurrent(in.Pid) && !n.isNewerThan(&w.file.attr, w.began) && w.file.claim():
		n.unreadSince.Store(&w.file.attr.Atime)
		return w.file.File, w.file.attr, nil
	}
	w.abandon()
	f, attr, err := fs.stack.Open(ctx, n.handle, int(in.Flags))
	if errors.Is(err, context.Canceled) {
		fs.walks.put(in.Pid, w) // for the next try
	}
	return f, attr, startAgain(err)
}

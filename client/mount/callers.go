package mount

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// The kernel names a caller's user and group, but the other groups have to be looked up. They are
// remembered for each thread, for groupsTime.
const groupsTime, maxCallers = time.Second, 1024

type knownCaller struct {
	user  *zoidfs.User
	asked time.Time
}

type callers = lru.Cache[fuse.Caller, knownCaller]

func newCallers() *callers {
	c, _ := lru.New[fuse.Caller, knownCaller](maxCallers) // fails only for a size below 1
	return c
}

// as returns a context whose calls are the caller's, if the mount may speak for others. Reads and
// writes need none: they are made for those who have the file open.
func (fs *fileSystem) as(ctx context.Context, caller *fuse.Caller) context.Context {
	if fs.keep.static {
		ctx = rider.WithStatic(ctx)
	}
	if !fs.stack.SpeaksForAll() {
		return ctx
	}
	return zoidfs.WithUser(ctx, fs.userOf(caller))
}

func (fs *fileSystem) userOf(caller *fuse.Caller) *zoidfs.User {
	known, ok := fs.callers.Get(*caller)
	if !ok || time.Since(known.asked) > groupsTime {
		known = knownCaller{&zoidfs.User{UID: caller.Uid, GID: caller.Gid}, time.Now()}
		if caller.Uid != 0 {
			known.user.Groups = groupsOf(caller.Pid)
		}
		fs.callers.Add(*caller, known)
	}
	return known.user
}

func groupsOf(tid uint32) (groups []uint32) {
	for field := range bytes.FieldsSeq(statusOf(tid).field("Groups")) {
		if gid, err := strconv.ParseUint(string(field), 10, 32); err == nil && len(groups) < zoidfs.MaxGroups {
			groups = append(groups, uint32(gid))
		}
	}
	return groups
}

// A threadStatus is the text of /proc/TID/status. It is empty for a thread that cannot be seen.
type threadStatus []byte

func statusOf(tid uint32) threadStatus {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", tid))
	return status
}

func (s threadStatus) field(name string) []byte {
	_, rest, _ := bytes.Cut(s, []byte("\n"+name+":"))
	value, _, _ := bytes.Cut(rest, []byte("\n"))
	return bytes.TrimSpace(value)
}

package mount

import (
	"bytes"
	"strconv"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client/mount/internal/intent"
	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/zoidfs"
)

// HDF5 and its like count on a write being seen by other nodes after no more than an MPI barrier, and corrupt their
// files otherwise. So the stack claims each file that a rank has open; see package sharing. This file tells ranks from
// other processes, and keeps the kernel from caching more than the claim allows.

// rankVariables holds what launchers put into a rank's environment.
var rankVariables = map[string]bool{
	"PMI_RANK": true, "PMI_ID": true, "PMIX_RANK": true, "OMPI_COMM_WORLD_RANK": true,
	"SLURM_PROCID": true, "PALS_RANKID": true, "ALPS_APP_PE": true, "FLUX_TASK_RANK": true,
}

// openForExec is the flag by which the kernel marks the open of a program that is to be run.
const openForExec = 0x20

// isRank reports whether a thread is a rank's. The answer cannot be remembered, since a launcher's child becomes a rank
// by exec and keeps its id. The flags are those of its open: during exec the environment cannot be read.
func (fs *fileSystem) isRank(tid, flags uint32) bool {
	return fs.strict || flags&openForExec == 0 && hasRankVariable(tid)
}

// beforeTruncate lets a rank's truncate recall the other nodes, although the file is not open yet.
func (fs *fileSystem) beforeTruncate(tid uint32, h zoidfs.Handle) (done func()) {
	if fs.isRank(tid, 0) {
		return fs.stack.AsRank(h)
	}
	return func() {}
}

// hasRankVariable is false for a thread that cannot be seen.
func hasRankVariable(tid uint32) bool {
	fd, err := unix.Open("/proc/"+strconv.FormatUint(uint64(tid), 10)+"/environ", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd) //nolint:errcheck // it was only read
	room := bufpool.Get(16 << 10)
	defer bufpool.Put(room)
	environment := room.Bytes
	for size := 0; ; environment = append(environment, make([]byte, len(environment))...) {
		n, _ := unix.Read(fd, environment[size:]) // it stops short only at the end
		if size += max(n, 0); size < len(environment) {
			environment = environment[:size]
			break
		}
	}
	for variable := range bytes.SplitSeq(environment, []byte{0}) {
		if name, _, _ := bytes.Cut(variable, []byte("=")); rankVariables[string(name)] {
			return true
		}
	}
	return false
}

// noteRank follows an open by a rank.
func (fs *fileSystem) noteRank(f *openFile) {
	n, writer := f.node, f.flags&syscall.O_ACCMODE != syscall.O_RDONLY
	f.ranked = true
	n.ranks.Add(1)
	f.BeRanks(writer, func() { fs.kernel.dropAttributes(n) })
	if f.strict = fs.strict && writer; f.strict {
		n.strict.Store(true)
	}
	if fs.attrTime(n) == 0 {
		fs.kernel.dropAttributes(n)
	}
}

// claimedTime returns for how long the kernel may use what it has of a file that ranks have open.
func (fs *fileSystem) claimedTime(n *node) time.Duration {
	if grant, left := fs.stack.Caching(n.handle); grant == n.pagesNow().grant {
		return left
	}
	return 0
}

// mayWriteThrough reports whether a write may have to reach other nodes' ranks before it returns. It must then be made once.
func (fs *fileSystem) mayWriteThrough(n *node) bool {
	if n.ranks.Load() == 0 {
		return false
	}
	grant, _ := fs.stack.Caching(n.handle)
	return grant == 0
}

// checkPages follows the getattr of a file that ranks have open. The kernel makes one before each read from its pages,
// unless claimedTime has spared it that. Grant is the one that held before the getattr, or 0.
func (fs *fileSystem) checkPages(caller *fuse.Caller, n *node, attr *zoidfs.Attr, grant uint64) error {
	if p := n.pagesNow(); grant != 0 && grant == p.grant {
		return nil
	}
	return fs.withPagesOf(caller, n, func() {
		p := n.pagesNow()
		changed := attr.Version == 0 || attr.Version != p.version
		if changed && p.exist {
			fs.kernel.dropPages(n, 0, 0)
		}
		// The kernel disregards a reply that any notification or other reply has overtaken, and would then end the read at an old size.
		if changed && p.paged > 0 && attr.Size > 0 {
			fs.lengthen(n, attr.Size)
		}
		n.withPages(func(p *pageState) { p.grant = grant })
	})
}

// isStillCreating reports whether a getattr is the one that the kernel makes within the open that has created a rank's
// file. That needs no claim, and a file that is never read or written then gets none.
func (n *node) isStillCreating(caller *fuse.Caller) bool {
	if !n.creator.CompareAndSwap(caller.Pid, 0) {
		return false
	}
	call := intent.Of(caller.Pid)
	return call != nil && call.Kind == intent.Open
}

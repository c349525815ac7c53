package mount

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"sync"
	"syscall"
	"time"
)

// HDF5 and its like count on a write being seen by other nodes after no more than an MPI barrier,
// and corrupt their files otherwise. So a file that an MPI library opens for writing is strict: each
// write is committed, and each read revalidates.
//
// Nothing in an open says who makes it. But MPI-IO asks for the type of the file system, just before or
// just after, which other code in a rank seldom does.

// askTime is how long after asking that a rank's opens are taken for MPI-IO's.
const askTime = 30 * time.Second

var rankVariable = regexp.MustCompile(`(^|\x00)(PMI_RANK|PMI_ID|PMIX_RANK|PALS_RANKID|ALPS_APP_PE)=`)

// mpiRanks holds when threads of MPI ranks last asked.
type mpiRanks struct {
	mu    sync.Mutex
	asked map[uint32]time.Time
}

// ask follows a statfs, and reports whether it comes from a rank.
func (r *mpiRanks) ask(tid uint32) bool {
	environment, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", tid)) // a caller that we cannot see is no rank
	if !rankVariable.Match(environment) {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.asked, func(_ uint32, at time.Time) bool { return time.Since(at) > askTime })
	r.asked[tid] = time.Now()
	return true
}

func (r *mpiRanks) hasAsked(tid uint32) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	at, ok := r.asked[tid]
	return ok && time.Since(at) <= askTime
}

func (fs *fileSystem) noteStatFS(tid uint32) {
	if !fs.ranks.ask(tid) {
		return
	}
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	for _, f := range fs.files {
		if f.opener == tid && time.Since(f.opened) <= askTime {
			f.beStrict()
		}
	}
}

func (f *openFile) beStrict() {
	if f.flags&syscall.O_ACCMODE != syscall.O_RDONLY {
		f.strict.Store(true)
		f.node.strict.Store(true)
	}
}

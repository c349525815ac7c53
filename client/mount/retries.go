package mount

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/client/mount/internal/intent"
	"github.com/iofwd/iofwd/zoidfs"
)

// After ESTALE the kernel starts a system call again, but only once, and then asks about every name. Such a
// second try must not get ESTALE too, so the mount assumes and checks nothing for it. The kernel marks neither
// its requests nor its end, which this file has to work out: the thread's next call must be checked again.

// retryTime is how long a second try is expected to take.
const retryTime = time.Second

// A retry is the second try of one thread's system call.
type retry struct {
	since   time.Time // when it began, moved on by the time that its lookups have taken
	waiting time.Time // when the lookup began that is under way, if one is
	call    string    // what could be seen of the system call, if anything

	// These describe the latest file, other than a directory, that it has looked up. A link looks up more names after it.
	found uint64
	at    zoidfs.Name

	holds []func() // release the files that it has looked up; see replaced.go

	// These describe its latest lookup of any kind.
	last      zoidfs.Name
	latest    *node // that it has found, or nil if it has failed
	repeats   bool  // it may come again: the kernel had another file there, or a path can pass it twice
	refreshed bool  // the kernel has asked for attributes since
}

func (r retry) hasExpired() bool { return r.waiting.IsZero() && time.Since(r.since) > retryTime }

func (r retry) hasLookedUp() bool { return r.last != zoidfs.Name{} }

// endsAt reports whether its latest lookup was of a name. A file without a name is not looked up.
func (r retry) endsAt(at zoidfs.Name) bool { return r.last == at || at.Name == "" }

func (r retry) letGo() {
	for _, release := range r.holds {
		release()
	}
}

// retries holds the threads that have just got ESTALE.
type retries struct {
	mu      sync.Mutex
	threads map[uint32]retry
}

func describeCall(tid uint32) string {
	if call := intent.Of(tid); call != nil {
		return fmt.Sprint(call.Registers, call.Paths)
	}
	return ""
}

// expect follows the request that a system call is for, and returns its error. After ESTALE a second try
// begins, and after anything else it is over.
func (r *retries) expect(in *fuse.InHeader, err error) error {
	r.update(&in.Caller, func(*retry) bool { return false })
	if errors.Is(err, syscall.ESTALE) {
		second := retry{since: time.Now(), call: describeCall(in.Pid)}
		r.mu.Lock()
		defer r.mu.Unlock()
		maps.DeleteFunc(r.threads, func(_ uint32, old retry) bool { return old.hasExpired() })
		r.threads[in.Pid] = second
	}
	return err
}

// update changes the caller's second try, and ends it unless change returns true. It reports whether one goes on.
func (r *retries) update(caller *fuse.Caller, change func(*retry) bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	second, ok := r.threads[caller.Pid]
	if !ok {
		return false
	}
	if !second.hasExpired() && change(&second) {
		r.threads[caller.Pid] = second
		return true
	}
	go second.letGo()
	delete(r.threads, caller.Pid)
	return false
}

// of returns the second try that the caller is in.
func (r *retries) of(caller *fuse.Caller) (second retry, ok bool) {
	if !r.update(caller, func(now *retry) bool { second = *now; return true }) {
		return second, false
	}
	if second.call == "" {
		return second, true
	}
	call := describeCall(caller.Pid)
	return second, r.update(caller, func(*retry) bool { return call == "" || call == second.call })
}

// beginLookup reports whether a lookup is part of a second try.
func (r *retries) beginLookup(caller *fuse.Caller, at zoidfs.Name) bool {
	_, ok := r.of(caller)
	return ok && r.update(caller, func(second *retry) bool {
		failed := second.hasLookedUp() && second.latest == nil
		goesOn := second.last == at && second.repeats || second.last != at && !failed
		second.last, second.refreshed, second.waiting = at, false, time.Now()
		return goesOn
	})
}

// endLookup follows a lookup of a second try, with the nodes that the kernel had at the name and has now.
func (r *retries) endLookup(caller *fuse.Caller, before, now *node) {
	r.update(caller, func(second *retry) bool {
		second.since, second.waiting = second.since.Add(time.Since(second.waiting)), time.Time{}
		second.latest, second.repeats = now, before != nil && before != now || now != nil && now.format != syscall.S_IFREG
		return true
	})
}

// beginGetAttr reports whether a request for attributes is part of a second try.
func (r *retries) beginGetAttr(caller *fuse.Caller) bool {
	_, ok := r.of(caller)
	return ok && r.update(caller, func(second *retry) bool {
		first := !second.refreshed
		second.refreshed = true
		return first
	})
}

// hasJustLookedUp reports whether a request on a name comes from a second try.
func (r *retries) hasJustLookedUp(caller *fuse.Caller, at zoidfs.Name) bool {
	second, ok := r.of(caller)
	return ok && second.endsAt(at)
}

// hasJustFound is hasJustLookedUp for a request on a file. A path through /proc leads there without a lookup.
func (r *retries) hasJustFound(caller *fuse.Caller, n *node) bool {
	second, ok := r.of(caller)
	return ok && (second.latest == n || !second.hasLookedUp())
}

// note records what a second try has found at a name.
func (r *retries) note(caller *fuse.Caller, n *node, at zoidfs.Name, release func()) {
	r.update(caller, func(second *retry) bool {
		if second.found, second.at = n.id, at; release != nil {
			second.holds = append(second.holds, release)
		}
		return true
	})
}

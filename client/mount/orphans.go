package mount

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/iofwd/iofwd/zoidfs"
)

// A change cannot be called off once it has been sent, and its caller must still be able to die. So it
// runs in a goroutine of its own. If the caller is killed, the kernel gets EINTR, which no program will
// see, and the change goes on to its end as an orphan. Later changes of the same file, and lookups in
// the same directory, wait for it, so it never lands on top of them.

const (
	// killGrace is how long a call waits even for a caller that has been killed. An I/O node that works
	// has answered by then, so the process leaves nothing undone behind it.
	killGrace = time.Second
	// shortGrace takes its place just after it has run out, since a process may have many files to close.
	shortGrace = 5 * time.Millisecond
)

// An orphan is a call that runs on after its caller was killed.
type orphan struct {
	files []zoidfs.Handle
	done  chan struct{}
}

type orphans struct {
	gaveUp atomic.Pointer[time.Time] // when a caller was last let go
	count  atomic.Int32              // the length of running, which most calls need not lock to find empty

	mu      sync.Mutex
	running []*orphan
}

func (o *orphans) add(call *orphan) {
	o.count.Add(1)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.running = append(o.running, call)
	go func() {
		<-call.done
		o.mu.Lock()
		defer o.mu.Unlock()
		o.running = slices.DeleteFunc(o.running, func(other *orphan) bool { return other == call })
		o.count.Add(-1)
	}()
}

// of returns the present orphans that change any of files. Without files it returns all that change anything.
func (o *orphans) of(files ...zoidfs.Handle) (found []*orphan) {
	if o.count.Load() == 0 {
		return nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, call := range o.running {
		if slices.ContainsFunc(call.files, func(h zoidfs.Handle) bool { return len(files) == 0 || slices.Contains(files, h) }) {
			found = append(found, call)
		}
	}
	return found
}

// wait returns when the orphans that of finds have ended.
func (o *orphans) wait(ctx context.Context, files ...zoidfs.Handle) error {
	return waitFor(ctx, o.of(files...))
}

func waitFor(ctx context.Context, calls []*orphan) error {
	for _, call := range calls {
		select {
		case <-call.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// withGrace runs a call under a context that ends if the thread is killed, once the grace is over.
func (fs *fileSystem) withGrace(tid uint32, do func(context.Context) error) error {
	grace := killGrace
	if at := fs.orphans.gaveUp.Load(); at != nil && time.Since(*at) < killGrace {
		grace = shortGrace
	}
	ctx, stop := untilKilled(tid, grace)
	defer stop()
	err := do(ctx)
	if ctx.Err() != nil {
		fs.orphans.gaveUp.Store(new(time.Now()))
	}
	return err
}

// A task is work that may outlive the request that it is for. So it must not use the request's memory,
// and the handler may look at its results only if it has succeeded.
type task struct {
	files []zoidfs.Handle             // the files that it changes, or the directories whose names it changes
	do    func(context.Context) error // the context ends when the caller is let go
	undo  func()                      // if set, gives back what a success has taken for a caller that is gone
}

// await runs a task, and waits for it until the thread is killed.
func (fs *fileSystem) await(tid uint32, t task) error {
	return fs.withGrace(tid, func(ctx context.Context) error {
		result, done := make(chan error), make(chan struct{})
		fs.runners.start(func() {
			defer close(done)
			err := t.do(ctx)
			select {
			case result <- err:
			case <-ctx.Done():
				if err == nil && t.undo != nil {
					t.undo()
				}
			}
		})
		select {
		case err := <-result:
			return err
		case <-ctx.Done():
			fs.orphans.add(&orphan{t.files, done})
			return ctx.Err()
		}
	})
}

// change is await for a task that must come after the orphans of its files, and that runs to its end
// once it has begun. Its context carries the caller's user.
func (fs *fileSystem) change(caller *fuse.Caller, t task) error {
	do, asCaller := t.do, fs.as(context.Background(), caller)
	t.do = func(ctx context.Context) error {
		if err := fs.orphans.wait(ctx, t.files...); err != nil {
			return err
		}
		defer func() {
			for _, h := range t.files {
				if n := fs.nodeOf(h); n != nil {
					n.noteChange()
				}
			}
		}()
		return do(asCaller)
	}
	return fs.await(caller.Pid, t)
}

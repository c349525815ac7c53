package home

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// parallelCommits is how many shared files are committed at once when a term ends.
const parallelCommits = 16

// A table holds the files whose home this node is in one term.
type table struct {
	term *term

	holders, ranges, shared atomic.Int64 // in all files

	calls sync.WaitGroup

	mu     sync.Mutex // comes after file.mu
	files  map[zoidfs.Handle]*file
	lists  map[listKey]uint64 // the serial of the latest list of locks
	closed bool
}

// A listKey stands for one member, and for the files whose handles end in one byte. The serials must outlast the files'
// records, or a late list would bring back locks that nobody releases.
type listKey struct {
	member member.ID
	files  byte
}

// isLatestList notes the serial of a list of locks, unless a higher one has come.
func (tb *table) isLatestList(from member.ID, h zoidfs.Handle, serial uint64) bool {
	tb.mu.Lock()
	defer tb.mu.Unlock()
	key := listKey{from, h[len(h)-1]}
	tb.lists[key] = max(tb.lists[key], serial)
	return tb.lists[key] == serial
}

// enter returns a file's record, which lasts until leave.
func (tb *table) enter(h zoidfs.Handle) (*file, error) {
	tb.mu.Lock()
	defer tb.mu.Unlock()
	if tb.closed || tb.term.ctx.Err() != nil {
		return nil, tb.term.over()
	}
	f := tb.files[h]
	if f == nil {
		f = &file{table: tb, handle: h, holders: map[uint64]*holder{}, locks: map[member.ID][]zoidfs.Lock{}}
		tb.files[h] = f
	}
	f.users++
	tb.calls.Add(1)
	return f, nil
}

func (tb *table) leave(f *file) {
	defer tb.calls.Done()
	f.mu.Lock()
	defer f.mu.Unlock()
	tb.mu.Lock()
	defer tb.mu.Unlock()
	if f.users--; f.users == 0 && len(f.holders) == 0 && len(f.locks) == 0 {
		f.unshare()
		delete(tb.files, f.handle)
	}
}

// close follows the end of the term. When it returns, no shared byte of that term is left to be written.
func (tb *table) close() {
	tb.mu.Lock()
	tb.closed = true
	tb.mu.Unlock()
	tb.calls.Wait()
	l := tb.term.layer
	var commits errgroup.Group
	commits.SetLimit(parallelCommits)
	for h, f := range tb.files {
		if f.release != nil {
			commits.Go(func() error {
				defer f.unshare()
				return l.FS.Commit(l.life, h, zoidfs.Span{})
			})
		}
	}
	_ = commits.Wait() // the writers send their bytes again, and meet the same error
}

// answer serves a claim as the file's home. Via is the session of the node that has relayed it, or nil.
func (tb *table) answer(h zoidfs.Handle, req claim.Request, via *zoidfs.Lease) (answer claim.Answer, err error) {
	f, err := tb.enter(h)
	if err != nil {
		return answer, err
	}
	defer tb.leave(f)
	f.mu.Lock()
	defer f.mu.Unlock()
	switch req.Verb {
	case claim.Ask:
		answer.Mode, err = f.ask(req, via)
	case claim.Reserve:
		answer.Mode, err = f.reserve(req)
	case claim.Confirm:
		answer.Mode, err = f.confirm(req, via)
	case claim.Yield, claim.Release, claim.Abandon:
		f.giveUp(req)
	case claim.Locate:
		err = tb.locate(h, req.Path)
	case claim.SetLocks:
		answer, err = f.setLocks(req)
	default:
		err = zoidfs.Errorf(syscall.EINVAL, "a home takes no claim with verb %d", req.Verb)
	}
	return answer, tb.term.unlessOver(err)
}

// serve makes a call on a shared file's bytes.
func (tb *table) serve(ctx context.Context, h zoidfs.Handle, writing bool, call func(context.Context, zoidfs.FS) error) error {
	f, err := tb.enter(h)
	if err != nil {
		return err
	}
	defer tb.leave(f)
	done, err := f.admit(claim.TicketOf(ctx), writing)
	if err != nil {
		return err
	}
	defer done()
	t := tb.term
	return t.unlessOver(call(zoidfs.WithUser(t.ctx, zoidfs.UserOf(ctx)), t.layer.FS))
}

// locate teaches the back end a handle, as the daemon. The caller learns nothing but whether the file is there.
func (tb *table) locate(h zoidfs.Handle, path string) error {
	if found, err := tb.term.layer.cfg.Backend.Locate(tb.term.ctx, path); err != nil || found != h {
		return syscall.ESTALE
	}
	return nil
}

// hold keeps a file usable wherever it is moved. It returns nil if the file cannot be found.
func (tb *table) hold(h zoidfs.Handle, path string) (release func()) {
	backend := tb.term.layer.cfg.Backend
	release, err := backend.Hold(h)
	if errors.Is(err, syscall.ESTALE) && tb.locate(h, path) == nil {
		release, err = backend.Hold(h)
	}
	switch {
	case errors.Is(err, syscall.ESTALE):
		return nil
	case err != nil: // it is still found by its name
		return func() {}
	}
	return release
}

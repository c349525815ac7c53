package agent

import (
	"cmp"
	"context"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/zoidfs"
)

// orphanTime is how long other agents are given to close a file that ranks have left open, if a rank
// has died or this agent is closing. A launcher ends their ranks only once this one's holder has gone.
const orphanTime = 10 * time.Second

// An opening is one MPI_File_open, as the ranks on this node share it.
type opening struct {
	agent *Agent
	key   openingKey
	group *group.Group
	conns int // guarded by Agent.mu

	// These are set by the first meeting, and file is cleared by the last.
	file     *collective.File
	handle   zoidfs.Handle
	writable bool
	hints    hints
	pointer  *sharedPointer

	mu      sync.Mutex
	backlog *backlog
	ranks   int // that must come to a meeting
	meeting *meeting
	absent  error // why they never again will
	rings   map[*ring]struct{}
	through bool
	closing *collective.Closing // nil until a rank has come to the open
}

// An openingKey has the token that the ranks share.
type openingKey struct {
	uid   uint32
	token int64
}

// A meeting is one collective call. The last rank to come starts it for all.
type meeting struct {
	op       op
	accesses []collective.Access
	done     chan struct{}
	err      error
}

// enter makes c a rank of the opening with that token.
func (c *conn) enter(token int64, shared bool) (err error) {
	key := openingKey{c.uid, token}
	if c.opening != nil {
		if c.opening.key != key || c.file != nil {
			return errMalformed
		}
		return nil
	}
	a := c.agent
	a.mu.Lock()
	defer a.mu.Unlock()
	o := a.openings[key]
	if o == nil {
		o = &opening{agent: a, key: key, group: group.Alone(c.ctx), rings: map[*ring]struct{}{}}
		if shared {
			if o.group, err = a.newGroup(c); err != nil {
				return err
			}
		}
		a.openings[key] = o
	}
	o.conns++
	c.opening = o
	return nil
}

func (c *conn) seat(token int64) (string, error) {
	if err := c.enter(token, true); err != nil {
		return "", err
	}
	return c.opening.group.Seat(), nil
}

// A description is what a rank says of an open, in lines that end with NUL: the path, the
// hints, and the seat of each rank's agent. Those are empty if there is only one agent.
type description struct {
	path, hints string
	seats       []string
}

func (c *conn) open(req *request) (r result, err error) {
	text, err := c.bulk.first(req.Args[3])
	lines := strings.Split(string(text), "\x00")
	if err != nil || len(lines) < 4 {
		return r, errMalformed
	}
	d, flags := description{lines[0], lines[1], lines[2 : len(lines)-1]}, int(req.Args[1])&(syscall.O_ACCMODE|os.O_CREATE|os.O_EXCL)
	if err := c.enter(req.Args[0], false); err != nil {
		return r, err
	}
	o, own := c.opening, c.opening.group.Seat()
	o.mu.Lock()
	o.ranks = len(slices.DeleteFunc(slices.Clone(d.seats), func(seat string) bool { return seat != own }))
	if o.closing == nil {
		o.closing = new(c.closing)
	} else if *o.closing != c.closing {
		o.closing = new(collective.CloseStored)
	}
	o.mu.Unlock()
	err = o.meet(c, opOpen, collective.Access{}, func([]collective.Access) error { return o.open(d, flags, fs.FileMode(req.Args[2])) })
	if err != nil {
		return r, err
	}
	c.file = &rankFile{conn: c, opening: o, shared: o.file}
	if c.passed >= 0 && o.writable && o.hints.writeBehind {
		r.file, err = o.backlog.fd, c.file.addRing(c.passed)
	}
	return r, err
}

func (o *opening) open(d description, flags int, mode fs.FileMode) (err error) {
	a, g := o.agent, o.group
	if o.file != nil {
		return errMalformed
	}
	if own := g.Seat(); own != "" {
		seen := map[string]bool{}
		members := slices.DeleteFunc(d.seats, func(seat string) (again bool) {
			again, seen[seat] = seen[seat], true
			return again
		})
		if err := g.Form(slices.Index(members, own), members); err != nil {
			return zoidfs.Errorf(syscall.EINVAL, "%v", err)
		}
	}
	o.hints = parseHints(d.hints, g.Size(), flags, a.stack.CacheStats().BlockSize)
	if g.Rank() == 0 {
		for _, complaint := range o.hints.ignored {
			a.stack.Logger().Warn("ignored a hint", "hint", complaint)
		}
	}
	if o.hints.writeBehind {
		g.SetBacklog(o)
	}
	o.pointer = newSharedPointer(g)
	opts := o.hints.Options
	opts.Umask, opts.Close = (mode >> maskedShift).Perm(), o.closeMode()
	file, err := (*collective.Group)(g).Open(a.client, d.path, flags, mode.Perm()|opts.Umask, opts)
	if err != nil {
		return err
	}
	o.file, o.handle, o.writable = file, file.Handle(), flags&syscall.O_ACCMODE != os.O_RDONLY
	a.opens.Add(1)
	b, err := a.join(o.handle)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.backlog = b
	return err
}

// Divert implements [group.Backlog].
func (o *opening) Divert(through bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.through = through
	for r := range o.rings {
		r.setThrough(through)
	}
}

// Drain implements [group.Backlog].
func (o *opening) Drain() {
	o.mu.Lock()
	b := o.backlog
	o.mu.Unlock()
	if b != nil {
		b.drain()
	}
}

// meet returns when all ranks on the node have come and do has run, once, with their accesses.
func (o *opening) meet(c *conn, call op, a collective.Access, do func([]collective.Access) error) error {
	o.mu.Lock()
	if o.meeting == nil {
		o.meeting = &meeting{op: call, done: make(chan struct{})}
	}
	m := o.meeting
	m.accesses = append(m.accesses, a)
	switch {
	case m.op != call || o.ranks == 0:
		o.cancel(zoidfs.Errorf(syscall.EINVAL, "the ranks' collective calls do not match"))
	case o.absent != nil:
		o.cancel(o.absent)
	case len(m.accesses) >= o.ranks:
		o.meeting = nil
		go func() {
			defer close(m.done)
			m.err = do(m.accesses)
		}()
	}
	o.mu.Unlock()

	watch := time.NewTicker(time.Second)
	defer watch.Stop()
	for {
		select {
		case <-m.done:
			return m.err
		case <-watch.C:
			if c.hungUp() {
				o.lose(c)
				o.group.Abort(c.absence())
			}
		}
	}
}

func (c *conn) absence() error {
	return zoidfs.Errorf(syscall.EIO, "the rank with process id %d has gone without closing the file", c.pid)
}

// lose notes that a rank will come to no more meetings. The others may still read and write.
func (o *opening) lose(c *conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.absent = cmp.Or(o.absent, c.absence()); o.meeting != nil {
		o.cancel(o.absent)
	}
}

// cancel fails the meeting, and the group, whose other members may be waiting for it. The caller holds o.mu.
func (o *opening) cancel(cause error) {
	o.meeting.err, o.absent = cause, cmp.Or(o.absent, cause)
	close(o.meeting.done)
	if o.meeting = nil; o.group.Size() != 1 {
		o.group.Abort(cause)
	}
}

// closeMode returns what the ranks want. If they differ, a close waits for the back end.
func (o *opening) closeMode() collective.Closing {
	o.mu.Lock()
	defer o.mu.Unlock()
	return *o.closing
}

func (o *opening) close() error {
	file := o.file
	o.file = nil
	return file.Close()
}

// closeOrphan closes a file that the ranks have left open. It does not close behind, so that a failure goes to their job.
func (o *opening) closeOrphan() (err error) {
	if o.writable && o.closeMode() == collective.CloseAsClient && o.group.Size() == 1 { // several members never close behind
		err = o.file.Sync()
	}
	return cmp.Or(err, o.close())
}

// depart takes a rank away. The last closes the file if they have not, so that what they wrote is stored.
func (o *opening) depart(c *conn) {
	o.lose(c)
	a := o.agent
	a.mu.Lock()
	o.conns--
	last := o.conns == 0
	if last {
		delete(a.openings, o.key)
	}
	a.mu.Unlock()
	if !last {
		return
	}
	if o.file != nil {
		patience := a.impatient
		if !c.finalized {
			var cancel context.CancelFunc
			patience, cancel = context.WithTimeout(patience, orphanTime)
			defer cancel()
		}
		stop := context.AfterFunc(patience, func() {
			if o.group.Size() > 1 {
				o.group.Abort(o.absent)
			}
		})
		c.orphaned(o.closeOrphan())
		stop()
	} else if o.pointer == nil { // other agents may be waiting in the open
		o.group.Abort(o.absent)
	}
	if o.backlog != nil {
		a.leave(o.handle)
	}
	_ = o.group.Leave() // fails only with an endpoint of its own
}

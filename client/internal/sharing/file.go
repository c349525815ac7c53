package sharing

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// A File is the claim on one open file. Every call on the file's bytes passes it, also those of processes that are
// no ranks. While no rank has the file open it claims nothing, and only counts the calls.
type File struct {
	claims *Claims
	handle zoidfs.Handle
	users  int // guarded by Claims.mu

	// sending is held through a shared write. The home refuses one that another has overtaken.
	sending sync.Mutex

	uncommitted atomic.Bool // a write has not been committed with its call; only a node without a cache needs to know

	mu             sync.Mutex
	changed        await.Signal
	ranks, writers int    // openings by ranks, and those of them that may write
	onRecall       func() // see AddRank

	calls    int  // that are running under the grant
	changing bool // the grant is being given up or replaced, so no call may begin

	mirroring mirroring

	grant    grant
	askedAs  uint64 // the serial of the latest ask, which answers all earlier recalls
	known    bool   // an I/O node may have a record of the claim
	recalled bool   // the grant is to be given up
	yielding bool   // a goroutine will do that
}

// A grant is a mode that has been granted. With the epoch 0 it is the compute node's own choice, since the I/O node
// works alone.
type grant struct {
	claim.Ticket // with the serial of the ask
	want         claim.Want
	at           time.Time
	session      uint64 // in which the I/O node has last confirmed it
	gone         bool   // the home has forgotten it, so the bytes take the ordinary way
}

func (g *grant) needsTickets() bool {
	return g.Epoch != 0 && !g.gone && (g.Mode == claim.Shared || g.Mode == claim.Synced)
}

// setGrant needs f.mu.
func (f *File) setGrant(g grant) {
	if f.grant.needsTickets() {
		f.claims.ticketed.Add(-1)
	}
	if f.grant = g; g.needsTickets() {
		f.claims.ticketed.Add(1)
	}
}

// AddRank counts an opening by a rank. OnRecall, if set, is called before a grant is given up. It must make the kernel ask
// before it uses what it has cached of the file, and must not wait for any call on the file.
func (f *File) AddRank(writer bool, onRecall func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ranks++; writer {
		f.writers++
	}
	if onRecall != nil {
		f.onRecall = onRecall
	}
}

// RemoveRank undoes AddRank. After the last, the claim is withdrawn in the background.
func (f *File) RemoveRank(writer bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ranks--; writer {
		f.writers--
	}
	if f.ranks == 0 {
		f.onRecall = nil
		f.recall()
	}
}

// Caching returns for how long the kernel may cache a file that ranks have open, and the number of the grant to which
// that belongs. Both are 0 if it may not.
func (f *File) Caching() (number uint64, left time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.grant.Mode != claim.Cached || f.recalled || f.changing || f.grant.want < f.least() {
		return 0, 0
	}
	if left = f.timeLeft(&f.grant); left == 0 {
		return 0, 0
	}
	return f.grant.Serial, left
}

// IsCachedSince reports whether no other rank can have written the file since a moment.
func (f *File) IsCachedSince(t time.Time) bool {
	number, _ := f.Caching()
	f.mu.Lock()
	defer f.mu.Unlock()
	return number != 0 && number == f.grant.Serial && f.grant.at.Before(t)
}

// timeLeft returns for how long a grant is sure to last unless it is recalled.
func (f *File) timeLeft(g *grant) time.Duration {
	switch session, left := f.claims.node.Assured(); {
	case g.gone || session != g.session:
		return 0
	case g.Epoch == 0 || g.Mode == claim.Shared: // nobody else can get the file, or the home checks each call
		return time.Hour
	default:
		return left
	}
}

// least returns what the openings need before any call. It needs f.mu.
func (f *File) least() claim.Want {
	if f.writers > 0 {
		return claim.Writing
	}
	return claim.Reading
}

// allows reports whether a call may begin under the present grant. It needs f.mu.
func (f *File) allows(want claim.Want) bool {
	g := &f.grant
	switch {
	case g.Mode == claim.Idle:
		return f.ranks == 0
	case f.recalled || g.want < min(max(want, f.least()), claim.Writing):
		return false
	case want == claim.Alone && g.Mode == claim.Shared:
		return false
	}
	return f.timeLeft(g) > 0
}

// await returns when ready holds. It is entered and left with f.mu held.
func (f *File) await(ctx context.Context, ready func() bool) (err error) {
	for !ready() && err == nil {
		changed := f.changed.Next()
		f.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			err = ctx.Err()
		}
		f.mu.Lock()
	}
	return err
}

// enter begins a call, which must end with leave. A grant that it has had to ask for serves that call even if it is
// recalled at once, so every holder gets on.
func (f *File) enter(ctx context.Context, want claim.Want) (grant, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.await(ctx, func() bool { return !f.changing }); err != nil {
		return grant{}, err
	}
	if !f.allows(want) {
		want = max(want, f.least())
		if err := f.change(ctx, func() error { return f.replace(ctx, want) }); err != nil {
			f.recall()
			return grant{}, err
		}
	}
	f.calls++
	return f.grant, nil
}

func (f *File) leave() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.calls--; f.calls == 0 {
		f.changed.Broadcast()
	}
}

// change runs do while no call is running or can begin. It is entered and left with f.mu held, and with changing unset.
func (f *File) change(ctx context.Context, do func() error) error {
	f.changing = true
	err := f.await(ctx, func() bool { return f.calls == 0 })
	if err == nil {
		f.mu.Unlock()
		err = do()
		f.mu.Lock()
	}
	f.changing = false
	f.changed.Broadcast()
	return err
}

// replace gives the grant up, and gets another if a rank has the file open. It runs within change.
func (f *File) replace(ctx context.Context, want claim.Want) error {
	c := f.claims
	if err := f.store(ctx); err != nil {
		return err
	}
	var g grant
	err := c.persist(ctx, func() error {
		f.mu.Lock()
		if f.ranks == 0 {
			f.mu.Unlock()
			return nil
		}
		g = grant{Ticket: claim.Ticket{Holder: c.holder, Serial: c.serial.Add(1)}, want: want}
		f.askedAs, f.known, f.recalled = g.Serial, true, false
		f.mu.Unlock()
		g.session, _ = c.node.Assured()
		answer, err := c.node.Claim(ctx, f.handle, claim.Request{Ticket: g.Ticket, Verb: claim.Ask, Want: want})
		if errors.Is(err, syscall.ENOSYS) {
			answer.Mode, err = claim.Synced, nil
			if want == claim.Reading {
				answer.Mode = claim.Cached
			}
		}
		if session, _ := c.node.Assured(); err == nil && session != g.session { // it may be the old session's answer
			return claim.Later("the session has changed")
		}
		g.Mode, g.Epoch, g.at = answer.Mode, answer.Epoch, time.Now()
		return err
	})
	if err != nil || g.Mode == claim.Idle {
		return err
	}
	f.mu.Lock()
	f.setGrant(g)
	f.known = g.Epoch != 0
	f.mu.Unlock()
	if session, _ := c.node.Assured(); session != g.session { // recallAfterEachLoss may have come too soon
		f.reportAfterLoss(session)
	}
	_, err = f.getAttr(ctx, zoidfs.Revalidate)
	return err
}

// store makes all that this node has written to the file stable, and ends the grant. It runs within change.
func (f *File) store(ctx context.Context) (err error) {
	c := f.claims
	f.mu.Lock()
	g, onRecall := f.grant, f.onRecall
	f.mu.Unlock()
	if g.Mode == claim.Cached && onRecall != nil {
		onRecall()
	}
	// While no I/O node answers, the cache keeps the bytes that nobody is waiting for. So a node must answer first.
	if session, left := c.node.Assured(); g.Mode != claim.Idle && (session != g.session || left == 0) {
		if err := c.persist(ctx, func() error { return f.confirm(ctx) }); err != nil {
			return err
		}
	}
	switch {
	case c.cache != nil:
		err = c.cache.Settle(ctx, f.handle)
	case f.uncommitted.Swap(false):
		if failure := c.Router(c.node).Commit(ctx, f.handle, zoidfs.Span{}); ctx.Err() != nil || errors.Is(failure, zoidfs.ErrUnreachable) {
			err = failure // any other is for the writers' own commits to report
			f.uncommitted.Store(true)
		}
	}
	if err == nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.setGrant(grant{})
	}
	return err
}

// confirm reports the grant to the I/O node, and finds out whether it still holds.
func (f *File) confirm(ctx context.Context) error {
	c := f.claims
	f.mu.Lock()
	g := f.grant
	ticket := g.Ticket
	ticket.Serial = c.serial.Add(1)
	f.mu.Unlock()
	if g.Epoch == 0 {
		return nil
	}
	session, _ := c.node.Assured()
	answer, err := c.node.Claim(ctx, f.handle, claim.Request{Ticket: ticket, Verb: claim.Confirm})
	if err != nil && !errors.Is(err, syscall.ENOSYS) {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if now := f.grant; now.Serial == g.Serial {
		now.session, now.gone = session, now.gone || answer.Mode == claim.Idle
		if f.setGrant(now); now.gone {
			f.recall()
		}
	}
	return nil
}

// reportAfterLoss tells a new session's node of the grant, without waiting for the calls that are running.
func (f *File) reportAfterLoss(session uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.grant.Mode == claim.Idle || f.grant.session == session {
		return
	}
	f.recall()
	c := f.claims
	go func() { _ = c.persist(c.life, func() error { return f.confirm(c.life) }) }() // store tries again
}

// recall has the grant given up in the background. It needs f.mu.
func (f *File) recall() {
	if !f.known && f.grant.Mode == claim.Idle && !f.changing {
		return
	}
	if f.recalled = true; !f.yielding {
		f.yielding = true
		go f.claims.Open(f.handle).yield()
	}
}

// yield answers recalls until none is left.
func (f *File) yield() {
	defer f.Close()
	c := f.claims
	<-c.started
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.await(c.life, func() bool { return !f.changing }) == nil && f.recalled {
		if err := f.change(c.life, f.giveUp); c.life.Err() != nil || errors.Is(err, fs.ErrClosed) {
			break
		} else if err != nil { // no I/O node answers
			f.mu.Unlock()
			_ = await.Sleep(c.life, time.Second)
			f.mu.Lock()
		}
	}
	f.yielding = false
}

// giveUp stores the file and tells the home. It runs within change.
func (f *File) giveUp() error {
	c := f.claims
	if err := f.store(c.life); err != nil {
		return err
	}
	f.mu.Lock()
	req, known := claim.Request{Ticket: claim.Ticket{Holder: c.holder, Serial: c.serial.Add(1)}, Verb: claim.Yield}, f.known
	if f.recalled = false; f.ranks == 0 {
		req.Verb, f.known = claim.Release, false
	}
	f.mu.Unlock()
	if known {
		go func() { _, _ = c.node.Claim(c.life, f.handle, req) }() // if it is lost, the recall comes again
	}
	return nil
}

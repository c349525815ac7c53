package member

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// maxObjection bounds an objection, which goes into every epoch and status.
const maxObjection = 200

// A Roster keeps a node among the members, and knows who the others are. Its methods may run at once. Those
// with a context return when that ends, even if the back end hangs; their work may still take effect.
type Roster struct {
	cfg    Config
	log    *slog.Logger
	parent *directory // of the state directory; unlike a path, it never leads beneath an unmounted file system
	beacon beacon
	state  atomic.Pointer[State]

	announced chan struct{} // closed once cfg.Address is set
	wake      chan struct{} // tells run that the place is lost
	leaving   context.Context
	leave     context.CancelFunc
	closing   sync.Once
	running   sync.WaitGroup

	// The order of the locks is changing, looking, mu. Only mu is never held across a call on the back end.
	changing sync.Mutex // held while this node tries to win an epoch
	looking  sync.Mutex // held during a round

	mu        sync.Mutex
	chain     chain
	latest    *epoch
	tenure    *tenure // the last one with which the node was a member, or nil
	changed   chan struct{}
	nextRound *round // nil if nobody waits for one
	objection string
	trouble   error
	closed    bool
}

// A round is one reading of the latest epoch.
type round struct {
	done chan struct{}
	err  error
}

// Open checks or makes the state directory. An error says why the node must work alone. The node joins in the
// background, without waiting for any other.
func Open(cfg Config) (*Roster, error) {
	if cfg.Lease < time.Millisecond || len(cfg.Key) == 0 {
		return nil, fmt.Errorf("a member needs a key and a lease, which is %v", cfg.Lease)
	}
	cfg.Dir = filepath.Clean(cfg.Dir)
	parent, err := openDirectory(filepath.Dir(cfg.Dir), cfg.intercept)
	if err != nil {
		return nil, err
	}
	dir, err := makeStateDir(parent, filepath.Base(cfg.Dir), cfg.Key)
	if err != nil {
		parent.close()
		return nil, err
	}
	r := &Roster{
		cfg: cfg, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), parent: parent, beacon: newBeacon(cfg.Key),
		announced: make(chan struct{}), wake: make(chan struct{}, 1),
		chain: chain{dir, cfg.Key}, latest: new(epoch), changed: make(chan struct{}),
	}
	r.leaving, r.leave = context.WithCancel(context.Background())
	r.state.Store(&State{Changed: r.changed})
	if cfg.Address != "" {
		close(r.announced)
	}
	r.running.Go(r.run)
	return r, nil
}

// Announce gives the address that Config lacked. It must be called at most once.
func (r *Roster) Announce(address string) {
	r.cfg.Address = address
	close(r.announced)
}

// State returns what the node knows now. It takes no lock.
func (r *Roster) State() State { return *r.state.Load() }

// Trouble returns why the node cannot use the state directory at present, or nil.
func (r *Roster) Trouble() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.trouble
}

// Look reads the latest epoch, so that State shows every epoch that was won before the call. Callers that
// arrive during one round share the next.
func (r *Roster) Look(ctx context.Context) error {
	r.mu.Lock()
	if r.closed {
		r.mu.Unlock()
		return ErrClosed
	}
	if r.nextRound == nil {
		r.nextRound = &round{done: make(chan struct{})}
		r.running.Go(r.runRound)
	}
	next := r.nextRound
	r.mu.Unlock()
	select {
	case <-next.done:
		return next.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *Roster) runRound() {
	r.looking.Lock()
	defer r.looking.Unlock()
	r.mu.Lock()
	this, c, known := r.nextRound, r.chain, r.latest
	r.nextRound = nil
	r.mu.Unlock()
	defer close(this.done)

	latest, err := c.latest(known)
	if this.err = err; err != nil || latest == known {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.latest = latest
	if r.tenure != nil && latest.find(r.tenure.ID) == nil {
		r.tenure.place.Revoke() // it has expired, unless someone has emptied the state directory
	}
	r.renewState()
}

// renewState replaces the State. The caller holds r.mu.
func (r *Roster) renewState() {
	old := r.changed
	r.changed = make(chan struct{})
	s := &State{View: r.State().View, Changed: r.changed}
	if r.latest.tag.epoch > s.View.Epoch { // the numbers start again in a directory that has been emptied
		s.View = r.latest.view()
	}
	if r.tenure != nil {
		s.Self, s.Place = r.tenure.ID, r.tenure.place
	}
	r.state.Store(s)
	close(old)
}

// known returns the latest epoch that the node has read, and its last tenure or nil.
func (r *Roster) known() (chain, *epoch, *tenure) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.chain, r.latest, r.tenure
}

// Publish changes the note of this node's member as, which starts as the zero Note. If it succeeds, every node
// can read the note, and whoever removes the member will have seen it or a later one. If a changed note cannot be
// written, the node gives its place up. Change must not block; it runs on another goroutine, one at a time.
func (r *Roster) Publish(ctx context.Context, as ID, change func(*Note)) error {
	_, _, t := r.known()
	if t == nil || t.ID != as || t.place.Expired() {
		return ErrLostPlace
	}
	return r.await(ctx, t.place.Done(), ErrLostPlace, func() error { return t.write(change) })
}

// Notes reads the notes of v's members. It leaves out those that are missing or torn, and those of members that are
// known to have gone since.
func (r *Roster) Notes(ctx context.Context, v View) (map[ID]Note, error) {
	const readers = 8
	c, latest, own := r.known()
	var mu sync.Mutex
	notes := make(map[ID]Note, len(v.Members))
	read := func(m *entry) error {
		sealed, err := c.readHeartbeat(m)
		mu.Lock()
		defer mu.Unlock()
		if note, ok := c.parseNote(m, sealed); ok {
			notes[m.ID] = note
		}
		return err
	}
	err := r.await(ctx, r.leaving.Done(), ErrClosed, func() error {
		var group errgroup.Group
		group.SetLimit(readers)
		for _, listed := range v.Members {
			if m := latest.find(listed.ID); m != nil && (own == nil || m.ID != own.ID) {
				group.Go(func() error { return read(m) })
			}
		}
		return group.Wait()
	})
	if err != nil {
		return nil, err
	}
	if own != nil {
		if _, ok := v.Find(own.ID); ok {
			notes[own.ID] = own.lastNote()
		}
	}
	return notes, nil
}

// Object sets this member's Objection, or clears it with "", and returns once the latest epoch has it so. The node
// joins first if it must, and keeps the objection when it joins again. A reason is cut to 200 bytes.
func (r *Roster) Object(ctx context.Context, reason string) error {
	r.mu.Lock()
	r.objection = strings.ToValidUTF8(reason[:min(len(reason), maxObjection)], "")
	r.mu.Unlock()
	return r.await(ctx, r.leaving.Done(), ErrClosed, r.settle)
}

// Leave ends the place, wins an epoch without this node, and closes the Roster. After an error the others remove
// the node as they would a dead one.
func (r *Roster) Leave(ctx context.Context) error {
	defer r.Close()
	r.resign()
	return r.await(ctx, nil, nil, r.depart)
}

// Close ends the place as a crash would, and starts no further call on the back end. It waits a moment for those
// that are under way.
func (r *Roster) Close() {
	const moment = time.Second
	r.closing.Do(func() {
		r.resign()
		r.mu.Lock()
		r.closed = true
		c := r.chain
		r.mu.Unlock()
		r.beacon.close()
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			c.close()
			r.parent.close()
			r.running.Wait()
		}()
		select {
		case <-ended:
		case <-time.After(moment):
		}
	})
}

// resign ends the place for good.
func (r *Roster) resign() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.leave()
	if r.tenure != nil {
		r.tenure.place.Revoke()
	}
}

// start runs work in the background, unless the Roster is closed.
func (r *Roster) start(work func()) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.closed {
		r.running.Go(work)
	}
	return !r.closed
}

// await runs work in the background and waits for it. It gives up when ctx ends, or with cause when stop is closed.
func (r *Roster) await(ctx context.Context, stop <-chan struct{}, cause error, work func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	result := make(chan error, 1)
	if !r.start(func() { result <- work() }) {
		return ErrClosed
	}
	select {
	case err := <-result:
		return err
	case <-stop:
		return cause
	case <-ctx.Done():
		return ctx.Err()
	}
}

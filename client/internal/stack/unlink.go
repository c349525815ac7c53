package stack

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/client/internal/recovery"
	"github.com/iofwd/iofwd/client/internal/sharing"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// hiddenPrefix starts the name under which a file lives on when it is unlinked
// while open. I/O nodes keep nothing open for a client, and a name outlives
// their restart.
const hiddenPrefix = ".iofwd-unlinked-"

// opened is the state of a file that is open, or is losing a name.
type opened struct {
	files   map[*File]struct{}
	unpin   func()           // nil until it has been opened for more than its path
	hidden  *zoidfs.Name     // its name in hiding, if it has one
	hider   *zoidfs.User     // who gave it that, and so may take it away
	holders map[holder]*File // of locks, and the file through which each last took one
	busy    chan struct{}    // while its names are being changed; closed after

	history history
	claim   *sharing.File

	// locking is held over a change of the file's locks, and comes before Stack.mu.
	locking sync.Mutex
}

// seize waits until nobody else is changing h's names, and returns its state.
// It is entered and left with s.mu held.
func (s *Stack) seize(ctx context.Context, h zoidfs.Handle) (*opened, error) {
	for {
		o := s.opened[h]
		if o == nil {
			o = &opened{files: map[*File]struct{}{}, claim: s.claims.Open(h)}
			s.opened[h] = o
		}
		busy := o.busy
		if busy == nil {
			return o, nil
		}
		s.mu.Unlock()
		select {
		case <-busy:
		case <-ctx.Done():
		}
		s.mu.Lock()
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
}

// alter runs change, which returns the hidden name, while h can be neither opened
// nor altered by another. Then it removes a hidden name that nobody needs.
func (s *Stack) alter(ctx context.Context, h zoidfs.Handle, change func(open bool, hidden *zoidfs.Name) (*zoidfs.Name, error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	o, err := s.seize(ctx, h)
	if err != nil {
		return err
	}
	o.busy = make(chan struct{})
	open, hidden := len(o.files) > 0, o.hidden
	s.mu.Unlock()
	hidden, err = change(open, hidden)
	s.mu.Lock()
	if o.hidden == nil {
		o.hider = zoidfs.UserOf(ctx)
	}
	o.hidden = hidden
	s.settle(h, o)
	return err
}

// settle ends a change of o, and forgets o if the file is closed. It is entered
// and left with s.mu held.
func (s *Stack) settle(h zoidfs.Handle, o *opened) {
	if len(o.files) == 0 {
		if o.hidden != nil {
			hidden := *o.hidden
			s.mu.Unlock()
			s.removeHidden(zoidfs.WithUser(context.Background(), o.hider), hidden)
			s.mu.Lock()
		}
		if o.unpin != nil {
			o.unpin()
		}
		if s.unstored[h].stored {
			delete(s.unstored, h)
		}
		o.claim.Close()
		delete(s.opened, h)
	}
	close(o.busy)
	o.busy = nil
}

func (s *Stack) removeHidden(ctx context.Context, at zoidfs.Name) {
	if _, err := s.fs.Remove(ctx, at, false); err != nil && !errors.Is(err, syscall.ENOENT) && !errors.Is(err, fs.ErrClosed) {
		s.log.Warn("a file that was unlinked while open is left behind", "directory", s.Path(at.Dir), "name", at.Name, "cause", err)
	}
}

func (s *Stack) removeAllHidden(ctx context.Context) {
	for _, o := range s.hiddenIn(func(zoidfs.Handle) bool { return true }) {
		s.removeHidden(zoidfs.WithUser(ctx, o.by), o.at)
	}
}

type hiding struct {
	at zoidfs.Name
	by *zoidfs.User
}

func (s *Stack) hiddenIn(match func(dir zoidfs.Handle) bool) map[zoidfs.Handle]hiding {
	s.mu.Lock()
	defer s.mu.Unlock()
	names := map[zoidfs.Handle]hiding{}
	for h, o := range s.opened {
		if o.hidden != nil && match(o.hidden.Dir) {
			names[h] = hiding{*o.hidden, o.hider}
		}
	}
	return names
}

// register counts f among the openings of its file, and with track has the file searched for if it moves.
// It reports whether that was so already.
func (s *Stack) register(ctx context.Context, f *File, track bool) (tracked bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	o, err := s.seize(ctx, f.handle)
	if err != nil {
		return false, err
	}
	if tracked = o.unpin != nil; track && !tracked {
		o.unpin = s.Track(f.handle)
	}
	o.files[f], f.opened = struct{}{}, o
	return tracked, nil
}

func (s *Stack) unregister(f *File) {
	if f.removeRank != nil {
		f.removeRank()
	}
	if f.distrust != nil {
		f.distrust()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	o := f.opened
	delete(o.files, f)
	f.letGo()
	if o.busy == nil { // or else whoever is at work will settle it
		o.busy = make(chan struct{})
		s.settle(f.handle, o)
	}
}

func hidingPlace(dir zoidfs.Handle) *zoidfs.Name {
	return &zoidfs.Name{Dir: dir, Name: hiddenPrefix + rand.Text()[:16]}
}

// CreateTemp makes and opens a file in dir as O_TMPFILE does. It has a hidden name until it is closed.
func (s *Stack) CreateTemp(ctx context.Context, dir zoidfs.Handle, how zoidfs.Create) (*File, zoidfs.Attr, error) {
	f, hidden := s.newFile(zoidfs.Handle{}), hidingPlace(dir)
	attr, err := zoidfs.CreateTemp(f.withHold(ctx), s.fs, *hidden, how)
	if err == nil {
		err = f.adopt(context.WithoutCancel(ctx), attr.Handle)
	}
	if err != nil {
		f.letGo()
		return nil, attr, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	f.opened.hidden, f.opened.hider = hidden, zoidfs.UserOf(ctx)
	return f, attr, nil
}

// Remove is [zoidfs.FS.Remove], but a file that is open here stays usable until
// it is closed.
func (s *Stack) Remove(ctx context.Context, at zoidfs.Name, dir bool) error {
	victim, err := s.victimAt(ctx, at)
	if err != nil {
		return err
	}
	if dir && victim.IsDir() {
		s.evacuate(ctx, victim.Handle, at.Dir)
	}
	s.awaitRelease(victim.Handle)
	ctx = recovery.WithSubject(ctx, victim)
	return s.alter(ctx, victim.Handle, func(open bool, hidden *zoidfs.Name) (*zoidfs.Name, error) {
		if open && hidden == nil && !dir && victim.IsRegular() {
			hidden = hidingPlace(at.Dir)
			// A full disk may have no room for the new name, and must still
			// be able to shed files.
			if _, _, err := s.fs.Rename(ctx, at, *hidden, 0); !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
				if err != nil {
					return nil, err
				}
				return hidden, nil
			}
			hidden = nil
		}
		return hidden, s.onceEmpty(ctx, victim, func() error {
			_, err := s.fs.Remove(ctx, at, dir)
			return err
		})
	})
}

// victimAt returns the file that is about to lose a name. If the call's path expects one there, the I/O node
// will check that, so no lookup is needed.
func (s *Stack) victimAt(ctx context.Context, at zoidfs.Name) (*zoidfs.Attr, error) {
	if step := rider.PathOf(ctx).Expects(at); step != nil && step.Attr != nil {
		return step.Attr, nil
	}
	attrs, err := s.fs.Lookup(ctx, at.Dir, at.Name)
	if err != nil {
		return nil, err
	}
	return &attrs[0], nil
}

// evacuate moves the hidden files out of a directory that is to be removed. If
// that fails, so does the removal.
func (s *Stack) evacuate(ctx context.Context, dir, into zoidfs.Handle) {
	ctx = rider.Without(ctx)
	for h := range s.hiddenIn(func(in zoidfs.Handle) bool { return in == dir }) {
		_ = s.alter(ctx, h, func(_ bool, hidden *zoidfs.Name) (*zoidfs.Name, error) {
			if hidden == nil {
				return nil, nil
			}
			to := zoidfs.Name{Dir: into, Name: hidden.Name}
			if _, _, err := s.fs.Rename(ctx, *hidden, to, 0); err != nil {
				return hidden, err
			}
			return &to, nil
		})
	}
}

// Rename is [zoidfs.FS.Rename], but a replaced file that is open here stays
// usable until it is closed.
func (s *Stack) Rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) error {
	rename := func() error {
		_, _, err := s.fs.Rename(ctx, from, to, flags)
		return err
	}
	if step := rider.PathOf(ctx).Expects(to); flags&zoidfs.NoReplace != 0 || from == to || step != nil && step.Attr == nil {
		return rename()
	}
	victim, err := s.victimAt(ctx, to)
	if err != nil {
		return rename()
	}
	if victim.IsDir() {
		s.evacuate(ctx, victim.Handle, to.Dir)
	}
	s.awaitRelease(victim.Handle)
	return s.alter(ctx, victim.Handle, func(open bool, hidden *zoidfs.Name) (*zoidfs.Name, error) {
		if !open || hidden != nil || !victim.IsRegular() {
			return hidden, s.onceEmpty(ctx, victim, rename)
		}
		// A link leaves no moment without a file at the name. Where the back
		// end has no links, keeping that promise costs the open file.
		hidden = hidingPlace(to.Dir)
		if _, err := s.fs.Link(rider.Without(ctx), victim.Handle, *hidden); err != nil && !s.isAt(ctx, victim.Handle, *hidden) {
			return nil, rename()
		}
		return hidden, rename() // which may have happened even if it fails
	})
}

// isAt reports whether a name leads to h. A link that has failed may be there all the same: a try that
// was taken for lost can land just before the next one.
func (s *Stack) isAt(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) bool {
	attrs, err := s.fs.Lookup(rider.Without(ctx), at.Dir, at.Name)
	return err == nil && attrs[0].Handle == h
}

// ReadDir is [zoidfs.FS.ReadDir] without the files that this client has hidden, and those that
// another has hidden and just closed.
func (s *Stack) ReadDir(ctx context.Context, dir zoidfs.Handle, cookie uint64, limit int) ([]zoidfs.DirEntry, bool, error) {
	for {
		entries, end, err := s.fs.ReadDir(ctx, dir, cookie, limit)
		if err != nil || len(entries) == 0 {
			return nil, end, err
		}
		cookie = entries[len(entries)-1].Cookie
		began := time.Now()
		entries = slices.DeleteFunc(entries, func(e zoidfs.DirEntry) bool {
			return strings.HasPrefix(e.Name, hiddenPrefix) && (s.isHidden(e.Attr.Handle) || s.vanishes(ctx, zoidfs.Name{Dir: dir, Name: e.Name}, began))
		})
		if len(entries) > 0 || end {
			return entries, end, nil
		}
	}
}

func (s *Stack) isHidden(h zoidfs.Handle) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	o := s.opened[h]
	return o != nil && (o.hidden != nil || o.busy != nil)
}

// Links returns a file's number of names, not counting one in hiding.
func (s *Stack) Links(attr *zoidfs.Attr) uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o := s.opened[attr.Handle]; o != nil && o.hidden != nil && attr.Nlink > 0 {
		return attr.Nlink - 1
	}
	return attr.Nlink
}

package recovery

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// clockSlack is how far the back end's clock may be from this one.
const clockSlack = 2 * time.Second

// once makes a call that must not be done twice. Whenever its outcome is
// unknown, done looks at the file system, and says whether it took effect; or
// fails, if that cannot be told.
func (r *FS) once(ctx context.Context, call func() error, done func() (bool, error), handles ...zoidfs.Handle) error {
	for {
		err := r.retry(ctx, call, handles...)
		if !errors.Is(err, zoidfs.ErrUnknownOutcome) {
			return err
		}
		if ok, err := done(); ok || err != nil {
			return err
		}
	}
}

// lookAt returns the attributes at a name, or nil if there is nothing.
func (r *FS) lookAt(ctx context.Context, at zoidfs.Name) (*zoidfs.Attr, error) {
	attrs, err := r.Lookup(rider.Without(ctx), at.Dir, at.Name)
	switch {
	case err == nil:
		return &attrs[0], nil
	case errors.Is(err, syscall.ENOENT):
		return nil, nil
	}
	return nil, err
}

// find is lookAt for a call whose outcome depends on the answer.
func (r *FS) find(ctx context.Context, at zoidfs.Name) (*zoidfs.Attr, error) {
	attr, err := r.lookAt(ctx, at)
	if err != nil {
		return nil, unknownOutcome(err)
	}
	return attr, nil
}

func unknownOutcome(cause error) error { return fmt.Errorf("%w (%w)", zoidfs.ErrUnknownOutcome, cause) }

// make makes a name. Ours says whether what is found there is this call's work.
func (r *FS) make(ctx context.Context, at zoidfs.Name, call func() (zoidfs.Attr, error), ours func(*zoidfs.Attr) error,
	handles ...zoidfs.Handle,
) (attr zoidfs.Attr, err error) {
	err = r.once(ctx, func() (err error) {
		attr, err = call()
		return err
	}, func() (bool, error) {
		found, err := r.find(ctx, at)
		if found == nil {
			return false, err
		}
		err = ours(found)
		attr = *found
		return true, err
	}, append(handles, at.Dir)...)
	if err != nil {
		return zoidfs.Attr{}, err
	}
	r.Names.Learn(at, &attr)
	return attr, nil
}

// claim gives how a token, and returns the test for a file made with it.
func (r *FS) claim(ctx context.Context, how *zoidfs.Create, format uint32) func(*zoidfs.Attr) error {
	token, began := 1+rand.Uint32N(999_999_999), time.Now()
	how.Token = token
	return func(attr *zoidfs.Attr) error {
		untouched := attr.Atime.Equal(attr.Mtime) && (attr.Size == 0 || attr.IsDir()) && attr.Ctime.After(began.Add(-clockSlack))
		switch {
		case attr.Mode&syscall.S_IFMT != format:
			return syscall.EEXIST
		case attr.Atime.Nanosecond() == int(token):
			return nil
		case attr.Atime.Unix() == int64(token): // the back end's times have no room for it elsewhere
			attr.Atime = attr.Mtime
			_, _ = r.SetAttr(ctx, attr.Handle, zoidfs.SetAttr{Fields: zoidfs.SetAtime, Atime: attr.Atime}) // the file is ours either way
			return nil
		case !untouched:
			return syscall.EEXIST
		}
		// Either the node could not mark it in time, or it is a rival's. To
		// claim it would let two hold one lock file.
		return fmt.Errorf("%w, perhaps by this very call: %w", syscall.EEXIST, zoidfs.ErrUnknownOutcome)
	}
}

// Create implements [zoidfs.FS].
func (r *FS) Create(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, bool, error) {
	var ours func(*zoidfs.Attr) error // only an exclusive create has an unknown outcome
	if how.Exclusive {
		ours = r.claim(ctx, &how, syscall.S_IFREG)
	}
	var created bool
	attr, err := r.make(ctx, at, func() (attr zoidfs.Attr, err error) {
		attr, created, err = r.Client.Create(ctx, at, how)
		return attr, err
	}, ours)
	return attr, err == nil && (created || how.Exclusive), err
}

// Mkdir implements [zoidfs.FS].
func (r *FS) Mkdir(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	ours := r.claim(ctx, &how, syscall.S_IFDIR)
	return r.make(ctx, at, func() (zoidfs.Attr, error) { return r.Client.Mkdir(ctx, at, how) }, ours)
}

// Symlink implements [zoidfs.FS].
func (r *FS) Symlink(ctx context.Context, at zoidfs.Name, target string) (zoidfs.Attr, error) {
	return r.make(ctx, at, func() (zoidfs.Attr, error) { return r.Client.Symlink(ctx, at, target) }, func(attr *zoidfs.Attr) error {
		if !attr.IsSymlink() {
			return syscall.EEXIST
		}
		found, err := r.Readlink(rider.Without(ctx), attr.Handle)
		if err == nil && found != target {
			return syscall.EEXIST
		}
		return err
	})
}

// Link implements [zoidfs.FS].
func (r *FS) Link(ctx context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	return r.make(ctx, at, func() (zoidfs.Attr, error) { return r.Client.Link(ctx, h, at) }, func(attr *zoidfs.Attr) error {
		if attr.Handle != h {
			return syscall.EEXIST
		}
		return nil
	}, h)
}

type subjectKey struct{}

// WithSubject tells Remove or Rename what has just been found at the name to be
// removed or moved, which saves it a lookup.
func WithSubject(ctx context.Context, attr *zoidfs.Attr) context.Context {
	return context.WithValue(ctx, subjectKey{}, attr)
}

func (r *FS) subject(ctx context.Context, at zoidfs.Name) (*zoidfs.Attr, error) {
	if attr, ok := ctx.Value(subjectKey{}).(*zoidfs.Attr); ok {
		return attr, nil
	}
	if step := rider.PathOf(ctx).Expects(at); step != nil && step.Attr != nil {
		return step.Attr, nil
	}
	attrs, err := r.Lookup(rider.Without(ctx), at.Dir, at.Name)
	if err != nil {
		return nil, err
	}
	return &attrs[0], nil
}

// doubtSame fails if a file that was recognised by its name alone may be a successor of the one before. To
// repeat a removal or a rename would then destroy a file.
func doubtSame(found, before *zoidfs.Attr) error {
	if localhandle.Is(found.Handle) && (found.Size != before.Size || !found.Mtime.Equal(before.Mtime) || !found.Ctime.Equal(before.Ctime)) {
		return zoidfs.ErrUnknownOutcome
	}
	return nil
}

// Remove implements [zoidfs.FS].
func (r *FS) Remove(ctx context.Context, at zoidfs.Name, dir bool) (u zoidfs.Unlinked, err error) {
	victim, err := r.subject(ctx, at)
	if err != nil {
		return u, err
	}
	err = r.once(ctx, func() (err error) {
		u, err = r.Client.Remove(ctx, at, dir)
		return err
	}, func() (bool, error) {
		// It is not called gone: somebody else may have moved it away.
		found, err := r.find(ctx, at)
		u = zoidfs.Unlinked{Handle: victim.Handle}
		if found != nil && found.Handle == victim.Handle {
			return false, doubtSame(found, victim)
		}
		if found != nil && rider.PathOf(ctx).Expects(at) != nil { // it may have been there already, and have stopped the call
			return false, zoidfs.ErrUnknownOutcome
		}
		return true, err
	}, at.Dir)
	if err != nil {
		return zoidfs.Unlinked{}, err
	}
	r.Names.Unlink(at, u)
	return u, nil
}

// Rename implements [zoidfs.FS].
func (r *FS) Rename(ctx context.Context, from, to zoidfs.Name, flags zoidfs.RenameFlags) (moved zoidfs.Handle, u zoidfs.Unlinked, err error) {
	subject, err := r.subject(ctx, from)
	if err != nil {
		return moved, u, err
	}
	// A new node's file at that name may be either of the two, so it must not be taken for the old one.
	victim, byName := r.Names.At(to)
	if byName {
		r.Names.Unlink(to, zoidfs.Unlinked{Handle: victim})
	}
	r.mu.Lock()
	r.moving[&to] = subject.Handle
	r.mu.Unlock()
	err = r.once(ctx, func() (err error) {
		moved, u, err = r.Client.Rename(ctx, from, to, flags)
		return err
	}, func() (bool, error) {
		moved = subject.Handle
		if found, err := r.find(ctx, from); err != nil {
			return false, err
		} else if found != nil && found.Handle == moved {
			return false, doubtSame(found, subject)
		}
		if localhandle.Is(moved) { // it can be recognised only by its name
			r.Names.Move(moved, from, to)
		}
		if found, err := r.find(ctx, to); err != nil || found != nil && found.Handle == moved {
			return true, err
		}
		return false, zoidfs.ErrUnknownOutcome
	}, from.Dir, to.Dir)

	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.moving, &to)
	if err != nil {
		if byName && !errors.Is(err, zoidfs.ErrUnknownOutcome) && ctx.Err() == nil { // it is still there
			r.Names.Move(victim, to, to)
		}
		return zoidfs.Handle{}, zoidfs.Unlinked{}, err
	}
	r.Names.Unlink(to, u)
	r.Names.Move(moved, from, to)
	return moved, u, nil
}

// Append implements [zoidfs.FS]. If the file has grown meanwhile, the outcome
// stays unknown: equal bytes at its end could be another writer's.
func (r *FS) Append(ctx context.Context, h zoidfs.Handle, data []byte) (offset int64, err error) {
	before := int64(-1)
	r.mu.Lock()
	if p := r.pins[h]; p != nil {
		before = p.size
	}
	r.mu.Unlock()
	err = r.once(ctx, func() error {
		return r.change(ctx, h, func(ctx context.Context) (err error) {
			offset, err = r.Client.Append(ctx, h, data)
			return err
		})
	}, func() (bool, error) {
		if attr, err := r.GetAttr(ctx, h, zoidfs.Revalidate); err != nil || attr.Size != before {
			return false, zoidfs.ErrUnknownOutcome
		}
		// It may also have been truncated, and have grown back by our bytes.
		if tail := make([]byte, len(data)); before >= int64(len(data)) {
			if _, err := r.Read(ctx, h, zoidfs.At(tail, before-int64(len(tail)))); err != nil || bytes.Equal(tail, data) {
				return false, zoidfs.ErrUnknownOutcome
			}
		}
		return false, nil
	})
	if err == nil {
		r.noteSize(h, offset+int64(len(data)))
	}
	return offset, err
}

func (r *FS) noteSize(h zoidfs.Handle, size int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p := r.pins[h]; p != nil {
		p.size = size
	}
}

package recovery

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// Bounds of the directory entries that are read in search of one file.
const maxSearch, maxNearby = 200_000, 2_000

var errGone = zoidfs.Errorf(syscall.ESTALE, "stale file handle: the file was removed or replaced")

// An effort says when to look for a file beyond the names that it is known by.
type effort uint8

const (
	ifPinned effort = iota
	nearby          // it is a directory, which may have been removed a moment ago
	always          // it is a directory above a pinned file
	never           // a search is under way, and could end up waiting for itself
)

type noSearchKey struct{}

// WithoutSearch returns a context whose calls do not search for h if it is not where it was last seen.
func WithoutSearch(ctx context.Context, h zoidfs.Handle) context.Context {
	return context.WithValue(ctx, noSearchKey{}, h)
}

// A vainSearch says when and for whom a search found nothing. Another user may be allowed to see more.
type vainSearch struct {
	session uint64
	uid     uint32
}

func (r *FS) searchFor(ctx context.Context) vainSearch {
	if u := zoidfs.UserOf(ctx); u != nil {
		return vainSearch{r.Session(), u.UID}
	}
	return vainSearch{session: r.Session()}
}

// relocate makes the node know h again, by looking the file up and checking that
// it is the same.
func (r *FS) relocate(ctx context.Context, h zoidfs.Handle, search effort) error {
	if h == zoidfs.Root() {
		return nil
	}
	if ctx = rider.Without(ctx); zoidfs.UserOf(ctx) == nil {
		ctx = zoidfs.WithUser(ctx, r.userOf(h, true))
	}
	r.mu.Lock()
	p := r.pins[h]
	if ctx.Value(noSearchKey{}) == h {
		search = never
	} else if p != nil && search != never {
		if search = always; p.missing == r.searchFor(ctx) {
			search = never
		}
	}
	r.mu.Unlock()

	// A rename of our own may be moving the file between two tries.
	var tried []zoidfs.Name
	for names := r.candidates(h); !slices.Equal(names, tried); tried, names = names, r.candidates(h) {
		for _, at := range names {
			attrs, err := r.lookup(ctx, search, at.Dir, at.Name)
			if err == nil && attrs[0].Handle == h || err != nil && !isAbsent(err) {
				return err
			}
		}
	}
	switch {
	case search == ifPinned || search == never || len(tried) == 0:
		return errGone
	case search == nearby:
		return r.search(ctx, h, tried[0].Dir, maxNearby)
	case p == nil:
		return r.search(ctx, h, tried[0].Dir, maxSearch)
	}
	return r.searchOnce(ctx, h, tried[0].Dir, p)
}

func isAbsent(err error) bool {
	return errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESTALE) || errors.Is(err, syscall.ENOTDIR)
}

func (r *FS) candidates(h zoidfs.Handle) []zoidfs.Name {
	r.mu.Lock()
	defer r.mu.Unlock()
	names := r.Names.Names(h)
	for to, moved := range r.moving {
		if moved == h {
			names = append(names, *to)
		}
	}
	return names
}

// searchOnce shares one search among the calls on a pinned file, and remembers
// if it was in vain.
func (r *FS) searchOnce(ctx context.Context, h, near zoidfs.Handle, p *pin) error {
	r.mu.Lock()
	if running := p.searching; running != nil {
		r.mu.Unlock()
		select {
		case <-running:
			return nil // the call is tried again, and tells
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	p.searching = make(chan struct{})
	r.mu.Unlock()

	attempt := r.searchFor(ctx)
	err := r.search(ctx, h, near, maxSearch)

	r.mu.Lock()
	defer r.mu.Unlock()
	if errors.Is(err, errGone) {
		p.missing = attempt
	}
	close(p.searching)
	p.searching = nil
	return err
}

// search lists the tree around near, and then around each directory above it,
// until it has seen h. Listing a file teaches the node its handle.
func (r *FS) search(ctx context.Context, h, near zoidfs.Handle, budget int) error {
	seen := map[zoidfs.Handle]bool{}
	for {
		for queue := []zoidfs.Handle{near}; len(queue) > 0 && budget > 0; queue = queue[1:] {
			if seen[queue[0]] {
				continue
			}
			seen[queue[0]] = true
			found, err := r.scan(ctx, queue[0], &budget, func(attr *zoidfs.Attr) bool {
				if attr.IsDir() && attr.Nlink > 0 { // without attributes it cannot be listed
					queue = append(queue, attr.Handle)
				}
				return attr.Handle == h
			})
			if found || err != nil && !isAbsent(err) && !errors.Is(err, syscall.EACCES) {
				return err
			}
		}
		if near == zoidfs.Root() {
			return errGone
		}
		names := r.Names.Names(near)
		if near = zoidfs.Root(); len(names) > 0 {
			near = names[0].Dir
		}
	}
}

func (r *FS) scan(ctx context.Context, dir zoidfs.Handle, budget *int, match func(*zoidfs.Attr) bool) (bool, error) {
	for cookie := uint64(0); *budget > 0; {
		var entries []zoidfs.DirEntry
		var end bool
		err := r.retrySearching(ctx, never, func() (err error) {
			entries, end, err = r.Client.ReadDir(ctx, dir, cookie, zoidfs.MaxDirEntries)
			return err
		}, dir)
		*budget -= len(entries) + 1
		for i := range entries {
			e := &entries[i]
			found := match(&e.Attr)
			if found || e.Attr.IsDir() {
				r.Names.Learn(zoidfs.Name{Dir: dir, Name: e.Name}, &e.Attr)
			}
			if found {
				return true, nil
			}
			cookie = e.Cookie
		}
		if end || err != nil {
			return false, err
		}
	}
	return false, nil
}

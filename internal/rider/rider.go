// Package rider joins calls that always go together into one request. The extra work rides in the context of
// an ordinary call, so it passes through the layers of a client to the connection. The I/O node does it
// with the ordinary calls of its own layers.
package rider

import (
	"context"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// MaxSteps bounds the steps of a Path.
const MaxSteps = 64

// MaxHead is the size of the largest file whose bytes come with its opening. It leaves such a request within
// the credit that a connection always has.
const MaxHead = 48 << 10

// ErrChanged says that a call has done nothing, because its Path is not as expected or because the I/O node takes
// no riders. Its errno is one that no file system gives, so no layer tries the call again.
var ErrChanged = zoidfs.Errorf(syscall.EREMCHG, "the path has changed")

// A Step says which file is expected at a name.
type Step struct {
	At   zoidfs.Name
	Attr *zoidfs.Attr // nil if the name is expected to be free; only the handle is compared
}

// A Path has the I/O node look names up, as the caller, before it makes a call on a name, a GetAttr or a Readlink.
type Path struct {
	Steps []Step

	// Dirs is filled in by a call that has changed a name. It may hold the attributes of the directories among
	// the steps, followed by those that the call's own directories have after the change.
	Dirs []zoidfs.Attr
}

// Expects returns the step for a name, or nil. The path may be nil.
func (p *Path) Expects(at zoidfs.Name) *Step {
	for i := 0; p != nil && i < len(p.Steps); i++ {
		if p.Steps[i].At == at {
			return &p.Steps[i]
		}
	}
	return nil
}

// A Walk has a Lookup return what it has found before a name that fails, and perhaps open the last file.
type Walk struct {
	// Open, unless 0, is the check of a GetAttr to be made on the last file if that is a regular one.
	Open zoidfs.Check
	// Room is for the file's bytes, if they all fit.
	Room []byte

	// The Lookup fills in the rest.
	Stop   error  // why the name after those that were found has failed, if it has
	Opened bool   // the last attributes are those of that GetAttr
	Head   []byte // the part of Room that has been read
}

type (
	pathKey struct{}
	walkKey struct{}
)

// WithPath returns a context whose calls check p, which may be nil.
func WithPath(ctx context.Context, p *Path) context.Context {
	return context.WithValue(ctx, pathKey{}, p)
}

// PathOf returns the Path in a context, or nil.
func PathOf(ctx context.Context) *Path {
	p, _ := ctx.Value(pathKey{}).(*Path)
	return p
}

// WithWalk returns a context whose Lookup does what w asks.
func WithWalk(ctx context.Context, w *Walk) context.Context {
	return context.WithValue(ctx, walkKey{}, w)
}

// WalkOf returns the Walk in a context, or nil.
func WalkOf(ctx context.Context) *Walk {
	w, _ := ctx.Value(walkKey{}).(*Walk)
	return w
}

// Without returns a context for the calls that a layer makes on its own account, which carry neither.
func Without(ctx context.Context) context.Context { return WithWalk(WithPath(ctx, nil), nil) }

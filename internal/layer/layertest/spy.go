package layertest

import (
	"crypto/sha256"
	"slices"
	"sync"
	"syscall"

	"github.com/iofwd/iofwd/internal/layer"
	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Spy is an FS that stores nothing and records the calls that reach it. Every name exists in every directory.
type Spy struct {
	// Issuer goes into the handles, so that two spies can play two I/O nodes with handles of their own.
	Issuer localhandle.Issuer
	// Answer, if set, gives each call its error.
	Answer func(Seen) error

	mu    sync.Mutex
	seen  []Seen
	stale map[zoidfs.Handle]bool
}

var _ layer.Full = (*Spy)(nil)

// Seen is a call that has reached a spy.
type Seen struct {
	Name    string
	Handles []zoidfs.Handle
	Check   zoidfs.Check // of a GetAttr
}

// newFile is the handle of whatever a call creates.
var newFile = zoidfs.Handle{1}

// Handle returns the spy's handle for the file with a name.
func (s *Spy) Handle(name string) zoidfs.Handle {
	return localhandle.Make(sha256.Sum256([]byte(name)), s.Issuer, syscall.S_IFREG)
}

// Seen returns the calls of one method that have arrived.
func (s *Spy) Seen(name string) []Seen {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.seen), func(call Seen) bool { return call.Name != name })
}

// Forget makes calls on each of the handles fail with ESTALE until that file is looked up again.
func (s *Spy) Forget(handles ...zoidfs.Handle) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stale = map[zoidfs.Handle]bool{}
	for _, h := range handles {
		s.stale[h] = true
	}
}

// teach returns the handle of a name that has been looked up, which is then no longer stale.
func (s *Spy) teach(name string) zoidfs.Handle {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.Handle(name)
	delete(s.stale, h)
	return h
}

func (s *Spy) see(name string, handles ...zoidfs.Handle) error {
	return s.record(Seen{Name: name, Handles: slices.Clone(handles)})
}

func (s *Spy) record(call Seen) (err error) {
	if s.Answer != nil {
		err = s.Answer(call)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen = append(s.seen, call)
	if slices.ContainsFunc(call.Handles, func(h zoidfs.Handle) bool { return s.stale[h] }) {
		return syscall.ESTALE
	}
	return err
}

func attrOf(h zoidfs.Handle) zoidfs.Attr {
	return zoidfs.Attr{Handle: h, Mode: syscall.S_IFREG | 0o600, Nlink: 1}
}

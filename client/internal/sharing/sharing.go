// Package sharing is the compute node's side of files that ranks share: it claims them at their homes, answers
// recalls, and leads the cache's calls on a shared file to its home. docs/sharing.md has the rules. It also marks the calls
// on a file that is to be mirrored.
package sharing

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// A Node is the way to the I/O nodes.
type Node interface {
	zoidfs.FS
	zoidfs.Clock
	claim.Claimer
	Assured() (session uint64, left time.Duration)
	AwaitSession(old uint64) (uint64, error)
}

// Cache is what Claims needs of the compute node's cache.
type Cache interface {
	zoidfs.FS
	WriteBack(context.Context, zoidfs.Handle) error
	Settle(context.Context, zoidfs.Handle) error
}

// Claims holds the claims of one compute node.
type Claims struct {
	holder  uint64
	serial  atomic.Uint64
	timeout time.Duration
	log     *slog.Logger
	started chan struct{} // closed once node and cache are set
	node    Node
	cache   Cache // nil for none

	life context.Context
	end  context.CancelFunc

	ticketed   atomic.Int32 // files whose calls need tickets
	unmirrored sync.Once    // for the log

	mu    sync.Mutex // comes after File.mu
	files map[zoidfs.Handle]*File
}

// New returns claims that can take notices at once, and all else after Start. A call that is told "later" for as long
// as timeout fails.
func New(timeout time.Duration, log *slog.Logger) *Claims {
	c := &Claims{holder: rand.Uint64() | 1, timeout: timeout, log: log, started: make(chan struct{}), files: map[zoidfs.Handle]*File{}}
	c.life, c.end = context.WithCancel(context.Background())
	return c
}

// Start sets the node, and the cache if there is one. That must stand on c.Router(node).
func (c *Claims) Start(node Node, cache Cache) {
	c.node, c.cache = node, cache
	close(c.started)
	session, _ := node.Assured()
	go c.recallAfterEachLoss(session)
}

// Close ends the work in the background. The claims end with the session.
func (c *Claims) Close() { c.end() }

// Open returns a file's record, for one opening. That must call Close.
func (c *Claims) Open(h zoidfs.Handle) *File {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.files[h]
	if f == nil {
		f = &File{claims: c, handle: h}
		c.files[h] = f
	}
	f.users++
	return f
}

// Close undoes Open.
func (f *File) Close() {
	c := f.claims
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.users--; f.users == 0 {
		delete(c.files, f.handle)
		if f.mirroring.on { // nobody is left to change it
			c.ticketed.Add(-1)
		}
	}
}

// Find returns the record of a file that is open, or nil.
func (c *Claims) Find(h zoidfs.Handle) *File {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.files[h]
}

// Notice is [forward.ClientOptions.OnNotice]. It answers a recall even of a claim that it does not know, since a
// late request can leave one behind.
func (c *Claims) Notice(n forward.Notice) {
	if n.Topic != claim.Recall || len(n.Args) != 2 || uint64(n.Args[0]) != c.holder {
		return
	}
	f := c.Open(n.Handle)
	defer f.Close()
	f.mu.Lock()
	defer f.mu.Unlock()
	if uint64(n.Args[1]) >= f.askedAs || f.grant.Mode == claim.Idle && !f.changing {
		f.known = true
		f.recall()
	}
}

// recallAfterEachLoss reports each grant to the node of a new session, and gives it up.
func (c *Claims) recallAfterEachLoss(session uint64) {
	for {
		var err error
		if session, err = c.node.AwaitSession(session); err != nil {
			return
		}
		c.mu.Lock()
		var files []*File
		for _, f := range c.files {
			f.users++
			files = append(files, f)
		}
		c.mu.Unlock()
		for _, f := range files {
			f.reportAfterLoss(session)
			f.Close()
		}
	}
}

// persist is [claim.Persist] for at most the timeout.
func (c *Claims) persist(ctx context.Context, call func() error) error {
	var since time.Time
	return claim.Persist(ctx, func() error {
		err := call()
		switch {
		case !claim.IsLater(err):
		case since.IsZero():
			since = time.Now()
		case time.Since(since) > c.timeout:
			return fmt.Errorf("%w: a file that ranks use was held up for %v (%s)", zoidfs.ErrUnreachable, c.timeout, err.Error())
		}
		return err
	})
}

// top returns the cache, or the node if there is none.
func (c *Claims) top() zoidfs.FS {
	if c.cache != nil {
		return c.cache
	}
	return c.node
}

package forward

import (
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// A request holds the arguments of any call.
type request struct {
	op       op
	features featureSet // of the connection; they decide which fields are sent

	handle zoidfs.Handle
	at, to zoidfs.Name
	names  []string
	files  []zoidfs.Handle
	io     zoidfs.IO // without Data, which is the payload
	after  uint64    // the id of the piece of the same write that comes before, or 0
	span   zoidfs.Span
	extent zoidfs.Extent
	set    zoidfs.SetAttr
	how    zoidfs.Create
	lock   zoidfs.Lock
	target string
	size   int64
	cookie uint64
	limit  uint32 // of entries, or of the bytes that answer a message or a call on extended attributes
	check  zoidfs.Check
	flags  zoidfs.RenameFlags
	isDir  bool

	source   zoidfs.Handle // of a copy
	offset   int64
	allocate zoidfs.AllocateFlags
	data     bool // it seeks data rather than a hole

	xattr, value string // the name and the value of an extended attribute
	xattrFlags   zoidfs.XAttrFlags

	user    zoidfs.User
	hasUser bool

	hold  uint64 // see hold.go
	letGo []uint64

	riders

	claim  claim.Request // a call that takes a ticket has only that
	retake bool

	verb uint8
	args []int64
	news fault
}

// reset empties r, keeping its storage for extents and groups.
func (r *request) reset(o op) {
	*r = request{op: o, io: zoidfs.IO{Extents: r.io.Extents[:0]}, user: zoidfs.User{Groups: r.user.Groups[:0]}}
}

// length returns the bytes in the extents, or more than maxPayload if they are
// too many or make no sense.
func (r *request) length() int {
	var n int64
	for _, e := range r.io.Extents {
		if e.Length < 0 || e.Length > maxPayload-n {
			return maxPayload + 1
		}
		n += e.Length
	}
	return int(n)
}

// maxEntries returns the most entries in the reply to a readdir.
func (r *request) maxEntries() int { return int(min(r.limit, zoidfs.MaxDirEntries)) }

func (r *request) fields(c *codec) {
	d := r.op.definition()
	if d.arguments != nil {
		d.arguments(c, r)
	}
	if c.reading {
		r.hasUser = c.count > 0
	}
	if !r.hasUser { // only a member of a group names none, and it has no features
		return
	}
	c.record(func() {
		unsigned(c, &r.user.UID)
		unsigned(c, &r.user.GID)
		list(c, &r.user.Groups, zoidfs.MaxGroups, "groups", unsigned)
	})
	for feature := featureSet(1); feature <= r.features; feature <<= 1 {
		switch {
		case !r.features.has(feature):
		case feature == featureHolds && r.op.carriesHolds():
			unsigned(c, &r.hold)
			list(c, &r.letGo, maxLetGo, "holds", unsigned)
		case feature == featureRiders:
			c.riders(r)
		case feature == featureSharing:
			c.sharing(r)
		case d.addedArguments != nil:
			d.addedArguments(c, r, feature)
		}
	}
}

// A reply holds the results of any call.
type reply struct {
	op       op
	fault    fault
	attr     zoidfs.Attr
	attrs    []zoidfs.Attr
	entries  []zoidfs.DirEntry
	receipt  zoidfs.Receipt
	receipts []zoidfs.Receipt
	moved    zoidfs.Handle
	unlinked zoidfs.Unlinked
	statFS   zoidfs.StatFS
	lock     zoidfs.Lock
	text     string
	offset   int64
	flag     bool // created, or at the end of the directory
	results  []int64
	answer   claim.Answer
	payload  int // its size, which the prefix gives

	// These answer riders, and are sent only if they are set.
	dirs   []zoidfs.Attr
	stop   fault
	opened bool
}

func (r *reply) fields(c *codec) {
	c.fault(&r.fault)
	d := r.op.definition()
	if r.fault.code != 0 {
		return
	}
	if d.results != nil {
		d.results(c, r)
	}
	if d.checksPath && (c.reading || len(r.dirs) > 0 || r.stop.code != 0 || r.opened) {
		list(c, &r.dirs, rider.MaxSteps+2, "directories", (*codec).attr)
		c.fault(&r.stop)
		c.flag(&r.opened)
	}
}

func (c *codec) fault(f *fault) {
	unsigned(c, &f.code)
	c.text(&f.text)
}

func (c *codec) handle(h *zoidfs.Handle) { c.fixed(h[:]) }

func (c *codec) name(n *zoidfs.Name) {
	c.handle(&n.Dir)
	c.text(&n.Name)
}

func (c *codec) extent(e *zoidfs.Extent) {
	c.record(func() {
		c.signed(&e.Offset)
		c.signed(&e.Length)
	})
}

func (c *codec) span(s *zoidfs.Span) {
	unsigned(c, &s.Verifier)
	unsigned(c, &s.First)
	unsigned(c, &s.Last)
}

func (c *codec) receipt(r *zoidfs.Receipt) {
	c.record(func() {
		c.span(&r.Span)
		unsigned(c, &r.Stable)
		unsigned(c, &r.Failed)
	})
}

func (c *codec) attr(a *zoidfs.Attr) {
	c.record(func() {
		c.handle(&a.Handle)
		unsigned(c, &a.Ino)
		unsigned(c, &a.Mode)
		unsigned(c, &a.Nlink)
		unsigned(c, &a.UID)
		unsigned(c, &a.GID)
		c.signed(&a.Size)
		c.signed(&a.Blocks)
		c.time(&a.Atime)
		c.time(&a.Mtime)
		c.time(&a.Ctime)
		unsigned(c, &a.Version)
		if c.reading || a.NoACL {
			c.flag(&a.NoACL)
		}
	})
}

func (c *codec) entry(e *zoidfs.DirEntry) {
	c.record(func() {
		c.text(&e.Name)
		unsigned(c, &e.Cookie)
		c.attr(&e.Attr)
	})
}

func (c *codec) lock(l *zoidfs.Lock) {
	c.record(func() {
		unsigned(c, &l.Type)
		unsigned(c, &l.Owner)
		c.signed(&l.Offset)
		c.signed(&l.Length)
		c.flag(&l.Test)
		c.flag(&l.Flock)
	})
}

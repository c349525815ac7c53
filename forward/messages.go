package forward

import "github.com/iofwd/iofwd/zoidfs"

// An op is the call that a request makes. Ops are only ever appended.
type op uint8

const (
	opNull op = iota
	opGetAttr
	opSetAttr
	opLookup
	opReadlink
	opRead
	opWrite
	opCommit
	opCreate
	opRemove
	opRename
	opLink
	opSymlink
	opMkdir
	opReadDir
	opResize
	opStatFS
	opAppend
	opLock
	opStatus
	opDrain
	opMessage
	opEvict
)

var opNames = [...]string{
	"null", "getattr", "setattr", "lookup", "readlink", "read", "write", "commit", "create", "remove", "rename", "link",
	"symlink", "mkdir", "readdir", "resize", "statfs", "append", "lock", "status", "drain", "message", "evict",
}

func (o op) String() string {
	if int(o) < len(opNames) {
		return opNames[o]
	}
	return "unknown"
}

// mutates reports whether doing the call late or twice could matter.
func (o op) mutates() bool {
	switch o {
	case opSetAttr, opWrite, opCreate, opRemove, opRename, opLink, opSymlink, opMkdir, opResize, opAppend, opLock:
		return true
	default:
		return false
	}
}

// A request holds the arguments of any call.
type request struct {
	op     op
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
	limit  uint32 // of entries, or of the bytes that answer a message
	check  zoidfs.Check
	flags  zoidfs.RenameFlags
	isDir  bool

	user    zoidfs.User
	hasUser bool

	hold  uint64 // see hold.go
	letGo []uint64

	verb uint8
	args []int64
	news fault
}

// reset empties r, keeping its storage for extents and groups.
func (r *request) reset(o op) {
	*r = request{op: o, io: zoidfs.IO{Extents: r.io.Extents[:0]}, user: zoidfs.User{Groups: r.user.Groups[:0]}}
}

// repeatable reports whether doing the call twice gives what doing it once
// would, so that it can be sent to a node that knows nothing of the first time.
func (r *request) repeatable() bool {
	switch r.op {
	case opCreate:
		return !r.how.Exclusive
	case opRemove, opRename, opLink, opSymlink, opMkdir, opAppend:
		return false
	default:
		return true
	}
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

// room returns the most bytes in the payload of the reply.
func (r *request) room() int {
	switch r.op {
	case opRead:
		return r.length()
	case opMessage:
		return int(min(r.limit, maxPayload+1))
	default:
		return 0
	}
}

// cost returns the credit that the request takes until it is answered: a bound
// on the server's memory for it and for its reply.
func (r *request) cost(header, payload int) int {
	const overhead, perAttr, perReceipt, perExtent, perArg = 2048, 192, 128, 16, 8
	cost := overhead + header + payload + perExtent*len(r.io.Extents) + perArg*len(r.args) + r.room()
	switch r.op {
	case opNull:
		cost += perReceipt * len(r.files)
	case opLookup:
		cost += perAttr * len(r.names)
	case opReadDir:
		cost += (perAttr + zoidfs.MaxName) * int(min(r.limit, zoidfs.MaxDirEntries))
	case opReadlink:
		cost += zoidfs.MaxTarget
	case opStatus:
		cost += maxStatus
	default:
	}
	return cost
}

func (r *request) fields(c *codec) {
	switch r.op {
	case opNull:
		list(c, &r.files, maxPolled, "handles", (*codec).handle)
	case opGetAttr:
		c.handle(&r.handle)
		unsigned(c, &r.check)
	case opSetAttr:
		c.handle(&r.handle)
		unsigned(c, &r.set.Fields)
		unsigned(c, &r.set.Mode)
		unsigned(c, &r.set.UID)
		unsigned(c, &r.set.GID)
		c.time(&r.set.Atime)
		c.time(&r.set.Mtime)
	case opLookup:
		c.handle(&r.handle)
		list(c, &r.names, zoidfs.MaxWalk, "names", (*codec).text)
	case opReadlink, opStatFS, opAppend:
		c.handle(&r.handle)
	case opRead, opWrite:
		c.handle(&r.handle)
		list(c, &r.io.Extents, maxExtents, "extents", (*codec).extent)
		if r.op == opRead {
			unsigned(c, &r.io.Reader)
			c.signed(&r.io.Hint.Stride)
			c.signed(&r.io.Hint.Phase)
			c.signed(&r.io.Hint.Length)
		}
	case opCommit:
		c.handle(&r.handle)
		c.span(&r.span)
	case opCreate, opMkdir:
		c.name(&r.at)
		unsigned(c, &r.how.Mode)
		c.flag(&r.how.Exclusive)
		unsigned(c, &r.how.Token)
	case opRemove:
		c.name(&r.at)
		c.flag(&r.isDir)
	case opRename:
		c.name(&r.at)
		c.name(&r.to)
		unsigned(c, &r.flags)
	case opLink:
		c.handle(&r.handle)
		c.name(&r.at)
	case opSymlink:
		c.name(&r.at)
		c.text(&r.target)
	case opReadDir:
		c.handle(&r.handle)
		unsigned(c, &r.cookie)
		unsigned(c, &r.limit)
	case opResize:
		c.handle(&r.handle)
		c.signed(&r.size)
	case opLock:
		c.handle(&r.handle)
		c.lock(&r.lock)
	case opEvict:
		c.handle(&r.handle)
		c.extent(&r.extent)
	case opMessage:
		unsigned(c, &r.verb)
		list(c, &r.args, maxArgs, "arguments", (*codec).signed)
		unsigned(c, &r.limit)
		c.fault(&r.news)
	case opStatus, opDrain:
	}
	if c.reading {
		r.hasUser = c.count > 0
	}
	if r.hasUser {
		c.record(func() {
			unsigned(c, &r.user.UID)
			unsigned(c, &r.user.GID)
			list(c, &r.user.Groups, zoidfs.MaxGroups, "groups", unsigned)
		})
	}
	// These come after the user, where a server that does not know them skips them.
	if r.hasUser && r.op == opWrite {
		c.nanos(&r.io.Time)
		unsigned(c, &r.after)
	}
	if r.hasUser && r.op.carriesHolds() && (c.reading || r.hold != 0 || len(r.letGo) > 0) {
		unsigned(c, &r.hold)
		list(c, &r.letGo, maxLetGo, "holds", unsigned)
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
	payload  int // its size, which the prefix gives
}

func (r *reply) fields(c *codec) {
	if c.fault(&r.fault); r.fault.code != 0 {
		return
	}
	switch r.op {
	case opNull:
		list(c, &r.receipts, maxPolled, "receipts", (*codec).receipt)
	case opGetAttr, opSetAttr, opLink, opSymlink, opMkdir:
		c.attr(&r.attr)
	case opLookup:
		list(c, &r.attrs, zoidfs.MaxWalk, "attributes", (*codec).attr)
	case opReadlink, opStatus:
		c.text(&r.text)
	case opWrite:
		c.receipt(&r.receipt)
	case opCreate:
		c.attr(&r.attr)
		c.flag(&r.flag)
	case opRemove, opRename:
		c.handle(&r.unlinked.Handle)
		c.flag(&r.unlinked.Gone)
		if r.op == opRename {
			c.handle(&r.moved)
		}
	case opReadDir:
		list(c, &r.entries, zoidfs.MaxDirEntries, "entries", (*codec).entry)
		c.flag(&r.flag)
	case opStatFS:
		unsigned(c, &r.statFS.Bytes)
		unsigned(c, &r.statFS.FreeBytes)
		unsigned(c, &r.statFS.AvailBytes)
		unsigned(c, &r.statFS.Files)
		unsigned(c, &r.statFS.FreeFiles)
		c.signed(&r.statFS.Stripe)
	case opAppend:
		c.signed(&r.offset)
	case opLock:
		c.lock(&r.lock)
	case opMessage:
		list(c, &r.results, MaxResults, "results", (*codec).signed)
	case opRead, opCommit, opResize, opDrain, opEvict:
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

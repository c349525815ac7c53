package collective

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/internal/paths"
	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/localhandle"
	"github.com/iofwd/iofwd/zoidfs"
)

// Defaults and bounds of Options.
const (
	defaultBlock  = 1 << 20
	maxBlock      = 1 << 30
	defaultBuffer = 64 << 10
)

// A Placement decides which member caches a block.
type Placement uint8

// The placements.
const (
	// RoundRobin deals the blocks to the aggregators in turn.
	RoundRobin Placement = iota
	// FirstTouch leaves a block with the member that uses it first, until another has used
	// it twice in a row. A directory says where it is. Blocks have at most 1 MiB, none is
	// prefetched, and independent writes are not buffered.
	FirstTouch
)

// Options tune a file. All members must give the same. The zero Options are the
// defaults.
type Options struct {
	Placement Placement

	// Aggregators is how many members hold blocks under RoundRobin, spread evenly over the
	// ranks. By default all do.
	Aggregators int

	// Keepers is how many members share the directory and its locks. By default all do.
	Keepers int

	// Block is the unit of placing and of locking. By default it is the block of the
	// members' caches, of which it should be a multiple.
	Block int64

	// Buffer is the size of the two buffers for each aggregator in which small
	// independent writes collect: 64 KiB by default, and at most 1 MiB. If it is
	// negative, every write, collective ones too, waits for its aggregators.
	Buffer int

	// Umask is applied to a new file besides the process's own, by a member that acts for another process.
	Umask fs.FileMode

	// Close is what closing the file waits for. The members may differ in it.
	Close Closing
}

func (o Options) check(flag int) error {
	switch {
	case o.Placement > FirstTouch:
		return invalid("there is no placement %d", o.Placement)
	case o.Close > CloseMirrored:
		return invalid("there is no way of closing %d", o.Close)
	case o.Aggregators < 0 || o.Keepers < 0:
		return invalid("a file cannot have %d aggregators and %d keepers", o.Aggregators, o.Keepers)
	case o.Placement == FirstTouch && o.Block > zoidfs.MaxEvict:
		return invalid("under first-touch placement a block has at most %d bytes, not %d", zoidfs.MaxEvict, o.Block)
	case o.Block < 0 || o.Block > maxBlock:
		return invalid("a block has at most %d bytes, not %d", maxBlock, o.Block)
	case o.Buffer > forward.MaxData:
		return invalid("a buffer has at most %d bytes, not %d", forward.MaxData, o.Buffer)
	case flag&(os.O_APPEND|syscall.O_DSYNC) != 0:
		return invalid("a group cannot open a file with O_APPEND or O_SYNC")
	case flag&unix.O_TMPFILE == unix.O_TMPFILE:
		return invalid("a group cannot open a file with O_TMPFILE")
	}
	return nil
}

func invalid(format string, args ...any) error { return zoidfs.Errorf(syscall.EINVAL, format, args...) }

// Open is collective. It opens a file with the flags of [os.OpenFile], each member
// through its own client. Member 0 creates or truncates it for all.
func (g *Group) Open(c *client.Client, name string, flag int, perm fs.FileMode, opts Options) (*File, error) {
	f := &File{group: g.inner(), stack: (*stack.Stack)(c), name: name, flag: flag, closing: opts.Close}
	f.behind.file, f.suspects.file = f, f
	f.received.init()
	f.directory.file, f.directory.entries = f, map[int64]*entry{}
	f.channel = f.group.Open((*service)(f))
	if err := f.open(paths.Creation(perm).WithUmask(uint32(opts.Umask)), opts); err != nil {
		f.release()
		return nil, f.named("open", err)
	}
	return f, nil
}

func (f *File) open(how zoidfs.Create, opts Options) error {
	g, main := f.group, f.group.Main()
	settings := []int64{int64(f.flag), int64(opts.Placement), int64(opts.Aggregators), int64(opts.Keepers), opts.Block, int64(opts.Buffer)}
	if err := main.Agree("Open", settings, opts.check(f.flag), "the members give different flags or options"); err != nil {
		return err
	}
	var err error
	if g.Rank() == 0 {
		err = f.openHere(f.flag, how)
	}
	cacheBlock, err := f.agreeOnCaches(err)
	if err != nil {
		return err
	}
	if g.Rank() > 0 {
		err = f.openHere(f.flag&^(os.O_CREATE|os.O_EXCL|os.O_TRUNC), how)
	}
	f.layout = layout{
		block: cmp.Or(opts.Block, cacheBlock, defaultBlock), members: g.Size(),
		aggregators: min(cmp.Or(opts.Aggregators, g.Size()), g.Size()), keepers: min(cmp.Or(opts.Keepers, g.Size()), g.Size()),
	}
	if opts.Placement == FirstTouch && !f.alone() {
		f.home, f.layout.block = f.newHome(), min(f.layout.block, zoidfs.MaxEvict)
	}
	f.staging = opts.Buffer >= 0 && !f.alone() && f.mode() != os.O_RDONLY
	f.behind.init(cmp.Or(opts.Buffer, defaultBuffer))
	f.suspects.init()

	identity := make([]int64, len(zoidfs.Handle{})/8)
	if err == nil {
		f.applyMirroring()
		h := f.local.Handle()
		if localhandle.Is(h) { // members on other I/O nodes have other handles for the file
			h = sha256.Sum256([]byte(f.stack.Path(h)))
		}
		_, err = binary.Decode(h[:], binary.BigEndian, identity)
		f.ready.Store(true)
	}
	if err := main.Agree("Open", identity, err, "the members have opened different files"); err != nil {
		return err
	}
	return f.agreeOnSize("Open", 0, nil)
}

func (f *File) openHere(flag int, how zoidfs.Create) (err error) {
	local, isDir, err := paths.Open(f.group.Context(), f.stack, f.name, flag, how)
	if err != nil {
		return err
	}
	if f.local = local; isDir {
		return syscall.EISDIR
	}
	return nil
}

// A layout deals blocks to aggregators, and their locks to keepers.
type layout struct {
	block                         int64
	members, aggregators, keepers int
}

// deal returns the member that has a block, if so many of them take turns.
func (l layout) deal(block int64, among int) int { return int(block%int64(among)) * l.members / among }

func (l layout) has(block int64) bool { return block >= 0 && block <= zoidfs.MaxSize/l.block }

func (l layout) owner(block int64) int { return l.deal(block, l.aggregators) }

func (l layout) aggregates(member int) bool {
	return l.owner(int64((member*l.aggregators+l.members-1)/l.members)) == member
}

func (l layout) keeper(block int64) int { return l.deal(block, l.keepers) }

// hint returns the assignment of the member that has the block at an offset, along which both
// cache levels prefetch.
func (f *File) hint(offset int64) zoidfs.Hint {
	l := f.layout
	stride := int64(l.aggregators) * l.block
	switch {
	case f.alone():
		return zoidfs.Hint{} // it is no news that all blocks are ours
	case f.firstTouch():
		stride = 1 << 39 / l.block * l.block // so far that nothing is prefetched: the next may be another's
	}
	return zoidfs.Hint{Stride: stride, Phase: offset / l.block * l.block % stride, Length: l.block}
}

package collective

import (
	"cmp"
	"errors"
	"hash/fnv"
	"maps"
	"slices"
	"sync"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	// maxMigrations is how many blocks may be on their way to one member.
	maxMigrations = 16
	// gatherBytes is the length of the runs that are gathered at close.
	gatherBytes = 4 << 20
	// maxGathered bounds the blocks that one member gathers.
	maxGathered = 1 << 18
)

// home is the blocks that a member owns under first-touch placement. Owning one is apart
// from having it in the cache, which evicts by itself and fetches again when need be.
type home struct {
	// staying is read-locked while a block is used without a lock from the directory.
	staying sync.RWMutex

	mu       sync.Mutex
	lastUser map[int64]int             // by block
	gathered map[int64]map[int][]int64 // others' dirty blocks at close, by run and by owner
	listed   int                       // how many

	session  uint64 // with the I/O node, when the file was opened
	arriving chan struct{}
	leaving  sync.WaitGroup
}

func (f *File) firstTouch() bool { return f.home != nil }

func (f *File) newHome() *home {
	_, session := f.stack.Node()
	return &home{lastUser: map[int64]int{}, gathered: map[int64]map[int][]int64{}, session: session, arriving: make(chan struct{}, maxMigrations)}
}

func (f *File) extentOf(block int64) zoidfs.Extent {
	return zoidfs.Extent{Offset: block * f.layout.block, Length: f.layout.block}
}

// settleHere notes a use of a block by this member, which holds its lock.
func (f *File) settleHere(block int64, owner int) {
	if h := f.home; h != nil && owner == f.group.Rank() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.lastUser[block] = owner
	}
}

// atHome moves the parts of a block without asking the directory, if it may.
func (f *File) atHome(verb uint8, block int64, parts []Access, atomic bool) (done bool, err error) {
	h := f.home
	if atomic || h == nil {
		return false, nil
	}
	h.staying.RLock()
	defer h.staying.RUnlock()
	h.mu.Lock()
	if _, done = h.lastUser[block]; done {
		h.lastUser[block] = f.group.Rank()
	}
	h.mu.Unlock()
	if done {
		err = f.moveHere(verb, parts, false)
	}
	return done, err
}

// visited notes another member's request, and returns the blocks that it has now used twice in a row.
func (f *File) visited(from int, accesses []Access) (wanted []int64) {
	h, previous := f.home, int64(-1)
	if h == nil {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for i := range accesses {
		a := &accesses[i]
		if len(a.Data) == 0 {
			continue
		}
		if block := a.View.Offset(a.Position) / f.layout.block; block != previous {
			if user, known := h.lastUser[block]; known && user == from && len(wanted) < forward.MaxResults {
				wanted = append(wanted, block)
			}
			h.lastUser[block], previous = from, block
		}
	}
	return wanted
}

// pset returns a number that is the same on two members only if they have had the same I/O
// node since the file was opened. It is 0 if that is in doubt.
func (f *File) pset() int64 {
	name, session := f.stack.Node()
	if name == "" || session != f.home.session {
		return 0
	}
	hash := fnv.New64a()
	hash.Write([]byte(name))
	return int64(hash.Sum64())
}

// evictBelow clears this member's I/O node of a block that moves to or from another pset.
func (f *File) evictBelow(block, otherPset int64) error {
	if otherPset != 0 && otherPset == f.pset() {
		return nil
	}
	return f.local.EvictBelow(f.group.Context(), f.extentOf(block))
}

// migrate brings a block here. A failure may have cost dirty bytes, so it stays for Sync.
func (f *File) migrate(block int64) {
	if !f.layout.has(block) {
		return
	}
	locks, moved := lockSet{file: f}, false
	owner, err := locks.take(block, true)
	if err == nil && owner != f.group.Rank() {
		moved, err = f.fetch(block, owner)
	}
	f.behind.fail(cmp.Or(err, locks.release(moved)))
}

// fetch has the owner of a block give it up. The block may have moved even if it fails.
func (f *File) fetch(block int64, owner int) (moved bool, err error) {
	f.home.arriving <- struct{}{}
	defer func() { <-f.home.arriving }()
	tag := f.tags.Add(1)
	if err := f.channel.Send(owner, &forward.Message{Verb: verbYield, Args: []int64{block, tag, f.pset()}}); err != nil {
		return false, err
	}
	l, err := f.channel.Await(owner, tag)
	if err != nil || len(l.Args) == 0 {
		return false, cmp.Or(err, l.Err)
	}
	got, err := unpack(l.Args[1:], l.Data)
	if err == nil {
		// What this pset has of the block is from before it was last here.
		err = cmp.Or(f.evictBelow(block, l.Args[0]), f.local.Adopt(f.group.Context(), f.extentOf(block), &got))
	}
	f.counters.migrations.Add(1)
	f.settleHere(block, f.group.Rank())
	return true, cmp.Or(err, l.Err)
}

// leave takes a block from those at home, and reports whether it was one.
func (h *home) leave(block int64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	_, here := h.lastUser[block]
	delete(h.lastUser, block)
	return here
}

// yield gives a block to a member that holds its exclusive lock, by mail. The letter is
// empty if the block stays.
func (f *File) yield(from int, m *forward.Message) error {
	if len(m.Args) < 3 || f.home == nil || !f.layout.has(m.Args[0]) || !f.home.leave(m.Args[0]) {
		return group.ErrMalformed
	}
	h, block, tag, pset := f.home, m.Args[0], m.Args[1], m.Args[2]
	h.leaving.Go(func() {
		h.staying.Lock()
		h.staying.Unlock() //nolint:staticcheck // it waits for those who found the block at home

		var l group.Letter
		got, err := f.local.Yield(f.group.Context(), f.extentOf(block), maxExtents)
		if err == nil {
			l.Err = f.evictBelow(block, pset)
			l.Args, l.Data = pack(f.pset(), &got)
		} else if f.settleHere(block, f.group.Rank()); !errors.Is(err, ioncache.ErrScattered) {
			l.Err = err
		}
		_ = f.channel.Post(from, tag, l) // if that fails, so has the group
	})
	return nil
}

// pack lists the pset, the number of clean extents, and then those and the dirty ones.
func pack(pset int64, got *ioncache.Handover) (args []int64, data []byte) {
	args = []int64{pset, int64(len(got.Clean.Extents))}
	for _, e := range slices.Concat(got.Clean.Extents, got.Dirty.Extents) {
		args = append(args, e.Offset, e.Length)
	}
	return args, slices.Concat(slices.Concat(got.Clean.Data, got.Dirty.Data)...)
}

func unpack(args []int64, data []byte) (got ioncache.Handover, _ error) {
	for i := 1; i+1 < len(args); i += 2 {
		io, e := &got.Clean, zoidfs.Extent{Offset: args[i], Length: args[i+1]}
		if int64(i/2) >= args[0] {
			io = &got.Dirty
		}
		if e.Length < 0 || e.Length > int64(len(data)) {
			return ioncache.Handover{}, group.ErrMalformed
		}
		io.Extents, io.Data, data = append(io.Extents, e), append(io.Data, data[:e.Length]), data[e.Length:]
	}
	return got, nil
}

func (f *File) runOf(block int64) int64 { return block / max(gatherBytes/f.layout.block, 1) }

// gather is the first phase of the flush at close. Each run of neighbouring blocks has a member
// that collects the dirty ones, so that they leave together and in the order of the file.
func (f *File) gather() error {
	dirty := map[int][]int64{}
	f.home.mu.Lock()
	last := int64(-1)
	for _, e := range f.local.Dirty() {
		for block := max(e.Offset/f.layout.block, last+1); block*f.layout.block < e.End(); block++ {
			if _, mine := f.home.lastUser[block]; mine {
				gatherer := int(f.runOf(block) % int64(f.layout.members))
				dirty[gatherer], last = append(dirty[gatherer], block), block
			}
		}
	}
	f.home.mu.Unlock()
	if err := f.meet("gather", f.sendBlocks(verbGather, dirty)); err != nil {
		return err
	}
	for _, run := range slices.Sorted(maps.Keys(f.home.gathered)) {
		if owners := f.home.gathered[run]; len(owners) > 1 { // or they are together as it is
			delete(owners, f.group.Rank())
			var calls group.Calls
			for _, block := range slices.Sorted(slices.Values(slices.Concat(slices.Collect(maps.Values(owners))...))) {
				calls.Go(func() error {
					f.migrate(block)
					return nil
				})
			}
			_ = calls.Wait() // failures stay
		}
	}
	return nil
}

// noteDirty takes another member's list for gather.
func (f *File) noteDirty(from int, m *forward.Message) error {
	h := f.home
	if h == nil {
		return group.ErrMalformed
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, block := range m.Args[:min(len(m.Args), maxGathered-h.listed)] { // the others leave from where they are
		h.listed++
		run := f.runOf(block)
		if h.gathered[run] == nil {
			h.gathered[run] = map[int][]int64{}
		}
		h.gathered[run][from] = append(h.gathered[run][from], block)
	}
	return nil
}

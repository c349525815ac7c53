package collective

import (
	"cmp"
	"math"
	"slices"
)

// SetAtomic is collective. In atomic mode every access, whatever its view, takes effect
// at one moment between its call and its return. That costs a lock for each block, and
// the buffering of writes.
func (f *File) SetAtomic(on bool) error {
	return f.exclusively("set atomic", func() error {
		_ = f.behind.flush() // a failure stays for Sync
		if err := f.channel.Agree("SetAtomic", []int64{flag(on)}, nil, "the members give different modes"); err != nil {
			return err
		}
		f.atomic.Store(on)
		return f.meet("SetAtomic", nil)
	})
}

// atomically moves an access in atomic mode. For a read it returns the offset up to which it did.
func (f *File) atomically(verb uint8, a Access) (int64, error) {
	if !f.alone() {
		return f.underLocks(verb, []Access{a}, true)
	}
	if verb == verbWrite {
		f.whole.Lock()
		defer f.whole.Unlock()
		return 0, f.writeHere([]Access{a}, false)
	}
	f.whole.RLock()
	defer f.whole.RUnlock()
	return f.readHere([]Access{a}, false)
}

// A lockedBlock is the parts of some accesses that lie in one block, and its owner.
type lockedBlock struct {
	owner int
	parts []Access
}

// underLocks moves the bytes of accesses, each block's as soon as it has the lock. Outside
// atomic mode all locks are shared, and only keep blocks from migrating.
//
// An atomic read returns the offset up to which it read. The end of the file is part of what
// it sees, so it asks for that once it has all its locks; and an atomic write makes the file
// longer only when all its bytes are there.
func (f *File) underLocks(verb uint8, accesses []Access, atomic bool) (size int64, err error) {
	locks, d := lockSet{file: f}, f.newDispatch(verb)
	if size = math.MaxInt64; atomic && verb == verbRead {
		size = f.size.Load()
	}
	var beyond []lockedBlock
	for block, parts := range byBlock(accesses, f.layout.block) {
		var owner int
		if done, failure := f.atHome(verb, block, parts, atomic); done {
			err = failure
		} else if owner, err = locks.take(block, atomic && verb == verbWrite); err == nil {
			if f.settleHere(block, owner); endOf(parts) > size {
				beyond = append(beyond, lockedBlock{owner, slices.Clone(parts)})
			} else {
				d.add(owner, parts)
				d.launchEarlier(owner)
			}
		}
		if err != nil {
			break
		}
	}
	if len(beyond) > 0 && err == nil {
		size, err = f.askSize()
		for _, b := range beyond {
			d.add(b.owner, clip(b.parts, size))
		}
	}
	if err = cmp.Or(err, d.wait()); err == nil && verb == verbWrite {
		f.grow(endOf(accesses))
	}
	if err = cmp.Or(err, locks.release(false)); err != nil {
		return 0, err
	}
	if f.mirrored && verb == verbWrite { // moving a block to another pset waits for the back end
		return size, nil
	}
	slices.Sort(d.wanted)
	for _, block := range slices.Compact(d.wanted) {
		f.migrate(block)
	}
	return size, nil
}

package agent

import (
	"cmp"
	"syscall"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/zoidfs"
)

// A rankFile is one rank's use of an opening.
type rankFile struct {
	conn    *conn
	opening *opening
	shared  *collective.File
	atomic  bool

	// The backlog's lock guards changes of these.
	view fileView
	ring *ring
}

func (f *rankFile) addRing(fd int) error {
	r, err := newRing(fd)
	if err != nil {
		return err
	}
	o := f.opening
	r.write = func(position int64, data []byte) error {
		o.agent.ringBytes.Add(uint64(len(data)))
		return f.write(position, data)
	}
	o.mu.Lock()
	o.rings[r] = struct{}{}
	r.setThrough(o.through)
	o.mu.Unlock()
	f.ring = r
	o.backlog.add(r)
	return nil
}

// dropRing empties the ring, and returns its failure.
func (f *rankFile) dropRing() error {
	o, r := f.opening, f.ring
	if r == nil {
		return nil
	}
	o.mu.Lock()
	delete(o.rings, r)
	r.setThrough(true) // a rank that is being cut off must not leave more in it
	o.mu.Unlock()
	err := o.backlog.remove(r)
	r.memory.unmap()
	f.ring = nil
	return err
}

// catchUp writes all that the node's ranks have left in their rings, and returns the failure
// of this one's. With take, that is the last time that it does.
func (f *rankFile) catchUp(take bool) (failure error) {
	o := f.opening
	o.backlog.mu.Lock()
	defer o.backlog.mu.Unlock()
	o.backlog.drainLocked()
	if r := f.ring; r != nil {
		if failure = r.failure; take && failure != nil && !r.broken {
			o.mu.Lock()
			defer o.mu.Unlock()
			r.failure = nil
			r.setThrough(o.through)
		}
	}
	return failure
}

func (f *rankFile) do(req *request) (r result, err error) {
	o, arg := f.opening, req.Args[0]
	together := func(do func() error) error {
		return o.meet(f.conn, req.Op, collective.Access{}, func([]collective.Access) error { return do() })
	}
	switch failure := f.catchUp(req.Op == opSync); req.Op {
	case opNudge:
	case opFlush:
		if err = failure; arg != 0 {
			o.group.Flush()
		}
	case opWrite, opWriteAll, opRead:
		r.value, err = f.move(req, failure)
	case opFinalize:
		f.conn.finalized = true
	case opExtend:
		err = f.extend(arg)
	case opSetView:
		r.value, err = f.setView(arg, req.Args[1], req.Args[2] != 0)
	case opSize:
		if r.value, err = f.shared.Size(); err == nil && arg != 0 {
			r.value, err = f.view.before(r.value)
		}
	case opOffset:
		r.value, err = f.view.offset(arg)
	case opPointer:
		r.value, err = o.pointer.move(arg, req.Args[1])
	case opHints:
		r.text = o.hints.String()
	case opSync:
		err = cmp.Or(failure, together(f.shared.Sync))
	case opTruncate:
		err = together(func() error { return f.shared.Truncate(arg) })
	case opSetAtomic:
		if err = together(func() error { return f.shared.SetAtomic(arg != 0) }); err == nil {
			f.atomic = arg != 0
		}
	case opClose:
		err = cmp.Or(f.dropRing(), together(o.close))
	default:
		err = zoidfs.Errorf(syscall.ENOSYS, "the agent does not know request %d", req.Op)
	}
	return r, err
}

func (f *rankFile) setView(displacement, length int64, take bool) (contiguous int64, err error) {
	description, err := f.conn.bulk.first(length)
	if err != nil {
		return 0, err
	}
	v, err := newFileView(displacement, description, f.opening.writable)
	if err != nil || !take {
		return 0, err
	}
	b := f.opening.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	if f.view = v; v.contiguous() {
		contiguous = 1
	}
	return contiguous, nil
}

func (f *rankFile) extend(size int64) error {
	end, err := f.shared.Size()
	for zeros := make([]byte, 1<<20); err == nil && end < size; end += int64(len(zeros)) {
		if _, err = f.shared.WriteAt(zeros[:min(size-end, int64(len(zeros)))], end); f.conn.hungUp() {
			err = f.conn.absence()
		}
	}
	return err
}

// move reads or writes the bulk area. A write also reports the failure of an earlier one.
func (f *rankFile) move(req *request, earlier error) (n int64, err error) {
	a, position := f.opening.agent, req.Args[0]
	data, err := f.conn.bulk.first(req.Args[1])
	if err == nil && f.atomic && f.view.unordered {
		err = errUnordered
	}
	switch {
	case req.Op == opWriteAll:
		err = f.writeAll(position, data, err)
	case err != nil:
	case req.Op == opRead:
		n, err = f.read(position, data)
		a.readBytes.Add(uint64(n))
		return n, err
	default:
		err = f.write(position, data)
	}
	if err == nil {
		a.bulkBytes.Add(uint64(len(data)))
	}
	return 0, cmp.Or(err, earlier)
}

func (f *rankFile) write(position int64, data []byte) error {
	if !f.view.unordered {
		return f.shared.Write(collective.Access{View: f.view.View, Position: position, Data: data})
	}
	return f.view.eachRun(position, data, func(a collective.Access) (bool, error) { return true, f.shared.Write(a) })
}

// writeAll comes to the meeting whatever has gone wrong, since the other ranks will.
func (f *rankFile) writeAll(position int64, data []byte, failure error) error {
	var mine collective.Access
	if failure == nil && f.view.unordered {
		failure = f.write(position, data)
	} else if failure == nil {
		mine = collective.Access{View: f.view.View, Position: position, Data: data}
	}
	return cmp.Or(failure, f.opening.meet(f.conn, opWriteAll, mine, func(all []collective.Access) error { return f.shared.WriteAll(all...) }))
}

func (f *rankFile) read(position int64, data []byte) (total int64, err error) {
	readOne := func(a collective.Access) (bool, error) {
		n, err := f.shared.Read(a)
		total += int64(n)
		return n == len(a.Data), err
	}
	if f.view.unordered {
		err = f.view.eachRun(position, data, readOne)
	} else {
		_, err = readOne(collective.Access{View: f.view.View, Position: position, Data: data})
	}
	return total, err
}

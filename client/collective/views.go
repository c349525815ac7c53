package collective

import (
	"math"
	"sync"
	"syscall"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/zoidfs"
)

// Bounds on the views that are kept for one file. Sizes are those of the encodings.
const (
	maxView      = 256 << 10
	maxSentViews = 1024
	maxViewBytes = 8 << 20
	viewOverhead = 64
)

// errNoView says that a request has to spell its extents out. No file system gives
// its code, so it cannot be mistaken when it comes from an aggregator.
var errNoView error = syscall.EILSEQ

// sentViews numbers a member's views, and remembers which aggregators have them.
type sentViews struct {
	mu     sync.Mutex
	views  *simplelru.LRU[view.View, *sentView]
	lastID int64
}

type sentView struct {
	id       int64
	encoding []byte       // nil if it is too large
	at       []sentStatus // by member
}

type sentStatus struct {
	sync.Mutex
	known bool
}

func (s *sentViews) of(v view.View, members int) *sentView {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.views == nil {
		s.views, _ = simplelru.NewLRU[view.View, *sentView](maxSentViews, nil) // fails only for a size below 1
	}
	sv, ok := s.views.Get(v)
	if !ok {
		s.lastID++
		sv = &sentView{id: s.lastID, at: make([]sentStatus, members)}
		if encoding, _ := v.MarshalBinary(); len(encoding) <= maxView { // it never fails
			sv.encoding = encoding
		}
		s.views.Add(v, sv)
	}
	return sv
}

// introduce returns the number by which a member knows v, after sending it if need be.
func (f *File) introduce(v view.View, member int) (int64, error) {
	sv := f.sent.of(v, f.layout.members)
	if sv.encoding == nil {
		return 0, errNoView
	}
	at := &sv.at[member]
	at.Lock()
	defer at.Unlock()
	if at.known {
		return sv.id, nil
	}
	f.counters.views.Add(1)
	err := f.channel.Send(member, &forward.Message{Verb: verbView, Args: []int64{sv.id}, Data: [][]byte{sv.encoding}})
	at.known = err == nil
	return sv.id, err
}

// reintroduce has v sent to a member again, the next time that it is used.
func (f *File) reintroduce(v view.View, member int) {
	at := &f.sent.of(v, f.layout.members).at[member]
	at.Lock()
	defer at.Unlock()
	at.known = false
}

// receivedViews holds the views of other members, as many as fit.
type receivedViews struct {
	mu    sync.Mutex
	views *simplelru.LRU[viewKey, receivedView]
	bytes int
}

type viewKey struct {
	member int
	id     int64
}

type receivedView struct {
	view.View
	bytes int
}

func (r *receivedViews) init() {
	r.views, _ = simplelru.NewLRU(math.MaxInt, func(_ viewKey, v receivedView) { r.bytes -= v.bytes }) // fails only for a size below 1
}

func (r *receivedViews) add(from int, m *forward.Message) error {
	v := receivedView{bytes: len(m.Data[0]) + viewOverhead}
	if len(m.Args) == 0 || len(m.Data[0]) > maxView {
		return group.ErrMalformed
	}
	if err := v.UnmarshalBinary(m.Data[0]); err != nil {
		return zoidfs.Errorf(syscall.EPROTO, "%v", err)
	}
	key := viewKey{from, m.Args[0]}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.views.Remove(key)
	r.views.Add(key, v)
	for r.bytes += v.bytes; r.bytes > maxViewBytes; {
		r.views.RemoveOldest()
	}
	return nil
}

// decode returns the accesses of a request, whose arguments are a view's number, a
// position and a length for each. The view of number 0 is the whole file.
func (r *receivedViews) decode(from int, args []int64, data []byte) ([]Access, error) {
	accesses := make([]Access, len(args)/3)
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range accesses {
		id, position, length := args[3*i], args[3*i+1], args[3*i+2]
		v, known := r.views.Get(viewKey{from, id})
		switch {
		case !known && id != 0:
			return nil, errNoView
		case length < 0 || length > int64(len(data)):
			return nil, group.ErrMalformed
		}
		accesses[i], data = Access{v.View, position, data[:length]}, data[length:]
	}
	if len(data) > 0 {
		return nil, group.ErrMalformed
	}
	return accesses, nil
}

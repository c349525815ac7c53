package mirror

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/await"
	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/zoidfs"
)

// The verbs are part of the protocol, and docs/protocol.md lists their numbers. Any message may come twice, or late.
// Those that every write or stat needs are answered on the event loop, so they get through when all workers wait.
const (
	verbAnnounce = 64 + iota
	verbCopy
	verbTrim
	verbWithdraw
	verbList
	verbStatus
	verbSetTime
	verbGiveUp
	verbGiveUpPath
)

// entryArgs is how many numbers stand for an entry.
const entryArgs = 7

// Only an error's errno and text travel, so these are plain errnos that a back end does not give for a write.
const (
	errNoSuchLog = syscall.ENXIO
	errNoCopies  = syscall.EBUSY
)

var errMalformed = zoidfs.Errorf(syscall.EPROTO, "malformed message about mirrors")

// args returns the numbers of an entry, followed by more.
func (e entry) args(more ...int64) []int64 {
	args := append(make([]int64, 0, entryArgs+len(more)), int64(e.id), int64(e.stream), int64(e.group))
	for word := range slices.Chunk(e.file[:], 8) {
		args = append(args, int64(binary.BigEndian.Uint64(word)))
	}
	return append(args, more...)
}

func parseEntry(args []int64) (e entry) {
	e.id, e.stream, e.group = logID(args[0]), streamID(args[1]), uint64(args[2])
	for i, word := range args[3:entryArgs] {
		binary.BigEndian.PutUint64(e.file[8*i:], uint64(word))
	}
	return e
}

// An opening is what a partner needs to store a log.
type opening struct {
	User *zoidfs.User `json:"user"`
	Path []byte       `json:"path"` // a name need not be text
}

func (lg *log) announcement(forPartner bool) forward.Message {
	m := forward.Message{Verb: verbAnnounce, Args: lg.args(int64(lg.in.owner), int64(lg.in.partner))}
	if forPartner {
		text, _ := json.Marshal(opening{lg.user, []byte(lg.path)}) // numbers and bytes cannot fail
		m.Data = [][]byte{text}
	}
	return m
}

func copyMessage(e entry, r *record, data [][]byte) *forward.Message {
	args := e.args(r.number, r.time.Unix(), int64(r.time.Nanosecond()))
	for _, x := range r.extents {
		args = append(args, x.Offset, x.Length)
	}
	return &forward.Message{Verb: verbCopy, Args: args, Data: data}
}

func parseStatus(results []int64) (status, error) {
	if len(results) < 6 {
		return status{}, errMalformed
	}
	return status{results[0], results[1], results[2], results[3], time.Unix(results[4], results[5])}, nil
}

// sendTo passes a message to a member, which may be this node.
func (s *Store) sendTo(ctx context.Context, id member.ID, m *forward.Message) error {
	n, state, err := s.member()
	if err != nil {
		return err
	}
	to, found := state.View.Find(id)
	switch m.Results = nil; {
	case id == state.Self:
		return s.Handle(ctx, m)
	case !found:
		return claim.Later("the I/O node with the file's mirrored bytes is no member")
	}
	return n.Send(ctx, to, m)
}

// leastArgs holds how many numbers each verb needs.
var leastArgs = map[uint8]int{
	verbAnnounce: entryArgs + 2, verbCopy: entryArgs + 3, verbTrim: entryArgs + 1, verbList: 2,
	verbStatus: entryArgs + 1, verbSetTime: entryArgs + 2, verbGiveUp: entryArgs + 1,
}

// Handle is the server's [forward.Handler].
func (s *Store) Handle(ctx context.Context, m *forward.Message) error {
	if len(m.Args) < leastArgs[m.Verb] {
		return errMalformed
	}
	switch m.Verb {
	case verbAnnounce:
		return s.onAnnounce(m)
	case verbCopy:
		return s.onCopy(m)
	case verbTrim:
		return s.withCopy(m, func(lg *log) error {
			lg.trim(m.Args[entryArgs])
			return nil
		})
	case verbWithdraw:
		s.onWithdraw(m)
		return nil
	case verbList:
		return s.onList(ctx, m)
	case verbStatus:
		return s.withLog(m, func(lg *log) error {
			if lg.failure != nil && lg.failures > m.Args[entryArgs] {
				return zoidfs.Errorf(wireErrno(lg.failure), "%v", lg.failure)
			}
			last := lg.stored
			if len(lg.records) > 0 {
				last = lg.last
			}
			m.Results = []int64{last, lg.stored, lg.failures, lg.size, lg.mtime.Unix(), int64(lg.mtime.Nanosecond())}
			return nil
		})
	case verbSetTime:
		return s.onSetTime(ctx, m)
	case verbGiveUp:
		return s.withLog(m, func(lg *log) error {
			lg.givenUp = max(lg.givenUp, m.Args[entryArgs])
			return nil
		})
	case verbGiveUpPath:
		return s.onGiveUpPath(ctx, m)
	}
	return zoidfs.Errorf(syscall.ENOSYS, "the I/O node does not know message %d", m.Verb)
}

// wireErrno keeps a back end's error from passing for one of the protocol's.
func wireErrno(err error) syscall.Errno {
	if errno := zoidfs.Errno(err); errno != errNoSuchLog && !claim.IsLater(err) {
		return errno
	}
	return syscall.EIO
}

// withLog runs do, under s.mu, on a log that this node stores.
func (s *Store) withLog(m *forward.Message, do func(*log) error) error {
	e := parseEntry(m.Args)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch st := s.streams[e.stream]; {
	case st == nil || st.storesUnder() == nil:
		return claim.Later("the I/O node does not store that stream")
	case st.logs[e.id] == nil:
		return errNoSuchLog
	default:
		return do(st.logs[e.id])
	}
}

func (s *Store) onAnnounce(m *forward.Message) error {
	e := parseEntry(m.Args)
	marked := mark{e.stream, member.ID(m.Args[entryArgs]), member.ID(m.Args[entryArgs+1])}
	if len(m.Data[0]) > 0 {
		if m.NoWait {
			return zoidfs.ErrWouldBlock
		}
		return s.openCopy(e, marked, m.Data[0])
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.hearOf(e, marked)
}

// hearOf needs s.mu. The mark that it hears of may have been renamed since.
func (s *Store) hearOf(e entry, m mark) error {
	if s.entryCount.Load() >= maxEntries {
		return zoidfs.Errorf(syscall.ENFILE, "the I/O node has reached its limit of %d mirrored files", maxEntries)
	}
	if s.marks[m.stream] == nil {
		s.noteMark(m)
	}
	s.addEntry(e)
	return nil
}

// withdraw tells the members of the logs that have ended here. One that misses it finds out when it next asks.
func (s *Store) withdraw() {
	const most = 1024 // in one message
	for await.Sleep(s.life, lingerTime/2) == nil {
		s.mu.Lock()
		ended := s.withdrawn
		s.withdrawn = nil
		s.mu.Unlock()
		_, state, err := s.member()
		if err != nil {
			continue
		}
		for some := range slices.Chunk(ended, most) {
			var args []int64
			for _, e := range some {
				args = append(args, e.args()...)
			}
			for _, m := range state.View.Members {
				_ = s.sendTo(s.life, m.ID, &forward.Message{Verb: verbWithdraw, Args: args})
			}
		}
	}
}

func (s *Store) onWithdraw(m *forward.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for args := m.Args; len(args) >= entryArgs; args = args[entryArgs:] {
		e := parseEntry(args)
		if st := s.streams[e.stream]; st != nil && st.role == copying && st.logs[e.id] != nil {
			s.end(st.logs[e.id])
		}
		s.dropEntry(e)
	}
}

// fetchList learns the logs of a stream.
func (s *Store) fetchList(ctx context.Context, marked mark, epoch uint64) error {
	room := make([]byte, maxLogs*entryArgs*8)
	m := &forward.Message{Verb: verbList, Args: []int64{int64(marked.stream), int64(epoch)}, Into: [][]byte{room}}
	if err := s.sendTo(ctx, marked.writer, m); err != nil {
		return err
	}
	if len(m.Results) < 1 || m.Results[0] < 0 || m.Results[0] > maxLogs {
		return errMalformed
	}
	list := make([]int64, m.Results[0]*entryArgs)
	_, _ = binary.Decode(room, binary.BigEndian, list) // there is room for all
	s.mu.Lock()
	defer s.mu.Unlock()
	for args := range slices.Chunk(list, entryArgs) {
		if err := s.hearOf(parseEntry(args), marked); err != nil {
			return err
		}
	}
	return nil
}

// onList first makes sure that this node knows of the asker, so that it announces later logs there.
func (s *Store) onList(ctx context.Context, m *forward.Message) error {
	n, state, err := s.member()
	switch {
	case err != nil:
		return err
	case m.NoWait:
		return zoidfs.ErrWouldBlock
	case state.View.Epoch < uint64(m.Args[1]):
		_ = n.Roster.Look(ctx) // the next try tells
		return claim.Later("the members are changing")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	st := s.streams[streamID(m.Args[0])]
	if st == nil || st.storesUnder() == nil {
		return claim.Later("the I/O node does not store that stream")
	}
	var list []int64
	for _, lg := range st.logs {
		list = append(list, lg.args()...)
	}
	clear(m.Into[0])
	if _, err := binary.Encode(m.Into[0], binary.BigEndian, list); err != nil {
		return errMalformed
	}
	m.Results = []int64{int64(len(st.logs))}
	return nil
}

// onSetTime has a file's mtime set after the records that its log has. The result is 0 if it has none.
func (s *Store) onSetTime(ctx context.Context, m *forward.Message) error {
	if m.NoWait {
		return zoidfs.ErrWouldBlock
	}
	var lg *log
	if err := s.withLog(m, func(found *log) error {
		if len(found.records) > 0 {
			lg = found
			lg.writers++
		}
		return nil
	}); err != nil || lg == nil {
		m.Results = []int64{0}
		return err
	}
	defer s.leaveLog(lg)
	r, err := s.enterRecord(ctx, lg, nil, 0, time.Unix(m.Args[entryArgs], m.Args[entryArgs+1]), nil)
	if err == nil {
		err = s.copyRecord(ctx, lg, r, nil)
	}
	if m.Results = []int64{1}; errors.Is(err, errUnmirrored) { // the asker waits until the log is stored
		m.Results, err = []int64{0}, nil
	}
	return err
}

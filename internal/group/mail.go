package group

import (
	"bytes"
	"slices"
	"sync"
	"syscall"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/zoidfs"
)

// maxMail bounds the bytes of letters that nobody has collected.
const maxMail = 64 << 20

var errMailboxFull = zoidfs.Errorf(syscall.ENOMEM, "a member holds more than the limit of %d bytes of uncollected mail", maxMail)

// A Letter is kept for its receiver until that asks for it.
type Letter struct {
	Args []int64
	Data []byte
	Err  error
}

func (l *Letter) cost() int { return 1024 + 8*len(l.Args) + len(l.Data) }

type mailKey struct {
	from         int
	channel, tag int64
}

type mailbox struct {
	mu    sync.Mutex
	slots map[mailKey]chan Letter
	bytes int
}

// slot is called with b.mu held.
func (b *mailbox) slot(key mailKey) chan Letter {
	if b.slots[key] == nil {
		b.slots[key] = make(chan Letter, 1)
	}
	return b.slots[key]
}

func (b *mailbox) deliver(from int, channel int64, m *forward.Message) error {
	if len(m.Args) == 0 {
		return ErrMalformed
	}
	l := Letter{slices.Clone(m.Args[1:]), bytes.Clone(m.Data[0]), m.Err}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bytes+l.cost() > maxMail {
		return errMailboxFull
	}
	select {
	case b.slot(mailKey{from, channel, m.Args[0]}) <- l:
		b.bytes += l.cost()
		return nil
	default:
		return ErrMalformed
	}
}

func (b *mailbox) awaiting(key mailKey) <-chan Letter {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.slot(key)
}

func (b *mailbox) collected(key mailKey, l *Letter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.slots, key)
	b.bytes -= l.cost()
}

// Post sends a letter. A member has at most one waiting from each other under each
// tag, and tags below 0 are the group's. Somebody will be waiting for the letter, so
// if it cannot be delivered the group fails.
func (c *Channel) Post(to int, tag int64, l Letter) error {
	err := c.Send(to, l.message(tag))
	if err != nil {
		c.group.Abort(err)
	}
	return c.group.Blame(err)
}

func (l *Letter) message(tag int64) *forward.Message {
	return &forward.Message{Verb: verbMail, Args: append([]int64{tag}, l.Args...), Data: [][]byte{l.Data}, Err: l.Err}
}

// Await waits for a letter. It fails only when the group has.
func (c *Channel) Await(from int, tag int64) (l Letter, err error) {
	g, key := c.group, mailKey{from, c.id, tag}
	slot := g.mail.awaiting(key)
	select {
	case l = <-slot:
	case <-g.life.Done():
		select {
		case l = <-slot:
		default:
			return l, g.Err()
		}
	}
	g.mail.collected(key, &l)
	return l, nil
}

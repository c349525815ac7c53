package member

import (
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

// A member writes more often than it is read, so a reader that finds no change has cause for suspicion.
const beatsPerTerm, looksPerTerm = 5, 4

// A beat is what a heartbeat file holds, before its signature.
type beat struct {
	Count uint64
	Note  Note
}

// A tenure is a node's membership under one ID.
type tenure struct {
	entry
	chain  chain
	place  *zoidfs.Lease
	expiry *time.Timer // makes place notice its end, even while a write hangs

	writing sync.Mutex // held during a write, and guards the two below
	fd      int        // -1 once the file is closed
	count   uint64

	mu   sync.Mutex // comes after writing
	note Note       // as last written
}

// beginTenure writes the first heartbeat. The caller must run keep.
func beginTenure(c chain, e entry) (*tenure, error) {
	fd, err := c.create(e.heartbeat())
	if err != nil {
		return nil, err
	}
	t := &tenure{entry: e, chain: c, fd: fd, place: zoidfs.NewLease(e.Term)}
	t.expiry = time.AfterFunc(e.Term, func() { t.place.Expired() })
	if err := t.write(nil); err != nil {
		t.end()
		_ = c.remove(e.heartbeat()) // or cleaning will
		return nil, err
	}
	return t, nil
}

// keep renews the place until it ends.
func (t *tenure) keep(failed func(error)) {
	defer t.end()
	ticker := time.NewTicker(t.Term / beatsPerTerm)
	defer ticker.Stop()
	for {
		select {
		case <-t.place.Done():
			return
		case <-ticker.C:
			if err := t.write(nil); err != nil && !t.place.Expired() {
				failed(err)
			}
		}
	}
}

func (t *tenure) end() {
	t.place.Revoke()
	t.writing.Lock()
	defer t.writing.Unlock()
	t.expiry.Stop()
	closeFD(t.fd)
	t.fd = -1
}

// write writes a heartbeat and renews the place. A change of the note that cannot be written ends the place,
// since nobody knows which note the others would read.
func (t *tenure) write(change func(*Note)) error {
	t.writing.Lock()
	defer t.writing.Unlock()
	began := t.place.Age()
	if t.place.Expired() {
		return ErrLostPlace
	}
	old := t.lastNote()
	note := old
	if change != nil {
		change(&note)
	}
	t.count++
	content, _ := binary.Append(nil, binary.BigEndian, beat{t.count, note}) // fails only for a type without a fixed size
	// On a local disk every reader has the same page cache, and only HasClaims matters after a crash.
	name, sync := t.heartbeat(), !t.chain.kind.Local || note.HasClaims && !old.HasClaims
	if err := t.chain.overwrite(t.fd, name, seal(t.chain.key, name, content), sync); err != nil {
		if note == old {
			return err
		}
		t.place.Revoke()
		return fmt.Errorf("%w: %w", ErrLostPlace, err)
	}
	if t.place.Renew(began); t.place.Expired() {
		return ErrLostPlace
	}
	t.expiry.Reset(began + t.Term - t.place.Age())
	t.mu.Lock()
	defer t.mu.Unlock()
	t.note = note
	return nil
}

func (t *tenure) lastNote() Note {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.note
}

// readHeartbeat returns a member's file as it is, which may be torn, or "" if it is missing.
func (c chain) readHeartbeat(m *entry) (string, error) {
	sealed, err := c.peek(m.heartbeat())
	if isMissing(err) {
		return "", nil
	}
	return string(sealed), err
}

func (c chain) parseNote(m *entry, sealed string) (Note, bool) {
	var b beat
	content, ok := unseal(c.key, m.heartbeat(), []byte(sealed))
	_, err := binary.Decode(content, binary.BigEndian, &b)
	return b.Note, ok && err == nil
}

// mayHaveClaims takes a note that cannot be read for one with claims.
func (c chain) mayHaveClaims(m *entry, sealed string) bool {
	note, ok := c.parseNote(m, sealed)
	return note.HasClaims || !ok
}

package collective_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/internal/testbed/shapes"
	"github.com/iofwd/iofwd/ioncache"
)

// A model is a cluster, and what its file should hold.
type model struct {
	*cluster
	bytes  []byte
	pieces []shaped // the views so far, to be used again
	// unordered has the writer of each byte that may still be buffered.
	unordered map[int64]int
}

type shaped struct {
	shapes.Shape
	displacement int64
	view         view.View
}

// A drawn access knows the offset of each of its bytes from the model of its type.
type drawn struct {
	collective.Access
	offsets []int64
}

func (m *model) draw(t *rapid.T) (d drawn) {
	if len(m.pieces) == 0 || rapid.Bool().Draw(t, "new view") {
		s := shaped{Shape: shapes.Ordered(t), displacement: rapid.Int64Range(0, 3000).Draw(t, "displacement")}
		s.view = testbed.Must(view.New(s.displacement, s.Type))
		m.pieces = append(m.pieces, s)
	}
	s := rapid.SampledFrom(m.pieces).Draw(t, "view")
	d.View, d.Position = s.view, rapid.Int64Range(0, 500).Draw(t, "position")
	for i := range rapid.Int64Range(0, 2000).Draw(t, "length") {
		if offset := s.displacement + s.Offset(d.Position+i); offset < 1<<17 {
			d.offsets = append(d.offsets, offset)
		}
	}
	d.Data = bytes.Repeat([]byte{0xee}, len(d.offsets))
	return d
}

// drawAll gives each member up to three ranks.
func (m *model) drawAll(t *rapid.T) [][]drawn {
	all := make([][]drawn, len(m.files))
	for member := range all {
		for range rapid.IntRange(0, 3).Draw(t, "ranks") {
			all[member] = append(all[member], m.draw(t))
		}
	}
	return all
}

func accesses(ds []drawn) (as []collective.Access) {
	for _, d := range ds {
		as = append(as, d.Access)
	}
	return as
}

// fill gives a byte the same value in all accesses of one seed, since they may overlap.
// If another member's write of it may be buffered, a barrier puts them in order.
func (m *model) fill(d drawn, member int, seed uint64) {
	for i, offset := range d.offsets {
		if writer, ok := m.unordered[offset]; ok && writer != member {
			m.barrier(nil)
		}
		d.Data[i] = byte((uint64(offset)+seed)*0x9e3779b97f4a7c15>>56) | 1
		m.resize(max(int64(len(m.bytes)), offset+1))
		m.bytes[offset] = d.Data[i]
	}
}

func (m *model) resize(size int64) {
	m.bytes = append(m.bytes[:min(size, int64(len(m.bytes)))], make([]byte, max(size-int64(len(m.bytes)), 0))...)
}

func (m *model) check(d drawn, n int) error {
	want := bytes.Repeat([]byte{0xee}, len(d.Data))
	inFile, _ := slices.BinarySearch(d.offsets, int64(len(m.bytes)))
	for i, offset := range d.offsets[:inFile] {
		want[i] = m.bytes[offset]
	}
	if n != inFile || !bytes.Equal(d.Data, want) {
		return fmt.Errorf("read %d bytes, want %d:\n got %x\nwant %x", n, inFile, d.Data, want)
	}
	return nil
}

func (m *model) barrier(*rapid.T) {
	m.all(func(member int, _ *collective.File) error { return m.groups[member].Barrier() })
	clear(m.unordered)
}

func (m *model) member(t *rapid.T) int { return rapid.IntRange(0, len(m.files)-1).Draw(t, "member") }

func (m *model) write(t *rapid.T) {
	member := m.member(t)
	for range rapid.SampledFrom([]int{1, 1, 3, 50}).Draw(t, "writes") { // enough to start buffering again
		d := m.draw(t)
		m.fill(d, member, rapid.Uint64().Draw(t, "seed"))
		testbed.OK(t, m.files[member].Write(d.Access))
		clear(d.Data)
		for _, offset := range d.offsets {
			m.unordered[offset] = member
		}
	}
}

func (m *model) writeAll(t *rapid.T) {
	all, seed := m.drawAll(t), rapid.Uint64().Draw(t, "seed")
	for member := range all {
		for _, d := range all[member] {
			m.fill(d, member, seed)
		}
	}
	m.all(func(member int, f *collective.File) error { return f.WriteAll(accesses(all[member])...) })
	for _, d := range slices.Concat(all...) {
		clear(d.Data)
	}
	clear(m.unordered)
}

func (m *model) read(t *rapid.T) {
	d := m.draw(t)
	testbed.OK(t, m.check(d, testbed.Must(m.files[m.member(t)].Read(d.Access))))
	clear(m.unordered)
}

func (m *model) readAll(t *rapid.T) {
	all := m.drawAll(t)
	m.all(func(member int, f *collective.File) error {
		counts, err := f.ReadAll(accesses(all[member])...)
		for i := 0; err == nil && i < len(counts); i++ {
			err = m.check(all[member][i], counts[i])
		}
		return err
	})
}

func (m *model) size(t *rapid.T) {
	if size := testbed.Must(m.files[m.member(t)].Size()); size != int64(len(m.bytes)) {
		t.Fatalf("the size is %d, want %d", size, len(m.bytes))
	}
}

func (m *model) truncate(t *rapid.T) {
	size := rapid.Int64Range(0, int64(len(m.bytes))+3000).Draw(t, "size")
	m.all(func(_ int, f *collective.File) error { return f.Truncate(size) })
	m.resize(size)
}

func (m *model) setAtomic(t *rapid.T) {
	on := rapid.Bool().Draw(t, "atomic")
	m.all(func(_ int, f *collective.File) error { return f.SetAtomic(on) })
}

func (m *model) sync(t *rapid.T) {
	m.all(syncFile)
	testbed.Holds(t, m.path(), m.bytes)
}

func (m *model) reopen(t *rapid.T) {
	m.all(closeFile)
	testbed.Holds(t, m.path(), m.bytes)
	m.open(drawOptions(t))
}

func drawOptions(t *rapid.T) collective.Options {
	return collective.Options{
		Placement:   collective.Placement(rapid.IntRange(0, 1).Draw(t, "placement")),
		Keepers:     rapid.IntRange(0, 2).Draw(t, "keepers"),
		Aggregators: rapid.IntRange(0, 3).Draw(t, "aggregators"),
		Block:       rapid.SampledFrom([]int64{0, 0, 100, 4096}).Draw(t, "block"),
		Buffer:      rapid.SampledFrom([]int{0, 0, 300, -1}).Draw(t, "buffer"),
	}
}

func TestRandomViewsAgainstAModelOfEveryByte(t *testing.T) {
	testbed.Property(t, func(t *rapid.T) {
		psets := rapid.IntRange(1, 3).Draw(t, "psets")
		cache := rapid.SampledFrom([]*ioncache.Config{caches(8, 512), caches(64, 1024), nil}).Draw(t, "cache")
		m := &model{cluster: newCluster(t, rapid.IntRange(psets, 5).Draw(t, "members"), psets, cache), unordered: map[int64]int{}}
		m.open(drawOptions(t))
		actions := map[string]func(*rapid.T){
			"write": m.write, "writeAll": m.writeAll, "read": m.read, "readAll": m.readAll, "write more": m.write, "read more": m.read,
			"size": m.size, "truncate": m.truncate, "sync": m.sync, "reopen": m.reopen, "barrier": m.barrier, "atomic": m.setAtomic,
		}
		if cache != nil {
			actions["kill an I/O node"] = func(t *rapid.T) { rapid.SampledFrom(m.nodes).Draw(t, "node").Restart() }
		}
		t.Repeat(actions)
		m.all(closeFile)
		testbed.Holds(t, m.path(), m.bytes)
	})
}

package view_test

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/internal/testbed/shapes"
)

// offsets lists the bytes that a cursor passes, and checks that no run was cut.
func offsets(t *rapid.T, c view.Cursor) (all []int64) {
	for offset, length := c.Next(); length > 0; offset, length = c.Next() {
		if len(all) > 0 && all[len(all)-1]+1 == offset {
			t.Fatalf("the run at %d joins the one before", offset)
		}
		for i := range length {
			all = append(all, offset+i)
		}
	}
	return all
}

func stretch(t *rapid.T, s shapes.Shape, displacement int64) (position, n int64, want []int64) {
	size := int64(len(s.Bytes))
	position, n = rapid.Int64Range(0, 3*size).Draw(t, "position"), rapid.Int64Range(0, 2*size).Draw(t, "length")
	for i := range n {
		want = append(want, displacement+s.Offset(position+i))
	}
	return position, n, want
}

func TestTypesAgreeWithTheModel(t *testing.T) {
	testbed.Property(t, func(t *rapid.T) {
		for range 10 {
			s := shapes.Any(t)
			if lower, extent := s.Type.Bounds(); s.Type.Size() != int64(len(s.Bytes)) || lower != s.Lower || extent != s.Extent {
				t.Fatalf("size %d and bounds %d+%d (%v), want %d and %d+%d", s.Type.Size(), lower, extent, s.Type.Err(), len(s.Bytes), s.Lower, s.Extent)
			}
			position, n, want := stretch(t, s, 0)
			if got := offsets(t, s.Type.Walk(position, n)); !slices.Equal(got, want) {
				t.Fatalf("got %v, want %v", got, want)
			}
			rises := true
			for i := range int64(len(s.Bytes)) {
				rises = rises && s.Offset(i) < s.Offset(i+1)
			}
			if _, err := view.New(1<<30, s.Type); rises != (err == nil) || !rises && !errors.Is(err, view.ErrUnordered) {
				t.Fatalf("the bytes rise: %v, but New says: %v", rises, err)
			}
			writable := len(s.Bytes) == 0 || s.Offset(0) >= 0
			for i := range int64(len(s.Bytes)) - 1 {
				writable = writable && s.Offset(i) < s.Offset(i+1)
			}
			if err := s.Type.CheckFiletype(true); writable != (err == nil) {
				t.Fatalf("it may be a filetype for writing: %v, but CheckFiletype says: %v", writable, err)
			}
		}
	})
}

func TestAFiletypeForReadingMayOverlapButNotGoBack(t *testing.T) {
	word := view.Bytes(4)
	pair := view.Vector(2, 1, 2, word)
	for name, c := range map[string]struct {
		filetype view.Type
		allowed  bool
	}{
		"one word thrice":         {view.HVector(3, 1, 0, word), true},
		"blocks that overlap":     {view.Indexed([]view.Block{{Length: 2}, {Displacement: 1, Length: 3}}, word), true},
		"copies that share a run": {view.HVector(3, 1, 8, pair), true},
		"copies that interleave":  {view.HVector(3, 1, 4, pair), false},
		"a field within the last": {view.Struct(view.Field{Length: 1, Type: pair}, view.Field{Displacement: 4, Length: 1, Type: word}), false},
		"a negative stride":       {view.Vector(2, 1, -1, word), false},
		"a negative displacement": {view.Indexed([]view.Block{{Displacement: -1, Length: 2}}, word), false},
	} {
		if err := c.filetype.CheckFiletype(false); c.allowed != (err == nil) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestViewsSeekAndSurviveEncoding(t *testing.T) {
	testbed.Property(t, func(t *rapid.T) {
		for range 10 {
			s, displacement := shapes.Ordered(t), rapid.Int64Range(0, 100).Draw(t, "displacement")
			var v view.View
			testbed.OK(t, v.UnmarshalBinary(testbed.Must(testbed.Must(view.New(displacement, s.Type)).MarshalBinary())))
			position, n, want := stretch(t, s, displacement)
			testbed.OK(t, v.Check(position, n))
			if got := offsets(t, v.Walk(position, n)); !slices.Equal(got, want) {
				t.Fatalf("got %v, want %v", got, want)
			}
			for i, offset := range want {
				at, gap := position+int64(i), offset
				if i > 0 {
					gap = (want[i-1] + 1 + offset) / 2
				}
				if v.Offset(at) != offset || v.Before(offset) != at || v.Before(gap) != at || v.Before(offset+1) != at+1 {
					t.Fatalf("position %d is at %d, but Offset is %d and Before %d", at, offset, v.Offset(at), v.Before(offset))
				}
			}
		}
	})
}

func TestAUnionHasEveryByteInFileOrder(t *testing.T) {
	var u view.Union
	testbed.Property(t, func(t *rapid.T) {
		want := make([][]int64, rapid.IntRange(0, 9).Draw(t, "ranks"))
		got := make([][]int64, len(want))
		for i := range want {
			s := shapes.Ordered(t)
			var position, n int64
			position, n, want[i] = stretch(t, s, 0)
			u.Add(testbed.Must(view.New(0, s.Type)).Walk(position, n))
		}
		for p, last := u.Next(), int64(0); p.Length > 0; p, last = u.Next(), p.Offset {
			if p.Offset < last || p.At != int64(len(got[p.Source])) {
				t.Fatalf("%+v comes after offset %d and %d bytes", p, last, len(got[p.Source]))
			}
			for i := range p.Length {
				got[p.Source] = append(got[p.Source], p.Offset+i)
			}
		}
		if !slices.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func cube(side int64) view.View {
	half := view.Slice{Size: 2 * side, Start: side, Length: side}
	return testbed.Must(view.New(0, view.Subarray([]view.Slice{half, half, half}, view.C, view.Bytes(8))))
}

// A view that was scanned or flattened would never get through this.
func TestAVastViewIsSmallAndSeeksAtOnce(t *testing.T) {
	const side = 100_000
	v := cube(side)
	if last := int64(side*side*side*8 - 1); v.Offset(last) != 8*last+7 || v.Before(8*last) != last-7 {
		t.Errorf("the last byte is at %d", v.Offset(last))
	}
	regular := make([]view.Block, 100_000)
	for i := range regular {
		regular[i] = view.Block{Displacement: 5 * int64(i), Length: 2}
	}
	for _, v := range []view.View{v, testbed.Must(view.New(0, view.Indexed(regular, view.Bytes(8))))} {
		if n := len(testbed.Must(v.MarshalBinary())); n > 100 {
			t.Errorf("the encoding has %d bytes", n)
		}
	}
}

func TestWalkingAllocatesNothing(t *testing.T) {
	a, b := cube(20), testbed.Must(view.New(0, view.Indexed([]view.Block{{0, 1}, {3, 2}, {9, 1}}, view.Bytes(8))))
	var u view.Union
	var bytes int64
	allocations := testing.AllocsPerRun(1, func() {
		u.Add(a.Walk(a.Before(1000), 64_000))
		u.Add(b.Walk(b.Before(1000), 64_000))
		for p := u.Next(); p.Length > 0; p = u.Next() {
			bytes += p.Length
		}
	})
	if allocations != 0 || bytes != 4*64_000 {
		t.Errorf("%v allocations for %d bytes", allocations, bytes)
	}
}

func TestNonsenseIsNamed(t *testing.T) {
	eight, deep := view.Bytes(8), view.Bytes(1)
	for range 70 {
		_, extent := deep.Bounds()
		deep = view.Struct(view.Field{Length: 1, Type: deep}, view.Field{Displacement: extent + 1, Length: 2, Type: view.Bytes(1)})
	}
	for text, typ := range map[string]view.Type{
		"cannot have -1 bytes":       view.Contiguous(2, view.Struct(view.Field{Length: 1, Type: view.Bytes(-1)})),
		"cannot be -3":               view.Vector(2, -3, 4, eight),
		"must stay within":           view.Vector(1<<31, 1, 1<<31, eight),
		"must stay":                  view.HIndexed([]view.Block{{math.MinInt64, 1}}, eight),
		"do not include 3 from 2 on": view.Subarray([]view.Slice{{4, 2, 3}}, view.C, eight),
		"rank 4 is not":              view.Darray(4, []view.Spread{{8, 2, 0}, {8, 2, 0}}, view.C, eight),
		"on 0 ranks":                 view.Darray(0, []view.Spread{{8, 0, 0}}, view.C, eight),
		"must not overlap":           view.Resized(eight, 0, 4),
		"begin at offset -8":         view.Indexed([]view.Block{{-1, 1}}, eight),
		"deeper than":                deep,
	} {
		if _, err := view.New(0, typ); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q", err, text)
		}
	}
	empty := testbed.Must(view.New(0, view.Darray(2, []view.Spread{{2, 3, 0}}, view.C, eight)))
	if empty.Check(0, 0) != nil || empty.Check(0, 1) == nil || cube(2).Check(1<<60, 1) == nil || new(view.View).Check(math.MaxInt64, 1) == nil {
		t.Error("Check lets bytes pass that are not there")
	}
}

func FuzzUnmarshal(f *testing.F) {
	f.Add(testbed.Must(cube(3).MarshalBinary()))
	f.Add(testbed.Must(view.View{}.MarshalBinary()))
	f.Fuzz(func(t *testing.T, data []byte) {
		var v view.View
		if v.UnmarshalBinary(data) != nil || v.Check(5, 500) != nil {
			return
		}
		c, position, end := v.Walk(5, 500), int64(5), int64(0)
		for offset, length := c.Next(); length > 0; offset, length = c.Next() {
			if offset < end || v.Before(offset) != position {
				t.Fatalf("position %d is at %d, after %d", position, offset, end)
			}
			position, end = position+length, offset+length
		}
	})
}

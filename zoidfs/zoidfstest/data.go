package zoidfstest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

var dataTests = []test{
	{"WritesOfEverySize", func(s *suite) {
		h := s.create(top("f"))
		var want []byte
		for _, size := range []int{0, 1, 511, 4096, 4097, 70_001, 2<<20 + 3} {
			p := noise(size)
			s.write(h, int64(len(want)), p)
			want = append(want, p...)
		}
		copy(want[4000:], noise(300))
		s.write(h, 4000, noise(300))
		s.holds(h, "f", want)
	}},

	{"HolesAndTheEnd", func(s *suite) {
		h := s.create(top("f"))
		s.write(h, 100_000, []byte("end"))
		s.write(h, 200_000, nil)
		s.same("across the end", s.read(h, 100_001, 10), []byte("nd"))
		s.same("at the end", s.read(h, 100_003, 10), nil)
		s.same("far past the end", s.read(h, 1<<40, 10), nil)
		s.holds(h, "f", append(make([]byte, 100_000), "end"...))
	}},

	{"OffsetsPast4GiB", func(s *suite) {
		const offset = 5<<30 - 2
		h := s.create(top("f"))
		s.ok(s.fs.Commit(s.ctx, h, s.write(h, offset, []byte("high"))))
		if size := s.attr(h, zoidfs.Revalidate).Size; size != offset+4 {
			s.Fatalf("size is %d", size)
		}
		s.same("high", s.read(h, offset-1, 9), []byte("\x00high"))
		s.same("low", s.read(h, offset&math.MaxUint32, 4), make([]byte, 4))
	}},

	{"Lists", func(s *suite) {
		const count, length, stride = 5000, 3, 7
		h, data := s.create(top("f")), noise(count*length)
		var extents []zoidfs.Extent
		want := make([]byte, (count-1)*stride+length)
		for i := range count {
			extents = append(extents, zoidfs.Extent{Offset: int64(i * stride), Length: length})
			copy(want[i*stride:], data[i*length:][:length])
		}
		_, err := s.fs.Write(s.ctx, h, &zoidfs.IO{Extents: extents, Data: slices.Collect(slices.Chunk(data, 5))})
		s.ok(err)
		s.holds(h, "f", want)

		extents[count-1].Length += 4 // past the end
		extents = append(extents, zoidfs.Extent{Offset: 1 << 20, Length: 6})
		got := make([]byte, len(data)+10)
		n, err := s.fs.Read(s.ctx, h, &zoidfs.IO{Extents: extents, Data: [][]byte{got[:1], nil, got[1:]}})
		s.ok(err)
		s.same("list", got[:n], data)
	}},

	{"MalformedRequests", func(s *suite) {
		h, p := s.create(top("f")), [][]byte{make([]byte, 4)}
		for what, extents := range map[string][]zoidfs.Extent{
			"negative offset": {{Offset: -1, Length: 4}},
			"negative length": {{Offset: 0, Length: 8}, {Offset: 9, Length: -4}},
			"overlap":         {{Offset: 0, Length: 2}, {Offset: 1, Length: 2}},
			"too few bytes":   {{Offset: 0, Length: 5}},
		} {
			s.fails(what, fs.ErrInvalid)(s.fs.Write(s.ctx, h, &zoidfs.IO{Extents: extents, Data: p}))
			s.fails(what, syscall.EINVAL)(s.fs.Read(s.ctx, h, &zoidfs.IO{Extents: extents, Data: p}))
		}
		s.fails("huge offset", syscall.EFBIG)(s.fs.Write(s.ctx, h, zoidfs.At(p[0], math.MaxInt64-1)))
		s.fails("negative size", syscall.EINVAL)(s.fs.Resize(s.ctx, h, -1))
		s.fails("huge append", syscall.EINVAL)(s.fs.Append(s.ctx, h, make([]byte, zoidfs.MaxAppend+1)))
		s.holds(h, "f", nil)
	}},

	{"OnlyRegularFilesHoldData", func(s *suite) {
		dir, p := s.mkdir(top("d")), []byte("x")
		s.fails("read a directory", syscall.EISDIR)(s.fs.Read(s.ctx, dir, zoidfs.At(p, 0)))
		s.fails("write a directory", syscall.EISDIR)(s.fs.Write(s.ctx, dir, zoidfs.At(p, 0)))
		s.fails("resize a directory", syscall.EISDIR)(s.fs.Resize(s.ctx, dir, 0))
		s.ok(s.fs.Commit(s.ctx, dir, zoidfs.Span{}))
		s.ok(syscall.Mkfifo(s.path("fifo"), 0o644))
		s.fails("read a FIFO", syscall.EINVAL)(s.fs.Read(s.ctx, s.lookup("fifo").Handle, zoidfs.At(p, 0)))
	}},

	{"Resize", func(s *suite) {
		h, data := s.create(top("f")), noise(50_000)
		s.write(h, 0, data)
		s.ok(s.fs.Resize(s.ctx, h, 10_001))
		s.ok(s.fs.Resize(s.ctx, h, 30_000))
		s.holds(h, "f", append(data[:10_001:10_001], make([]byte, 19_999)...))
		s.write(h, 40_000, data)
		s.ok(s.fs.Resize(s.ctx, h, 0))
		s.holds(h, "f", nil)
	}},

	{"SizeAndTimeShowUnstableWrites", func(s *suite) {
		h, old := s.create(top("f")), time.Unix(1e9, 0)
		_, err := s.fs.SetAttr(s.ctx, h, zoidfs.SetAttr{Fields: zoidfs.SetMtime, Mtime: old})
		s.ok(err)
		s.write(h, 10, []byte("abc"))
		entries, _, err := s.fs.ReadDir(s.ctx, zoidfs.Root(), 0, 10)
		s.ok(err)
		for _, attr := range []zoidfs.Attr{s.attr(h, 0), s.attr(h, zoidfs.Revalidate), s.lookup("f"), entries[0].Attr} {
			if attr.Size != 13 || !attr.Mtime.After(old) || attr.Version != 0 {
				s.Errorf("got %+v", attr)
			}
		}
	}},

	{"WriteBackKeepsTimesThatWereSetLater", func(s *suite) {
		h, when := s.create(top("f")), time.Unix(1e9, 0)
		mine := s.write(h, 0, []byte("abc"))
		_, err := s.fs.SetAttr(s.ctx, h, zoidfs.SetAttr{Fields: zoidfs.SetMtime | zoidfs.SetMode, Mtime: when, Mode: 0o400})
		s.ok(err)
		s.ok(s.fs.Commit(s.ctx, h, mine))
		info, err := os.Stat(s.path("f"))
		s.ok(err)
		if attr := s.attr(h, 0); !info.ModTime().Equal(when) || !attr.Mtime.Equal(when) || info.Mode() != 0o400 || info.Size() != 3 {
			s.Errorf("back end has %v, and the FS %+v", fs.FormatFileInfo(info), attr)
		}
	}},

	{"Receipts", func(s *suite) {
		h := s.create(top("f"))
		mine := s.write(h, 0, []byte("a"))
		if second := s.write(h, 1, []byte("b")); mine.Empty() || second.First <= mine.Last || !mine.Add(second) {
			s.Fatalf("spans %+v and %+v", mine, second)
		}
		s.ok(s.fs.Commit(s.ctx, h, mine))
		receipts, err := s.fs.Null(s.ctx, h)
		s.ok(err)
		if !receipts[0].Secures(mine) {
			s.Errorf("after a commit, %+v does not secure %+v", receipts[0], mine)
		}
		mine.Verifier++
		s.fails("foreign verifier", zoidfs.ErrLost)(s.fs.Commit(s.ctx, h, mine))
	}},

	{"RevalidateSeesTheBackEnd", func(s *suite) {
		s.ok(os.WriteFile(s.path("f"), []byte("first"), 0o644))
		h := s.lookup("f").Handle
		for _, next := range []string{"equal", "much longer", "tiny"} {
			s.read(h, 0, 100)
			s.ok(os.WriteFile(s.path("f"), []byte(next), 0o644))
			if size := s.attr(h, zoidfs.Revalidate).Size; size != int64(len(next)) {
				s.Errorf("size is %d for %q", size, next)
			}
			s.same(next, s.read(h, 0, 100), []byte(next))
		}
	}},

	{"OnlyWrittenBytesAreStored", func(s *suite) {
		s.ok(os.WriteFile(s.path("f"), []byte("......"), 0o644))
		h := s.lookup("f").Handle
		s.read(h, 0, 6)
		s.ok(os.WriteFile(s.path("f"), []byte("abcdef"), 0o644))
		s.write(h, 1, []byte("B"))
		s.write(h, 4, []byte("E"))
		s.attr(h, zoidfs.Revalidate)
		s.holds(h, "f", []byte("aBcdEf"))
	}},

	{"Append", func(s *suite) {
		const writers, each = 4, 10
		h := s.create(top("f"))
		want := append([]byte("head"), make([]byte, writers*each*4)...)
		s.write(h, 0, want[:4])
		var group sync.WaitGroup
		for w := range writers {
			group.Go(func() {
				for i := range each {
					record := fmt.Appendf(nil, "%d%2d\n", w, i)
					if offset, err := s.fs.Append(s.ctx, h, record); err != nil || offset < 4 || offset%4 != 0 {
						s.Errorf("append at %d: %v", offset, err)
					} else {
						copy(want[offset:], record)
					}
				}
			})
		}
		group.Wait()
		if bytes.IndexByte(want, 0) >= 0 {
			s.Fatal("two appends got one offset")
		}
		s.holds(h, "f", want)
	}},

	{"ConcurrentInterleavedWriters", func(s *suite) {
		const writers, record, rounds = 8, 777, 40
		h, want := s.create(top("f")), noise(writers*record*rounds)
		var group sync.WaitGroup
		for w := range writers {
			group.Go(func() {
				got := make([]byte, record)
				for i := range rounds {
					offset := (i*writers + w) * record
					p := want[offset:][:record]
					receipt, err := s.fs.Write(s.ctx, h, zoidfs.At(p, int64(offset)))
					if err == nil && i%13 == w {
						err = s.fs.Commit(s.ctx, h, receipt.Span)
					}
					n, readErr := s.fs.Read(s.ctx, h, zoidfs.At(got, int64(offset)))
					if err = errors.Join(err, readErr); err != nil || !bytes.Equal(got[:n], p) {
						s.Errorf("writer %d does not read record %d back: %v", w, i, err)
						return
					}
				}
			})
		}
		group.Wait()
		s.holds(h, "f", want)
	}},

	{"NoWaitIsRightOrRefused", func(s *suite) {
		s.ok(os.WriteFile(s.path("f"), []byte("abc"), 0o644))
		h := s.lookup("f").Handle
		for range 2 {
			req := zoidfs.At(make([]byte, 3), 0)
			req.NoWait = true
			if n, err := s.fs.Read(s.ctx, h, req); !errors.Is(err, zoidfs.ErrWouldBlock) {
				s.ok(err)
				s.same("without waiting", req.Data[0][:n], []byte("abc"))
			}
			s.read(h, 0, 3)
		}
	}},

	{"CancelledContext", func(s *suite) {
		h := s.create(top("f"))
		ctx, cancel := context.WithCancel(s.ctx)
		cancel()
		s.fails("write", context.Canceled)(s.fs.Write(ctx, h, zoidfs.At([]byte("x"), 0)))
		s.fails("mkdir", context.Canceled)(s.fs.Mkdir(ctx, top("d"), zoidfs.Create{}))
		s.fails("commit", context.Canceled)(s.fs.Commit(ctx, h, zoidfs.Span{}))
		s.holds(h, "f", nil)
	}},
}

package zoidfstest

import (
	"errors"
	"slices"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// optional checks the error of an optional call, and skips the test if the FS lacks it.
func (s *suite) optional(err error) {
	s.Helper()
	if errors.Is(err, syscall.EOPNOTSUPP) {
		s.Skip(err)
	}
	s.ok(err)
}

var spaceTests = []test{
	{"allocating keeps the bytes and may grow the file", func(s *suite) {
		h, data := s.create(top("f")), noise(5000)
		s.write(h, 0, data)
		s.optional(zoidfs.Allocate(s.ctx, s.fs, h, zoidfs.Extent{Offset: 100, Length: 20_000}, zoidfs.KeepSize))
		s.holds(h, "f", data)
		s.ok(zoidfs.Allocate(s.ctx, s.fs, h, zoidfs.Extent{Offset: 100, Length: 8900}, 0))
		s.holds(h, "f", slices.Concat(data, make([]byte, 4000)))

		s.fails("a negative offset", syscall.EINVAL)(zoidfs.Allocate(s.ctx, s.fs, h, zoidfs.Extent{Offset: -1, Length: 1}, 0))
		s.fails("past the largest size", syscall.EFBIG)(zoidfs.Allocate(s.ctx, s.fs, h, zoidfs.Extent{Offset: zoidfs.MaxSize, Length: 1}, 0))
		s.fails("an unknown flag", syscall.EOPNOTSUPP)(zoidfs.Allocate(s.ctx, s.fs, h, zoidfs.Extent{Length: 1}, 1<<7))
	}},

	{"a punched hole replaces what was written and read", func(s *suite) {
		h, data := s.create(top("f")), noise(30_000)
		s.write(h, 0, data)
		s.same("before", s.read(h, 0, len(data)), data)
		s.optional(zoidfs.Allocate(s.ctx, s.fs, h, zoidfs.Extent{Offset: 100, Length: 20_000}, zoidfs.KeepSize|zoidfs.PunchHole))
		clear(data[100:20_100])
		s.holds(h, "f", data)
	}},

	{"no hole hides a write", func(s *suite) {
		const at = 1 << 20
		h := s.create(top("f"))
		s.ok(s.fs.Resize(s.ctx, h, 2*at))
		s.write(h, at, []byte("data"))
		if found, err := zoidfs.FindHole(s.ctx, s.fs, h, 0, true); err != nil || found > at {
			s.Errorf("the data at %d is found at %d: %v", at, found, err)
		}
		if found, err := zoidfs.FindHole(s.ctx, s.fs, h, at, false); err != nil || found < at+4 || found > 2*at {
			s.Errorf("the hole after %d is found at %d: %v", at+4, found, err)
		}
		for _, data := range []bool{false, true} {
			s.fails("at the end", syscall.ENXIO)(zoidfs.FindHole(s.ctx, s.fs, h, 2*at, data))
		}
	}},

	{"a copy comes after the writes to both files", func(s *suite) {
		from, to, data, want := s.create(top("from")), s.create(top("to")), noise(9000), noise(5000)
		s.write(from, 0, data)
		s.write(to, 0, want)
		n, err := zoidfs.Copy(s.ctx, s.fs, from, zoidfs.Extent{Offset: 1000, Length: 1 << 20}, to, 10)
		s.optional(err)
		if n != 8000 {
			s.Fatalf("copied %d bytes, want 8000", n)
		}
		s.holds(to, "to", slices.Concat(want[:10], data[1000:]))

		if n, err := zoidfs.Copy(s.ctx, s.fs, from, zoidfs.Extent{Offset: 9000, Length: 1}, to, 0); n != 0 || err != nil {
			s.Errorf("copied %d bytes from the end: %v", n, err)
		}
		s.fails("overlap", syscall.EINVAL)(zoidfs.Copy(s.ctx, s.fs, from, zoidfs.Extent{Length: 100}, from, 99))
		s.holds(from, "from", data)
	}},
}

package zoidfstest

import (
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

var entryTests = []test{
	{"a temporary file is a file like any other", func(s *suite) {
		attr, err := zoidfs.CreateTemp(s.ctx, s.fs, top("t"), zoidfs.Create{Mode: 0o600})
		s.optional(err)
		s.write(attr.Handle, 0, noise(100))
		s.holds(attr.Handle, "t", noise(100))
		s.fails("a name that is taken", syscall.EEXIST)(zoidfs.CreateTemp(s.ctx, s.fs, top("t"), zoidfs.Create{Mode: 0o600}))
	}},

	{"exchanged files keep their handles and their writes", func(s *suite) {
		if _, ok := s.fs.(zoidfs.Exchanger); !ok {
			s.Skip("it exchanges no names")
		}
		file, dir := s.create(top("a")), s.mkdir(top("b"))
		inner := s.create(zoidfs.Name{Dir: dir, Name: "f"})
		s.write(file, 0, noise(10))
		s.write(inner, 0, noise(20))
		s.ok(zoidfs.Exchange(s.ctx, s.fs, top("a"), top("b")))
		s.holds(file, "b", noise(10))
		s.holds(inner, "a/f", noise(20))
		s.fails("a missing name", syscall.ENOENT)(zoidfs.Exchange(s.ctx, s.fs, top("a"), top("c")))
	}},

	{"FIFOs and sockets are made, and devices are not", func(s *suite) {
		if _, ok := s.fs.(zoidfs.NodeMaker); !ok {
			s.Skip("it makes no such files")
		}
		for name, mode := range map[string]uint32{"fifo": syscall.S_IFIFO | 0o600, "socket": syscall.S_IFSOCK | 0o700} {
			attr, err := zoidfs.Mknod(s.ctx, s.fs, top(name), zoidfs.Create{Mode: mode})
			s.ok(err)
			if found := s.lookup(name); found.Handle != attr.Handle || found.Mode != mode {
				s.Errorf("made %+v, and found %+v", attr, found)
			}
			s.fails("again", syscall.EEXIST)(zoidfs.Mknod(s.ctx, s.fs, top(name), zoidfs.Create{Mode: mode}))
			s.fails("reading", syscall.EINVAL)(s.fs.Read(s.ctx, attr.Handle, zoidfs.At(make([]byte, 1), 0)))
		}
		for _, format := range []uint32{syscall.S_IFCHR, syscall.S_IFBLK, syscall.S_IFREG, 0} {
			s.fails("another type", syscall.EPERM)(zoidfs.Mknod(s.ctx, s.fs, top("other"), zoidfs.Create{Mode: format | 0o600}))
		}
	}},
}

package zoidfstest

import (
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// openToGroup is an access control list that gives the owner and the group every right, and others none.
var openToGroup = []byte("\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x04\x00\x07\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff")

var xattrTests = []test{
	{"extended attributes are set, listed and removed", func(s *suite) {
		h, value := s.create(top("f")), noise(2000)
		s.optional(zoidfs.SetXAttr(s.ctx, s.fs, h, "user.a", value, zoidfs.XAttrCreate))
		s.ok(zoidfs.SetXAttr(s.ctx, s.fs, h, "user.empty", nil, 0))
		got, err := zoidfs.GetXAttr(s.ctx, s.fs, h, "user.a")
		s.ok(err)
		s.same("value", got, value)
		s.fails("creating twice", syscall.EEXIST)(zoidfs.SetXAttr(s.ctx, s.fs, h, "user.a", nil, zoidfs.XAttrCreate))

		s.ok(zoidfs.RemoveXAttr(s.ctx, s.fs, h, "user.a"))
		if names, err := zoidfs.ListXAttrs(s.ctx, s.fs, h); err != nil || slices.Contains(names, "user.a") || !slices.Contains(names, "user.empty") {
			s.Errorf("the list is %q: %v", names, err)
		}
		s.fails("getting", syscall.ENODATA)(zoidfs.GetXAttr(s.ctx, s.fs, h, "user.a"))
		s.fails("removing", syscall.ENODATA)(zoidfs.RemoveXAttr(s.ctx, s.fs, h, "user.a"))
		s.fails("replacing", syscall.ENODATA)(zoidfs.SetXAttr(s.ctx, s.fs, h, "user.a", nil, zoidfs.XAttrReplace))
		s.fails("a long name", syscall.ERANGE)(zoidfs.GetXAttr(s.ctx, s.fs, h, "user."+strings.Repeat("n", zoidfs.MaxName)))
		s.fails("a large value", syscall.E2BIG)(zoidfs.SetXAttr(s.ctx, s.fs, h, "user.a", make([]byte, zoidfs.MaxXAttr+1), 0))
	}},

	{"a symbolic link does not lead to another file's attributes", func(s *suite) {
		s.optional(zoidfs.SetXAttr(s.ctx, s.fs, s.create(top("f")), "user.a", nil, 0))
		link, err := s.fs.Symlink(s.ctx, top("l"), s.path("f"))
		s.ok(err)
		s.fails("getting", syscall.ENODATA)(zoidfs.GetXAttr(s.ctx, s.fs, link.Handle, "user.a"))
		s.fails("setting", syscall.EPERM)(zoidfs.SetXAttr(s.ctx, s.fs, link.Handle, "user.a", nil, 0))
	}},

	{"a default access control list overrides the umask", func(s *suite) {
		dir, how := s.mkdir(top("d")), zoidfs.Create{Mode: 0o777}.WithUmask(0o077)
		s.optional(zoidfs.SetXAttr(s.ctx, s.fs, dir, zoidfs.DefaultACL, openToGroup, 0))
		for in, want := range map[zoidfs.Handle]uint32{dir: 0o770, zoidfs.Root(): 0o700} {
			file, _, err := s.fs.Create(s.ctx, zoidfs.Name{Dir: in, Name: "file"}, how)
			s.ok(err)
			sub, err := s.fs.Mkdir(s.ctx, zoidfs.Name{Dir: in, Name: "sub"}, how)
			s.ok(err)
			if file.Mode&0o777 != want || sub.Mode&0o777 != want {
				s.Errorf("got the modes %o and %o, want %o", file.Mode, sub.Mode, want)
			}
		}
	}},

	{"an access control list comes after the writes", func(s *suite) {
		h, data := s.create(top("f")), noise(100)
		s.write(h, 0, data)
		s.optional(zoidfs.SetXAttr(s.ctx, s.fs, h, zoidfs.AccessACL, openToGroup, 0))
		stored, err := os.ReadFile(s.path("f"))
		s.ok(err)
		s.same("back end", stored, data)
		if mode := s.attr(h, 0).Mode; mode&0o777 != 0o770 {
			s.Errorf("the mode is %o", mode)
		}
	}},
}

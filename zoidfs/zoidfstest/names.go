package zoidfstest

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/iofwd/iofwd/zoidfs"
)

var nameTests = []test{
	{"Root", func(s *suite) {
		if attr := s.attr(zoidfs.Root(), 0); !attr.IsDir() || attr.Handle != zoidfs.Root() {
			s.Errorf("got %+v", attr)
		}
		st, err := s.fs.StatFS(s.ctx, zoidfs.Root())
		s.ok(err)
		if st.Bytes == 0 || st.FreeBytes > st.Bytes || st.Stripe <= 0 {
			s.Errorf("got %+v", st)
		}
	}},

	{"Create", func(s *suite) {
		h := s.create(top("f"))
		s.write(h, 0, []byte("kept"))
		s.fails("exclusive", fs.ErrExist)(s.fs.Create(s.ctx, top("f"), zoidfs.Create{Exclusive: true}))
		attr, created, err := s.fs.Create(s.ctx, top("f"), zoidfs.Create{Mode: 0o600})
		s.ok(err)
		if created || attr.Handle != h || attr.Size != 4 {
			s.Errorf("an existing file has created = %v and %+v", created, attr)
		}
		s.mkdir(top("d"))
		s.fails("over a directory", syscall.EISDIR)(s.fs.Create(s.ctx, top("d"), zoidfs.Create{}))
		s.fails("mkdir again", syscall.EEXIST)(s.fs.Mkdir(s.ctx, top("d"), zoidfs.Create{}))
		s.fails("in a file", syscall.ENOTDIR)(s.fs.Create(s.ctx, zoidfs.Name{Dir: h, Name: "x"}, zoidfs.Create{}))
	}},

	{"OwnerWritesAReadOnlyFile", func(s *suite) {
		attr, _, err := s.fs.Create(s.ctx, top("f"), zoidfs.Create{Mode: 0o400})
		s.ok(err)
		s.write(attr.Handle, 0, []byte("abc"))
		s.holds(attr.Handle, "f", []byte("abc"))
		if attr = s.attr(attr.Handle, zoidfs.MayRead); attr.FileMode() != 0o400 {
			s.Errorf("mode is %v", attr.FileMode())
		}
		if os.Geteuid() != 0 {
			s.fails("open for writing", fs.ErrPermission)(s.fs.GetAttr(s.ctx, attr.Handle, zoidfs.MayWrite))
		}
	}},

	{"Names", func(s *suite) {
		for _, name := range []string{"\xff\xfe not UTF-8", "new\nline", "...", strings.Repeat("n", zoidfs.MaxName)} {
			if h := s.create(top(name)); s.lookup(name).Handle != h {
				s.Errorf("%q is another file now", name)
			}
		}
		long := strings.Repeat("n", zoidfs.MaxName+1)
		s.fails("long name", syscall.ENAMETOOLONG)(s.fs.Create(s.ctx, top(long), zoidfs.Create{}))
		for _, name := range []string{"", ".", "..", "../x", "/etc", "a\x00b"} {
			s.fails("lookup "+name, syscall.EINVAL)(s.fs.Lookup(s.ctx, zoidfs.Root(), name))
			s.fails("create "+name, syscall.EINVAL)(s.fs.Create(s.ctx, top(name), zoidfs.Create{}))
			s.fails("remove "+name, syscall.EINVAL)(s.fs.Remove(s.ctx, top(name), true))
			s.fails("rename to "+name, syscall.EINVAL)(s.fs.Rename(s.ctx, top("..."), top(name), 0))
		}
	}},

	{"Lookup", func(s *suite) {
		a := s.mkdir(top("a"))
		f := s.create(zoidfs.Name{Dir: a, Name: "f"})
		attrs, err := s.fs.Lookup(s.ctx, zoidfs.Root(), "a", "f")
		s.ok(err)
		if len(attrs) != 2 || attrs[0].Handle != a || attrs[1].Handle != f {
			s.Errorf("got %+v", attrs)
		}
		s.fails("missing", fs.ErrNotExist)(s.fs.Lookup(s.ctx, a, "g"))
		s.fails("through a file", syscall.ENOTDIR)(s.fs.Lookup(s.ctx, a, "f", "g"))
		s.fails("no names", syscall.EINVAL)(s.fs.Lookup(s.ctx, a))
		s.fails("too many names", syscall.EINVAL)(s.fs.Lookup(s.ctx, a, slices.Repeat([]string{"a"}, zoidfs.MaxWalk+1)...))
	}},

	{"SymlinksAreNeverFollowed", func(s *suite) {
		outside := filepath.Dir(s.dir)
		secret := filepath.Join(outside, "secret")
		s.ok(os.WriteFile(secret, []byte("secret"), 0o600))
		before, err := os.Stat(secret)
		s.ok(err)
		up, err := s.fs.Symlink(s.ctx, top("up"), outside)
		s.ok(err)
		link, err := s.fs.Symlink(s.ctx, top("link"), secret)
		s.ok(err)
		if target, err := s.fs.Readlink(s.ctx, link.Handle); err != nil || target != secret {
			s.Errorf("target is %q: %v", target, err)
		}
		if attr := s.lookup("up", "secret"); attr.Handle != up.Handle || !attr.IsSymlink() {
			s.Errorf("the walk went past the link, to %+v", attr)
		}
		if attr, created, err := s.fs.Create(s.ctx, top("link"), zoidfs.Create{}); err != nil || created || !attr.IsSymlink() {
			s.Errorf("create gives %+v, %v, %v", attr, created, err)
		}
		p := make([]byte, 6)
		s.fails("lookup", syscall.ENOTDIR)(s.fs.Lookup(s.ctx, up.Handle, "secret"))
		s.fails("list", syscall.ENOTDIR)(s.fs.ReadDir(s.ctx, up.Handle, 0, 10))
		s.fails("create", syscall.ENOTDIR)(s.fs.Create(s.ctx, zoidfs.Name{Dir: up.Handle, Name: "x"}, zoidfs.Create{}))
		s.fails("read", syscall.EINVAL)(s.fs.Read(s.ctx, link.Handle, zoidfs.At(p, 0)))
		s.fails("write", syscall.EINVAL)(s.fs.Write(s.ctx, link.Handle, zoidfs.At(p, 0)))
		s.fails("resize", syscall.EINVAL)(s.fs.Resize(s.ctx, link.Handle, 0))
		s.fails("chmod", syscall.EOPNOTSUPP)(s.fs.SetAttr(s.ctx, link.Handle, zoidfs.SetAttr{Fields: zoidfs.SetMode, Mode: 0o777}))
		when := time.Unix(1e9, 0)
		if attr, err := s.fs.SetAttr(s.ctx, link.Handle, zoidfs.SetAttr{Fields: zoidfs.SetMtime, Mtime: when}); err != nil || !attr.Mtime.Equal(when) {
			s.Errorf("the link's own time is %v: %v", attr.Mtime, err)
		}
		if attr, err := s.fs.Link(s.ctx, link.Handle, top("hard")); err != nil || !attr.IsSymlink() {
			s.Errorf("a hard link to the link is %+v: %v", attr, err)
		}
		after, err := os.Stat(secret)
		s.ok(err)
		if fs.FormatFileInfo(after) != fs.FormatFileInfo(before) {
			s.Errorf("the file outside became %s", fs.FormatFileInfo(after))
		}
	}},

	{"MadeUpHandles", func(s *suite) {
		forged := s.create(top("f"))
		forged[31]++
		for _, h := range []zoidfs.Handle{{7: 2}, forged} {
			s.fails("getattr", syscall.ESTALE)(s.fs.GetAttr(s.ctx, h, 0))
			s.fails("read", syscall.ESTALE)(s.fs.Read(s.ctx, h, zoidfs.At(make([]byte, 1), 0)))
			s.fails("write", syscall.ESTALE)(s.fs.Write(s.ctx, h, zoidfs.At(make([]byte, 1), 0)))
			s.fails("lookup", syscall.ESTALE)(s.fs.Lookup(s.ctx, h, "f"))
		}
	}},

	{"HandleNeverReachesASuccessor", func(s *suite) {
		for range 20 { // the back end may use the inode number again at once
			old := s.create(top("f"))
			s.write(old, 0, []byte("old bytes"))
			u, err := s.fs.Remove(s.ctx, top("f"), false)
			s.ok(err)
			h := s.create(top("f"))
			if h == old || u != (zoidfs.Unlinked{Handle: old, Gone: true}) {
				s.Fatalf("removing %v gave %+v, and its successor is %v", old, u, h)
			}
			s.fails("write", syscall.ESTALE)(s.fs.Write(s.ctx, old, zoidfs.At([]byte("x"), 0)))
			s.holds(h, "f", nil)
			_, err = s.fs.Remove(s.ctx, top("f"), false)
			s.ok(err)
		}
	}},

	{"Remove", func(s *suite) {
		d := s.mkdir(top("d"))
		f := zoidfs.Name{Dir: d, Name: "f"}
		s.create(f)
		s.fails("directory as file", syscall.EISDIR)(s.fs.Remove(s.ctx, top("d"), false))
		s.fails("file as directory", syscall.ENOTDIR)(s.fs.Remove(s.ctx, f, true))
		s.fails("full directory", syscall.ENOTEMPTY)(s.fs.Remove(s.ctx, top("d"), true))
		s.fails("file", nil)(s.fs.Remove(s.ctx, f, false))
		s.fails("again", fs.ErrNotExist)(s.fs.Remove(s.ctx, f, false))
		s.fails("directory", nil)(s.fs.Remove(s.ctx, top("d"), true))
		s.fails("back end", fs.ErrNotExist)(os.Stat(s.path("d")))
	}},

	{"Rename", func(s *suite) {
		d := s.mkdir(top("d"))
		h, to := s.create(top("f")), zoidfs.Name{Dir: d, Name: "g"}
		victim := s.create(to)
		s.write(h, 0, []byte("before"))
		s.write(victim, 0, []byte("the victim's bytes"))
		s.fails("no replace", syscall.EEXIST)(s.fs.Rename(s.ctx, top("f"), to, zoidfs.NoReplace))
		moved, u, err := s.fs.Rename(s.ctx, top("f"), to, 0)
		s.ok(err)
		if moved != h || u != (zoidfs.Unlinked{Handle: victim, Gone: true}) {
			s.Errorf("moved %v over %+v", moved, u)
		}
		s.fails("onto itself", nil)(s.fs.Rename(s.ctx, to, to, 0))
		s.fails("into itself", syscall.EINVAL)(s.fs.Rename(s.ctx, top("d"), zoidfs.Name{Dir: d, Name: "x"}, 0))
		s.fails("directory", nil)(s.fs.Rename(s.ctx, top("d"), top("e"), 0))
		s.write(h, 6, []byte(", after"))
		s.holds(h, "e/g", []byte("before, after"))
	}},

	{"Link", func(s *suite) {
		h := s.create(top("f"))
		s.write(h, 0, []byte("shared"))
		attr, err := s.fs.Link(s.ctx, h, top("g"))
		s.ok(err)
		if attr.Handle != h || attr.Nlink != 2 || attr.Size != 6 {
			s.Errorf("got %+v", attr)
		}
		s.fails("again", syscall.EEXIST)(s.fs.Link(s.ctx, h, top("g")))
		if u, err := s.fs.Remove(s.ctx, top("f"), false); err != nil || u.Gone {
			s.Errorf("removing one name gives %+v: %v", u, err)
		}
		s.holds(h, "g", []byte("shared"))
	}},

	{"ReadDirWhileItChanges", func(s *suite) {
		const count = 600
		name := func(i int) string { return fmt.Sprintf("%0*d", 1+i%250, i) }
		for i := range count {
			s.ok(os.WriteFile(s.path(name(i)), nil, 0o644))
		}
		seen := map[string]int{}
		for cookie, page := uint64(0), 0; ; page++ {
			limit := []int{1, 7, 1000}[page%3]
			entries, end, err := s.fs.ReadDir(s.ctx, zoidfs.Root(), cookie, limit)
			s.ok(err)
			if len(entries) > min(limit, zoidfs.MaxDirEntries) || len(entries) == 0 && !end {
				s.Fatalf("a page of %d entries for a limit of %d", len(entries), limit)
			}
			for _, e := range entries {
				seen[e.Name]++
				cookie = e.Cookie
			}
			if end {
				break
			}
			if first := entries[0]; s.attr(first.Attr.Handle, 0).Ino != first.Attr.Ino {
				s.Errorf("the handle of %s is another file's", first.Name)
			}
			s.ok(os.Rename(s.path(entries[0].Name), s.path(fmt.Sprint("moved", page))))
		}
		for i := range count {
			if seen[name(i)] != 1 {
				s.Errorf("entry %d appeared %d times", i, seen[name(i)])
			}
		}
	}},
}

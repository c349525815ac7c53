// Package zoidfstest checks that an implementation of [zoidfs.FS] keeps the
// interface's contracts.
package zoidfstest

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/iofwd/iofwd/zoidfs"
)

// Run runs the suite. For each test it calls export with an empty directory, for
// which that must return an FS, to be cleaned up with the test. The tests look at
// the directory and change it, as a user of the back end might.
func Run(t *testing.T, export func(t *testing.T, dir string) zoidfs.FS) {
	for _, group := range [][]test{dataTests, nameTests, lockTests, spaceTests, xattrTests, entryTests} {
		for _, test := range group {
			t.Run(test.name, func(t *testing.T) {
				dir := filepath.Join(t.TempDir(), "export")
				s := &suite{T: t, ctx: t.Context(), dir: dir}
				s.ok(os.Mkdir(dir, 0o755))
				s.fs = export(t, dir)
				test.run(s)
			})
		}
	}
}

type test struct {
	name string
	run  func(*suite)
}

type suite struct {
	*testing.T
	ctx context.Context
	fs  zoidfs.FS
	dir string
}

func top(name string) zoidfs.Name { return zoidfs.Name{Name: name} }

func noise(n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8)}).Read(p) // never fails
	return p
}

func (s *suite) path(name string) string { return filepath.Join(s.dir, name) }

func (s *suite) ok(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// fails checks the error of a call whose other results do not matter.
func (s *suite) fails(what string, want error) func(results ...any) {
	return func(results ...any) {
		s.Helper()
		if err, _ := results[len(results)-1].(error); !errors.Is(err, want) {
			s.Errorf("%s: got error %v, want %v", what, err, want)
		}
	}
}

func (s *suite) create(at zoidfs.Name) zoidfs.Handle {
	s.Helper()
	attr, created, err := s.fs.Create(s.ctx, at, zoidfs.Create{Mode: 0o644, Exclusive: true})
	s.ok(err)
	if !created || !attr.IsRegular() || attr.Size != 0 {
		s.Fatalf("a new file has created = %v and %+v", created, attr)
	}
	return attr.Handle
}

func (s *suite) mkdir(at zoidfs.Name) zoidfs.Handle {
	s.Helper()
	attr, err := s.fs.Mkdir(s.ctx, at, zoidfs.Create{Mode: 0o755})
	s.ok(err)
	return attr.Handle
}

func (s *suite) lookup(names ...string) zoidfs.Attr {
	s.Helper()
	attrs, err := s.fs.Lookup(s.ctx, zoidfs.Root(), names...)
	s.ok(err)
	return attrs[len(attrs)-1]
}

func (s *suite) attr(h zoidfs.Handle, check zoidfs.Check) zoidfs.Attr {
	s.Helper()
	attr, err := s.fs.GetAttr(s.ctx, h, check)
	s.ok(err)
	return attr
}

func (s *suite) write(h zoidfs.Handle, offset int64, p []byte) zoidfs.Span {
	s.Helper()
	receipt, err := s.fs.Write(s.ctx, h, zoidfs.At(p, offset))
	s.ok(err)
	return receipt.Span
}

func (s *suite) read(h zoidfs.Handle, offset int64, size int) []byte {
	s.Helper()
	p := bytes.Repeat([]byte{0xee}, size)
	n, err := s.fs.Read(s.ctx, h, zoidfs.At(p, offset))
	s.ok(err)
	return p[:n]
}

func (s *suite) same(what string, got, want []byte) {
	s.Helper()
	if !bytes.Equal(got, want) {
		at := 0
		for at < min(len(got), len(want)) && got[at] == want[at] {
			at++
		}
		s.Fatalf("%s: got %d bytes, want %d; they differ from offset %d", what, len(got), len(want), at)
	}
}

// holds checks a file through the FS and then, after a commit, on the back end.
func (s *suite) holds(h zoidfs.Handle, name string, want []byte) {
	s.Helper()
	s.same("read", s.read(h, 0, len(want)+100), want)
	if size := s.attr(h, 0).Size; size != int64(len(want)) {
		s.Fatalf("size is %d, want %d", size, len(want))
	}
	s.ok(s.fs.Commit(s.ctx, h, zoidfs.Span{}))
	stored, err := os.ReadFile(s.path(name))
	s.ok(err)
	s.same("back end", stored, want)
}

package layertest

import (
	"context"

	"github.com/iofwd/iofwd/zoidfs"
)

// Calls says of every call what the layers owe it. This package's own test fails if an interface in
// package zoidfs has a call that is missing here.
var Calls = []Call{
	{"Null", Looks, ShowsNothing},
	{"GetAttr", Looks, ShowsNothing},
	{"SetAttr", ChangesMetadata, CheckedBelow},
	{"Lookup", Looks, CheckedBelow},
	{"Readlink", Looks, ShowsNothing},
	{"Read", ReadsData, NeedsRead},
	{"Write", WritesData, NeedsWrite},
	{"Append", WritesData, NeedsWrite},
	{"Commit", Looks, ShowsNothing},
	{"Resize", ChangesData, NeedsWrite},
	{"Create", ChangesMetadata, CheckedBelow},
	{"Mkdir", ChangesMetadata, CheckedBelow},
	{"Symlink", ChangesMetadata, CheckedBelow},
	{"Link", ChangesMetadata, CheckedBelow},
	{"Remove", ChangesMetadata, CheckedBelow},
	{"Rename", ChangesMetadata, CheckedBelow},
	{"ReadDir", Looks, NeedsRead},
	{"StatFS", Looks, ShowsNothing},
	{"Lock", ChangesMetadata, CheckedBelow},
	{"Pin", Looks, ShowsNothing},
	{"Evict", Looks, ShowsNothing},
	{"Allocate", ChangesData, NeedsWrite},
	{"FindHole", Looks, NeedsRead},
	{"Copy", ChangesData, NeedsBoth},
	{"GetXAttr", Looks, CheckedBelow},
	{"ListXAttrs", Looks, CheckedBelow},
	{"SetXAttr", ChangesMetadata, CheckedBelow},
	{"RemoveXAttr", ChangesMetadata, CheckedBelow},
	{"CreateTemp", ChangesMetadata, CheckedBelow},
	{"Mknod", ChangesMetadata, CheckedBelow},
	{"Exchange", ChangesMetadata, CheckedBelow},
}

// The methods below implement [layer.Full]. Each reports the call and its handles, and returns handles
// wherever a real FS would.

//revive:disable:exported The interfaces document these methods.

func (s *Spy) Null(_ context.Context, files ...zoidfs.Handle) ([]zoidfs.Receipt, error) {
	return make([]zoidfs.Receipt, len(files)), s.see("Null", files...)
}

func (s *Spy) GetAttr(_ context.Context, h zoidfs.Handle, check zoidfs.Check) (zoidfs.Attr, error) {
	return attrOf(h), s.record(Seen{"GetAttr", []zoidfs.Handle{h}, check})
}

func (s *Spy) SetAttr(_ context.Context, h zoidfs.Handle, _ zoidfs.SetAttr) (zoidfs.Attr, error) {
	return attrOf(h), s.see("SetAttr", h)
}

func (s *Spy) Lookup(_ context.Context, dir zoidfs.Handle, names ...string) ([]zoidfs.Attr, error) {
	return []zoidfs.Attr{attrOf(s.teach(names[0]))}, s.see("Lookup", dir)
}

func (s *Spy) Readlink(_ context.Context, h zoidfs.Handle) (string, error) {
	return "target", s.see("Readlink", h)
}

func (s *Spy) Read(_ context.Context, h zoidfs.Handle, req *zoidfs.IO) (int64, error) {
	n, _ := req.Size()
	return n, s.see("Read", h)
}

func (s *Spy) Write(_ context.Context, h zoidfs.Handle, _ *zoidfs.IO) (zoidfs.Receipt, error) {
	return zoidfs.Receipt{}, s.see("Write", h)
}

func (s *Spy) Append(_ context.Context, h zoidfs.Handle, _ []byte) (int64, error) {
	return 0, s.see("Append", h)
}

func (s *Spy) Commit(_ context.Context, h zoidfs.Handle, _ zoidfs.Span) error {
	return s.see("Commit", h)
}

func (s *Spy) Resize(_ context.Context, h zoidfs.Handle, _ int64) error { return s.see("Resize", h) }

func (s *Spy) Create(_ context.Context, at zoidfs.Name, _ zoidfs.Create) (zoidfs.Attr, bool, error) {
	return attrOf(newFile), true, s.see("Create", at.Dir)
}

func (s *Spy) Mkdir(_ context.Context, at zoidfs.Name, _ zoidfs.Create) (zoidfs.Attr, error) {
	return attrOf(newFile), s.see("Mkdir", at.Dir)
}

func (s *Spy) Symlink(_ context.Context, at zoidfs.Name, _ string) (zoidfs.Attr, error) {
	return attrOf(newFile), s.see("Symlink", at.Dir)
}

func (s *Spy) Link(_ context.Context, h zoidfs.Handle, at zoidfs.Name) (zoidfs.Attr, error) {
	return attrOf(h), s.see("Link", h, at.Dir)
}

func (s *Spy) Remove(_ context.Context, at zoidfs.Name, _ bool) (zoidfs.Unlinked, error) {
	return zoidfs.Unlinked{Handle: s.Handle(at.Name)}, s.see("Remove", at.Dir)
}

func (s *Spy) Rename(_ context.Context, from, to zoidfs.Name, _ zoidfs.RenameFlags) (zoidfs.Handle, zoidfs.Unlinked, error) {
	return s.Handle(from.Name), zoidfs.Unlinked{Handle: s.Handle(to.Name)}, s.see("Rename", from.Dir, to.Dir)
}

func (s *Spy) ReadDir(_ context.Context, dir zoidfs.Handle, _ uint64, _ int) ([]zoidfs.DirEntry, bool, error) {
	return []zoidfs.DirEntry{{Name: Entry, Attr: attrOf(s.Handle(Entry))}}, true, s.see("ReadDir", dir)
}

func (s *Spy) StatFS(_ context.Context, h zoidfs.Handle) (zoidfs.StatFS, error) {
	return zoidfs.StatFS{}, s.see("StatFS", h)
}

func (s *Spy) Lock(_ context.Context, h zoidfs.Handle, _ zoidfs.Lock) (zoidfs.Lock, error) {
	return zoidfs.Lock{}, s.see("Lock", h)
}

func (s *Spy) Pin(_ context.Context, h zoidfs.Handle) (func(), error) {
	return func() {}, s.see("Pin", h)
}

func (s *Spy) Evict(_ context.Context, h zoidfs.Handle, _ zoidfs.Extent) error {
	return s.see("Evict", h)
}

func (s *Spy) Allocate(_ context.Context, h zoidfs.Handle, _ zoidfs.Extent, _ zoidfs.AllocateFlags) error {
	return s.see("Allocate", h)
}

func (s *Spy) FindHole(_ context.Context, h zoidfs.Handle, _ int64, _ bool) (int64, error) {
	return 0, s.see("FindHole", h)
}

func (s *Spy) Copy(_ context.Context, from zoidfs.Handle, _ zoidfs.Extent, to zoidfs.Handle, _ int64) (int64, error) {
	return 0, s.see("Copy", from, to)
}

func (s *Spy) GetXAttr(_ context.Context, h zoidfs.Handle, _ string) ([]byte, error) {
	return nil, s.see("GetXAttr", h)
}

func (s *Spy) ListXAttrs(_ context.Context, h zoidfs.Handle) ([]string, error) {
	return nil, s.see("ListXAttrs", h)
}

func (s *Spy) SetXAttr(_ context.Context, h zoidfs.Handle, _ string, _ []byte, _ zoidfs.XAttrFlags) error {
	return s.see("SetXAttr", h)
}

func (s *Spy) RemoveXAttr(_ context.Context, h zoidfs.Handle, _ string) error {
	return s.see("RemoveXAttr", h)
}

func (s *Spy) CreateTemp(_ context.Context, at zoidfs.Name, _ zoidfs.Create) (zoidfs.Attr, error) {
	return attrOf(newFile), s.see("CreateTemp", at.Dir)
}

func (s *Spy) Mknod(_ context.Context, at zoidfs.Name, _ zoidfs.Create) (zoidfs.Attr, error) {
	return attrOf(newFile), s.see("Mknod", at.Dir)
}

func (s *Spy) Exchange(_ context.Context, a, b zoidfs.Name) error {
	return s.see("Exchange", a.Dir, b.Dir)
}

package client

import (
	"io/fs"
	"strings"

	"github.com/iofwd/iofwd/zoidfs"
)

// entry returns an entry of the directory f.
func (f *File) entry(e *zoidfs.DirEntry) fs.DirEntry {
	entry := fs.FileInfoToDirEntry(f.client.info(e.Name, &e.Attr))
	if e.Attr.Nlink == 0 {
		return bareEntry{entry, f}
	}
	return entry
}

// A bareEntry is one that was listed without its attributes.
type bareEntry struct {
	fs.DirEntry
	dir *File
}

// Info asks for the attributes, and so most likely tells why they were missing.
func (e bareEntry) Info() (fs.FileInfo, error) {
	return e.dir.client.Lstat(e.dir.ctx, strings.TrimSuffix(e.dir.name, "/")+"/"+e.Name())
}
